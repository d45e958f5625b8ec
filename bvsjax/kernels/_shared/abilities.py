"""What a kernel tells the runner about its cost, and about the optional methods that it has."""

import math
from typing import Any, NamedTuple

from bvsjax.errors import InputError
from bvsjax.model.problem import Problem
from bvsjax.numerics.records import Frozen

FIRST_WINDOW = 64


class Construction(NamedTuple):
    """What one of our constructors was given."""

    problem: Problem
    call: tuple[str, ...]  # the constructor's name and its options


class Patience(NamedTuple):
    """When to give up a kernel that has another standing behind it."""

    seconds: float  # of one core, which the whole run may take
    uneven: bool = False  # whether one heavy weight can make the error, which then falls as 1/n

    def is_hopeless(self, needed: float, used: int, limit: int) -> bool:
        """Say whether to give up early, if an error that falls as 1/√n calls for `needed` steps."""
        return (math.sqrt(needed * used) if self.uneven else needed) > 2 * limit


class Abilities(Frozen, kw_only=True):
    """A kernel's declaration. `Kernel` explains the fields that a user's kernel can set too."""

    step_seconds: float = 5e-6
    chains_last: bool = True
    num_rows: int | None = None
    width: int = 1
    least_warmup: int = FIRST_WINDOW
    independent: bool = False  # its steps ignore the state, so it needs no warm-up
    slots: int | None = None  # the columns that it has room for, which `resized(slots)` changes
    form: str = ""  # tells the forms of one sampler apart in a checkpoint
    num_chains: int | None = None  # the number that suits it, if the runner should not choose
    patience: Patience | None = None
    on_host: bool = False  # it is a `HostKernel`
    reseeds: bool = False  # it has `reseed`
    adapts: bool = False  # it has `adapted`
    enlarges: bool = False  # it has `enlarged`
    adopts: bool = False  # it has `adopt`, as new slots or guidance change the shape of its state
    refreshes: bool = False  # it has `refreshed`
    guided: bool = False  # it has `guided(guidance)`, to take what the search has found
    source: Construction | None = None  # `abilities_of` fills this in


def abilities_of(kernel: Any) -> Abilities:
    """Return what one of our kernels declares, or read it from the attributes of a user's.

    Call this outside `jit`, since a user's attributes may be leaves of the pytree.
    """
    # The class is asked, so that a fault inside the property is not taken for its absence.
    if hasattr(type(kernel), "abilities") and isinstance(declared := kernel.abilities, Abilities):
        return declared._replace(source=getattr(kernel, "_source", None))
    if not hasattr(kernel, "step"):
        raise InputError("run_chains takes a key, such as jax.random.key(0), and then a kernel.")
    least_warmup = int(getattr(kernel, "least_warmup", FIRST_WINDOW))
    return Abilities(
        step_seconds=float(getattr(kernel, "step_seconds", Abilities.step_seconds)),
        chains_last=bool(getattr(kernel, "chains_last", True)),
        num_rows=int(kernel.num_rows) if hasattr(kernel, "num_rows") else None,
        width=int(getattr(kernel, "width", 1)),
        least_warmup=least_warmup,
        independent=least_warmup == 0,
        form=form if isinstance(form := getattr(kernel, "form", ""), str) else "",
        reseeds=bool(getattr(kernel, "reseed", None)),
        adapts=hasattr(kernel, "adapted"),
        enlarges=hasattr(kernel, "enlarged"),
        adopts=hasattr(kernel, "adopt"),
        refreshes=hasattr(kernel, "refreshed"),
    )
