"""Private: `Posterior`, which labels the estimates, and its summary and files."""
