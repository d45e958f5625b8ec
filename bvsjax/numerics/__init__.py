"""Private: arithmetic, random variates and factorisations. Knows no statistics."""
