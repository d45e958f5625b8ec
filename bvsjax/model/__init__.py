"""Private: the priors and the `Problem`, which together say what the posterior is."""
