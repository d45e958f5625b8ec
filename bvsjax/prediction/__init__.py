"""Private: draws of the coefficients, and the predictive distributions that follow."""
