"""The keywords that every way of fitting shares. `fit` documents them."""

import dataclasses
from typing import Any, Self

from bvsjax.design.building import build
from bvsjax.design.design import Cases, Design
from bvsjax.design.request import as_list
from bvsjax.errors import check_count, unknown
from bvsjax.fitting.specification import Specification
from bvsjax.methods import choice
from bvsjax.model.assembly import needs_full_rank
from bvsjax.model.families.table import resolve_family
from bvsjax.model.problem import DEFAULT_PRIOR
from bvsjax.runtime.hardware import Hardware
from bvsjax.runtime.settings import Settings


@dataclasses.dataclass
class Options:
    """Checked as far as they can be without the data."""

    family: Any = "gaussian"
    prior: Any = DEFAULT_PRIOR
    model_prior: Any = None
    noise_prior: Any = None
    method: Any = "auto"
    always: Any = ()
    adjust: Any = ()
    heredity: bool = False
    max_size: int | None = None
    weights: Any = None
    offset: Any = None
    trials: Any = None
    censored: Any = None
    strata: Any = None
    standardize: bool = True
    missing: str = "drop"
    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    tolerance: float = 0.005
    max_time: float | None = None
    seed: int = 0
    dtype: Any = None
    devices: Any = None
    progress: bool | None = None
    checkpoint: Any = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in (name for name in given if name not in known):
            raise unknown("option", name, ["data", *known])
        return cls(**given)

    def __post_init__(self) -> None:
        law, extra = resolve_family(
            self.family, trials=self.trials, censored=self.censored, strata=self.strata
        )
        self.by_row = {
            "weights": self.weights,
            "offset": self.offset,
            law.extra or "extra": extra,
            "strata": self.strata,
        }
        self.asked = choice.resolve(self.method)
        lengths = self.num_chains, self.num_warmup, self.num_samples
        self.settings = Settings(*lengths, self.tolerance, self.max_time, self.progress)
        self.seed = check_count("seed", self.seed, 0, 2**64 - 1)
        self.hardware = Hardware.of(self.devices, self.dtype)
        self.always, self.adjust = as_list(self.always), as_list(self.adjust)

    def build(self, X: Any, y: Any, data: Any = None) -> tuple[Design, Cases, list[str]]:
        """Turn a table into named columns."""
        own: dict[str, Any] = {
            "always": self.always,
            "adjust": self.adjust,
            "full_rank": needs_full_rank(self.prior),
        }
        return build(X, y, data, self.family, self.missing, **own, **self.by_row)

    def specify(self, design: Design) -> Specification:
        priors = self.prior, self.model_prior, self.noise_prior
        return Specification(
            design,
            self.family,
            *priors,
            self.always,
            self.heredity,
            self.max_size,
            self.standardize,
        )
