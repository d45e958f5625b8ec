"""Samplers for any family, which hold the coefficients in their state."""
