"""The parts of the jump sampler."""
