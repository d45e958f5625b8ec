"""The sampler for expected-posterior priors."""
