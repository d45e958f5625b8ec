"""Pure Markov kernels. Each moves one chain; `bvsjax.run_chains` runs many."""

from bvsjax.kernels._collapsed.gibbs import gibbs
from bvsjax.kernels._collapsed.informed import informed
from bvsjax.kernels._collapsed.metropolis import metropolis
from bvsjax.kernels._glm.geweke import geweke
from bvsjax.kernels._glm.kuo_mallick import kuo_mallick
from bvsjax.kernels._jump.sampler import jump
from bvsjax.kernels._mc3.sampler import mc3
from bvsjax.kernels._oda.forms import oda
from bvsjax.kernels._shared.calls import in_data_units
from bvsjax.kernels._shared.contract import Info, Kernel

__all__ = [
    "Info",
    "Kernel",
    "geweke",
    "gibbs",
    "in_data_units",
    "informed",
    "jump",
    "kuo_mallick",
    "mc3",
    "metropolis",
    "oda",
]
