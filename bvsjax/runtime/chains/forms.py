"""Choose between forms of a sampler by what the device's compiler makes of each."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from bvsjax.kernels import Kernel
from bvsjax.runtime.chains import block, cost
from bvsjax.runtime.chains.ensemble import USUAL_CHAINS
from bvsjax.runtime.chains.programs import Like, Programs


class Form(NamedTuple):
    kernel: Kernel
    worth: float = 1.0  # of one step, against the other forms'


def quickest(forms: Sequence[Form], devices: list[jax.Device], num_chains: int | None) -> int:
    """Return the index of the form that is projected to be best, or of the first in a tie."""
    total = num_chains or USUAL_CHAINS[False]
    mesh, count = Mesh(np.array(devices[:1]), (block.AXIS,)), -(-total // len(devices))

    def seconds(form: Form) -> float:
        programs = Programs(form.kernel, Like.of(form.kernel), mesh, False, total, count)
        try:
            return cost.step_cost(programs.advance().compile().as_text() or "").seconds / form.worth
        except (jax.errors.JaxRuntimeError, LookupError, ValueError):  # too large, or unreadable
            return np.inf

    return int(np.argmin([seconds(form) for form in forms])) if len(forms) > 1 else 0
