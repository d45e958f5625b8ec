"""Private: priors as users state them, and the parts that a `Problem` holds of each."""
