"""Private: from files and frames to one kind of table."""
