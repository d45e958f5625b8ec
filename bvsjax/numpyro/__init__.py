"""A spike-and-slab regression block for NumPyro models, and the kernel that samples it."""

from bvsjax.numpyro._gibbs import ODAGibbs, gibbs_fn
from bvsjax.numpyro._regression import regression

__all__ = ["ODAGibbs", "gibbs_fn", "regression"]
