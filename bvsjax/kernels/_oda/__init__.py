"""Orthogonal data augmentation, which redraws every indicator at once."""
