"""Private: from a run to estimates, predictions and reports on the scale of the data."""
