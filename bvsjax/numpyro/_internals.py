"""Every use of a part of NumPyro that is not documented. A test fails if one of them changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from numpyro import handlers, primitives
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


class Surroundings(NamedTuple):
    """What the handlers around a line of a model will do to its sites."""

    plates: dict[int, int]  # each one's size, by its negative axis
    masks: list[Any]
    seeded: bool


def surroundings() -> Surroundings:
    """Return the plates and masks that enclose the caller, and whether it can draw at random."""

    def of(kind: type) -> list[Any]:
        return [handler for handler in primitives._PYRO_STACK if isinstance(handler, kind)]

    plates = {plate.dim: plate.subsample_size for plate in of(primitives.plate)}
    return Surroundings(plates, [one.mask for one in of(handlers.mask)], bool(of(handlers.seed)))


def has_moving_supports(kernel: HMC) -> bool:
    """Say whether any site of a kernel that has been started has a support that others decide."""
    return bool(kernel._dynamic_support)
