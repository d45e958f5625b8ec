"""Private: the `Problem`, which says what the posterior is."""
