"""Private: from a method's sums and draws to estimates with their errors."""
