"""Every use of a part of NumPyro that is not documented. A test fails if one of them changes."""

from collections.abc import Callable
from typing import Any

from jax import Array
from numpyro.infer import HMC, init_to_value
from numpyro.infer.mcmc import MCMCKernel
from numpyro.ops.provenance import eval_provenance


class ResumableKernel(MCMCKernel):
    """A kernel that `MCMC` can resume from a state, without calling `init` a second time."""

    _sample_fn: object = None  # `MCMC` calls `init` while this is None

    def _mark_ready(self) -> None:
        self._sample_fn = self.sample

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sample_fn": None}


def initial_values(kernel: HMC) -> dict[str, Array]:
    """Return the values that the kernel was given through `init_to_value`, if any."""
    given = getattr(strategy := kernel._init_strategy, "func", None) is init_to_value
    return dict(strategy.keywords.get("values", {})) if given else {}


def set_initial_values(kernel: HMC, values: dict[str, Array]) -> None:
    """Make the kernel start from these values."""
    kernel._init_strategy = init_to_value(values=values)


def dependencies(function: Callable[..., object], inputs: dict[str, Array]) -> Any:
    """Return the pytree `function(**inputs)`, with each leaf as the set of inputs that it uses."""
    return eval_provenance(function, **inputs)
