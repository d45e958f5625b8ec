"""Pure Markov kernels for one chain, ready for `jit` and `vmap`."""

from bvsjax.kernels._contract import Info, Kernel
from bvsjax.kernels._oda import oda

__all__ = ["Info", "Kernel", "oda"]
