"""A spike-and-slab regression as one block of a larger Gibbs sampler."""
