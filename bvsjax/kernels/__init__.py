"""Pure Markov kernels. Each moves one chain; `bvsjax.run_chains` runs many."""

from bvsjax.kernels._contract import Info, Kernel
from bvsjax.kernels._geweke import geweke
from bvsjax.kernels._gibbs import gibbs
from bvsjax.kernels._informed import informed
from bvsjax.kernels._jump import jump
from bvsjax.kernels._kuo_mallick import kuo_mallick
from bvsjax.kernels._mc3 import mc3
from bvsjax.kernels._metropolis import metropolis
from bvsjax.kernels._oda_forms import oda

__all__ = [
    "Info",
    "Kernel",
    "geweke",
    "gibbs",
    "informed",
    "jump",
    "kuo_mallick",
    "mc3",
    "metropolis",
    "oda",
]
