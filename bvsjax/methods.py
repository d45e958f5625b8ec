"""The methods that `fit` can run, and their options."""

import dataclasses
from typing import ClassVar

from bvsjax.errors import unknown
from bvsjax.kernels import Kernel, oda
from bvsjax.kernels._oda import Diagonal, Form, check_options
from bvsjax.model.problem import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class ODA:
    """Options for orthogonal data augmentation, to pass as `method`.

    Attributes:
        form, diagonal: As in `bvsjax.kernels.oda`.
    """

    name: ClassVar[str] = "oda"
    form: Form = "auto"
    diagonal: Diagonal = "tuned"

    def __post_init__(self) -> None:
        check_options(self.form, self.diagonal)

    def _build(self, problem: Problem) -> tuple[Kernel, str]:
        """The kernel, and how a summary describes it."""
        kernel = oda(problem, form=self.form, diagonal=self.diagonal)
        return kernel, f"orthogonal data augmentation, {kernel.form}, {self.diagonal} diagonal"


METHODS = {method.name: method for method in (ODA,)}


def resolve(method: object) -> ODA:
    """The options for a method's name, or those given."""
    if isinstance(method, ODA):
        return method
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    return METHODS["oda" if method == "auto" else method]()
