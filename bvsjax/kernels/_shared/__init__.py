"""What every sampler uses: its contract with the runner, the prior on models, and hops."""
