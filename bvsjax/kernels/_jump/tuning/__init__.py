"""How the jump sampler's proposals are fitted, on the host."""
