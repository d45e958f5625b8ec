"""What a search of the posterior has to tell a kernel. None of it changes the target."""

from typing import NamedTuple

from bvsjax.kernels._shared.hops import Hops
from bvsjax.numerics.arrays import Floats, Numeric

MOST_RAYS = 32


class Heat(NamedTuple):
    """A chain moves under the posterior over exp(share · fit − slope · size − offset).

    That is then a factor of its weight, as in importance tempering. `fit` is the part of the
    log evidence that depends on the residual. `slope` keeps the usual size of a model as it was.
    """

    share: Numeric | float
    slope: Numeric | float
    offset: Numeric | float


class Guidance(NamedTuple):
    """The search's advice, of which a kernel takes the parts that it has a use for."""

    hops: Hops | None  # whose period is in flips
    size: float  # the number of terms at the largest mode that matters
    widening: Floats | None = None  # (columns,): the λ of large effects under a heavy-tailed slab
    heat: Heat | None = None
    dense: bool = False  # whether most terms are in, though the modes that were found are sparse
    skewed: bool = False  # whether the rows say so little that coefficients have the slab's tails
    shapeless: bool = False  # read by nothing, but checkpoints of format 3 hold it
    rays: Floats | None = None  # (rays, 1 + columns): directions in which the likelihood is level
