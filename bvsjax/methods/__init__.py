"""Private: the methods that `fit` can run, their options, and the choice among them."""
