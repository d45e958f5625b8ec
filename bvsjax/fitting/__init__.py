"""Private: the ways to a `Posterior`: `fit`, `load`, and a refit under another prior."""
