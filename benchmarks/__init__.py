"""Speed and memory targets, measured beside their peers."""
