"""Pure Markov kernels. Each moves one chain; `bvsjax.run_chains` runs many."""

from bvsjax.kernels._contract import Info, Kernel
from bvsjax.kernels._gibbs import gibbs
from bvsjax.kernels._informed import informed
from bvsjax.kernels._metropolis import metropolis
from bvsjax.kernels._oda import oda

__all__ = ["Info", "Kernel", "gibbs", "informed", "metropolis", "oda"]
