"""Bayesian variable selection and model averaging in JAX.

The public interface is the names listed here, and those in `datasets`, `kernels`, `numpyro` and
`priors`.
"""

from bvsjax import datasets, kernels, priors
from bvsjax.errors import ConvergenceWarning, InputError, InputWarning
from bvsjax.fitting.fit import fit
from bvsjax.fitting.load import load
from bvsjax.fitting.many import fit_many
from bvsjax.fitting.preparing import prepare
from bvsjax.fitting.statistics import check_ld, fit_gram, fit_summary
from bvsjax.methods.enumerating import Exact, Screen
from bvsjax.methods.sampling import MC3, ODA, Gibbs, Informed, Metropolis
from bvsjax.reading.files import read_table
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.cache import enable_cache
from bvsjax.runtime.chains.run import run_chains

__version__ = "0.1.0"

__all__ = [
    "MC3",
    "ODA",
    "ConvergenceWarning",
    "Exact",
    "Gibbs",
    "Informed",
    "InputError",
    "InputWarning",
    "Metropolis",
    "Posterior",
    "Screen",
    "check_ld",
    "datasets",
    "enable_cache",
    "fit",
    "fit_gram",
    "fit_many",
    "fit_summary",
    "kernels",
    "load",
    "prepare",
    "priors",
    "read_table",
    "run_chains",
]
