"""Samplers that walk over models, with the coefficients integrated out."""
