"""A spike-and-slab regression block for NumPyro models, and the kernel that samples it."""

from bvsjax.numpyro._gibbs_fn import gibbs_fn
from bvsjax.numpyro._kernel import ODAGibbs
from bvsjax.numpyro._regression import regression
from bvsjax.numpyro._verdict import inclusion

__all__ = ["ODAGibbs", "gibbs_fn", "inclusion", "regression"]
