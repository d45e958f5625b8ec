"""Private: from a table and `fit`'s arguments to named columns, for a fit or for new rows."""
