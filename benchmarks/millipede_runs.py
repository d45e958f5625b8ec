"""Run millipede under Normal(1), in its own environment, which need not have bvsjax.

    python millipede_runs.py DATA.csv MEAN_SIZE STEPS BURN_IN THREADS SEED...

The response is the first column, and is logistic if it is binary. Prints seconds after burn-in
and inclusion probabilities, a line a seed.
"""

import sys
import time

import numpy as np
import torch
from millipede import CountLikelihoodSampler, NormalLikelihoodSampler

file, size, *numbers = sys.argv[1:]
steps, burn, threads, *seeds = map(int, numbers)
torch.set_num_threads(threads)
data = np.loadtxt(file, delimiter=",", skiprows=1)
outcomes = torch.from_numpy(data[:, 0]).long() if np.isin(data[:, 0], (0, 1)).all() else None
data = torch.from_numpy((data - data.mean(axis=0)) / data.std(axis=0))
# On these data explore=1 is up to twice as efficient as its default of 5.
options = {"S": float(size), "tau": 1.0, "explore": 1.0, "verbose_constructor": False}

for seed in seeds:
    # The bare samplers, without the selectors' bookkeeping.
    if outcomes is None:
        sampler = NormalLikelihoodSampler(
            data[:, 1:], data[:, 0], include_intercept=False, precompute_XX=True, **options
        )
        sampler.N_nu0 -= 1  # what a flat intercept does to centred data
    else:
        sampler = CountLikelihoodSampler(data[:, 1:], outcomes, TC=1 + 0 * outcomes, **options)
    total, weight, began = 0.0, 0.0, time.perf_counter()
    for burned, sample in sampler.mcmc_chain(T=steps, T_burnin=burn, seed=seed):
        if burned:
            total, weight = total + sample.weight * sample.pip, weight + sample.weight
        else:
            began = time.perf_counter()
    print(time.perf_counter() - began, *(total / weight).tolist())
