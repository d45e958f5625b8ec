"""The keywords that every way of fitting shares. `fit` documents them."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import Any, Self

from numpy.typing import DTypeLike

from bvsjax import priors
from bvsjax.design.building import build
from bvsjax.design.design import Cases, Design
from bvsjax.design.request import ByRow, Terms, as_list
from bvsjax.errors import check_count, listed, unknown
from bvsjax.fitting.specification import Specification, Task
from bvsjax.methods import choice
from bvsjax.methods.method import Method
from bvsjax.model.assembly import imputing_objection, needs_full_rank
from bvsjax.model.families.table import FAMILIES, resolve_family
from bvsjax.model.prior.stated import CoefficientPrior, ModelPrior, deferred
from bvsjax.model.problem import DEFAULT_PRIOR
from bvsjax.numerics.tracing import refuse_traced
from bvsjax.runtime.archive import PathLike
from bvsjax.runtime.chains.policy import Settings
from bvsjax.runtime.hosts import Devices, Hardware
from bvsjax.runtime.identity import Identity, digest

_TRACED = ", or map bvsjax.prepare and a kernel"
_ADVISED = re.compile(r"(?<!\w)(?:family='(\w+)'|prior=(\w+)\(|InverseGamma noise_prior)")


@dataclasses.dataclass
class Options:
    """The keywords of a call, which are checked as far as they can be without the data."""

    family: str = "gaussian"
    prior: CoefficientPrior = DEFAULT_PRIOR
    model_prior: ModelPrior | None = None
    noise_prior: priors.InverseGamma | None = None
    method: str | Method = "auto"
    always: Terms = ()
    adjust: Terms = ()
    heredity: bool = False
    max_size: int | None = None
    weights: ByRow = None
    offset: ByRow = None
    trials: ByRow = None
    censored: ByRow = None
    strata: ByRow = None
    standardize: bool = True
    missing: str = "drop"
    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    tolerance: float = 0.005
    max_time: float | None = None
    seed: int = 0
    dtype: DTypeLike | None = None
    devices: Devices = None
    progress: bool | None = None
    checkpoint: PathLike | None = None

    @classmethod
    def of(
        cls, given: dict[str, Any], also: Sequence[str] = (), refused: Collection[str] = ()
    ) -> Self:
        """Check the keywords. The call `also` takes some of its own, and has `refused` others."""
        known = [field.name for field in dataclasses.fields(cls) if field.name not in refused]
        for name in (name for name in given if name not in known):
            raise unknown("option", name, [*also, *known])
        return cls(**given)

    def __post_init__(self) -> None:
        stated = map(deferred, (self.prior, self.model_prior, self.noise_prior))
        refuse_traced("A fit", [*stated, *vars(self).values()], _TRACED)
        law, extra = resolve_family(
            self.family, trials=self.trials, censored=self.censored, strata=self.strata
        )
        self.by_row = {name: getattr(self, name) for name in ("weights", "offset", "strata")}
        self.by_row[law.extra or "extra"] = extra
        self.asked = choice.resolve(self.method)
        lengths = self.num_chains, self.num_warmup, self.num_samples
        self.settings = Settings(*lengths, self.tolerance, self.max_time, self.progress)
        self.seed = check_count("seed", self.seed, 0, 2**64 - 1)
        self.hardware = Hardware.of(self.devices, self.dtype)
        self.always, self.adjust = as_list(self.always), as_list(self.adjust)

    @property
    def identity(self) -> Identity:
        """What every entry of a batch has in common, which its checkpoint is first judged by."""
        stated = ["family", "prior", "model_prior", "noise_prior", "always", "adjust", "heredity"]
        stated += ["max_size", "standardize", "missing", "seed"]
        identity = {name: digest(repr(getattr(self, name))) for name in stated}
        identity |= {"method": digest(repr(self.asked)), "dtype": self.hardware.dtype.name}
        return identity | self.settings.identity

    def task(self, X: object, y: object, data: object = None, others: Sequence[str] = ()) -> Task:
        """Turn a table into named columns, and join them with the priors."""
        design, cases, notes = self.build(X, y, data, others)
        model = self.specify(design)
        return Task(model, cases, model.problem(cases, self.seed), notes)

    def build(
        self, X: object, y: object, data: object = None, others: Sequence[str] = ()
    ) -> tuple[Design, Cases, list[str]]:
        """Turn a table into named columns, leaving out the other responses in `others`."""
        refuse_traced("A fit", [X, y, data], _TRACED)
        own: dict[str, Any] = {"always": self.always, "adjust": self.adjust, "others": others}
        own |= {"full_rank": needs_full_rank(self.prior), "imputable": self._can_impute}
        return build(X, y, data, self.family, self.missing, **own, **self.by_row)

    def _can_impute(self, shape: tuple[int, int]) -> bool:
        """Say whether these options would surely take `missing="impute"`."""
        law = resolve_family(self.family)[0]
        given = (1 + (part is not None) for part in (self.weights, self.trials))
        custom = isinstance(self.model_prior, priors.Custom)
        plain = self.asked is None and not (custom or getattr(self.prior, "covariance", None))
        return plain and not imputing_objection(law, self.prior, shape, *given)

    def specify(self, design: Design) -> Specification:
        """Return the model that these options ask for on a design."""
        stated = self.prior, self.model_prior, self.noise_prior
        limits = as_list(self.always), self.heredity, self.max_size
        return Specification(design, *stated, *limits, self.standardize)


def completed_advice(message: str, options: Options) -> str:
    """Name the options that must be left out to take up any family or prior that is advised."""
    if options.asked is None:
        message = message.replace(" Then method='auto' does better.", "")
    clashes, by_method = set(), False
    for family, name in _ADVISED.findall(message):
        law, noise = FAMILIES[family or options.family], options.noise_prior or not (family or name)
        prior = _example(name) if name else options.prior
        by_method |= options.asked is not None and bool(family or name)
        refused = {
            "prior": not name and (not prior._suits(law) or (noise and prior._on_noise)),
            "noise_prior": options.noise_prior and (prior._on_noise or not law.dispersed),
            "missing": options.missing == "impute" and prior._by_design,
            "weights": options.missing == "impute" and family and options.weights is not None,
        }
        clashes |= {keyword for keyword, clash in refused.items() if clash}
    message += f" For that, leave out {listed(sorted(clashes))} too." * bool(clashes)
    return message + " If your method does not take that, use method='auto' with it." * by_method


def _example(name: str) -> CoefficientPrior:
    """Return a prior of the named class. Those that need an argument are like the normal."""
    try:
        return getattr(priors, name)()
    except (TypeError, ValueError):
        return priors.Normal()
