"""The priors as users state them: immutable, printable and checked on construction."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bvsjax.errors import InputError, check_count, check_positive, counted
from bvsjax.model.families.family import Family
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.prior import mixtures
from bvsjax.model.prior.slabs import FixedSlab, HeavySlab, Slab, TwoNormalSlab
from bvsjax.model.prior.training import ExpectedSlab, Samples, Training
from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.jax_internals import is_traced


class Units(NamedTuple):
    """What a prior on coefficients needs to know of a design, to become a `Slab`."""

    columns: Floats  # the size that each is taken to have, in the problem's units
    response: float  # the problem's unit of the response, for a prior that is not in units of σ
    num_rows: float
    training: Callable[[Samples], Training]  # draws or checks some training samples


def deferred(prior: object) -> dict[str, Any] | None:
    """Return a prior's arguments if JAX was tracing any, in which case `prepare` must build it."""
    return getattr(prior, "_deferred", None)


def _deferring(init: Callable[..., None]) -> Callable[..., None]:
    """Put a prior's checks off if its arguments are traced, and read a JAX scalar as a number."""

    def plain(value: Any) -> Any:
        return value.item() if isinstance(value, np.ndarray | Array) and not value.ndim else value

    @functools.wraps(init)
    def initialise(self: object, *args: Any, **named: Any) -> None:
        if not is_traced((args, named)):
            return init(self, *map(plain, args), **{name: plain(x) for name, x in named.items()})
        _, *arguments = inspect.signature(init).bind(self, *args, **named).arguments.items()
        return object.__setattr__(self, "_deferred", dict(arguments))

    return initialise


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class _Prior:
    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("bvsjax."):  # a user's subclass has its own decorator
            dataclasses.dataclass(cls, frozen=True, repr=False)
            cls.__init__ = _deferring(cls.__init__)  # type: ignore[method-assign]

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _require_positive(self, *names: str) -> None:
        for name in names:
            self._set(name, check_positive(f"{type(self).__name__}'s {name}", getattr(self, name)))

    def _arguments(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


class CoefficientPrior(_Prior):
    """The slab: the prior of an included coefficient β, in units of the noise deviation σ."""

    _mixture: ClassVar[type | None] = None  # the kind that its slab holds, for saved results
    _needs_rows: ClassVar[bool] = False  # whether cross-products cannot stand for the rows
    _by_design: ClassVar[bool] = False  # whether it depends on X, and so needs models of full rank
    _dense: ClassVar[bool] = False  # whether it ties every column to every other
    _on_noise: ClassVar[str] = ""  # why it takes no `noise_prior`, if it takes none
    _family_trait: ClassVar[str] = ""  # the trait of `Family` that it needs, if any

    def _suits(self, family: Family) -> bool:
        """Say whether this prior is defined in a family."""
        return not self._family_trait or getattr(family, self._family_trait)

    def _slab(self, units: Units) -> Slab:
        """Return this prior as a `Problem` holds it."""
        raise NotImplementedError


class HeavyTailed(CoefficientPrior):
    """A scale mixture of normals, whose subclasses have a field `scale` that widens it."""

    def __post_init__(self) -> None:
        self._require_positive(*vars(self))

    def _arguments(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if (name, value) != ("scale", 1)}

    def _slab(self, units: Units) -> Slab:
        own = dict(vars(self))
        width = units.columns / own.pop("scale", 1)
        return HeavySlab.of(width * width, self._mixing(*own.values()))

    def _mixing(self, *parameters: float) -> mixtures.MixingLaw:
        assert self._mixture is not None
        return self._mixture(*parameters)


class ModelPrior(_Prior):
    """A prior on which of the free terms are in the model."""


class Normal(CoefficientPrior):
    """β ~ N(0, σ² / precision).

    >>> Normal(0.25)
    Normal(precision=0.25)
    """

    precision: float = 1.0

    def __post_init__(self) -> None:
        self._require_positive("precision")

    def _slab(self, units: Units) -> Slab:
        return Slab(self.precision * units.columns * units.columns)


class StudentT(HeavyTailed):
    """β / (σ · scale) has Student's t distribution on `df` degrees (Ghosh and Clyde 2011).

    >>> StudentT(4, scale=2.5)
    StudentT(df=4.0, scale=2.5)
    """

    df: float
    scale: float = 1

    _mixture = mixtures.GammaMixture


class Cauchy(HeavyTailed):
    """β / (σ · scale) is standard Cauchy, the same as `StudentT(1, scale)`."""

    scale: float = 1

    _mixture = mixtures.GammaMixture

    def _mixing(self, *parameters: float) -> mixtures.MixingLaw:
        return mixtures.GammaMixture(1.0)


class Laplace(HeavyTailed):
    """β / (σ · scale) has density exp(−|x|) / 2."""

    scale: float = 1

    _mixture = mixtures.ExponentialMixture


class Horseshoe(HeavyTailed):
    """β ~ N(0, σ²τ² scale²), with a half-Cauchy τ for each column (Carvalho et al. 2010)."""

    scale: float = 1

    _mixture = mixtures.HalfCauchyMixture


class FixedNormal(CoefficientPrior):
    """β ~ N(mean, scale²), whatever σ is (Kuo and Mallick 1998).

    Args:
        scale, mean: One number, or one for each column.
        covariance: In place of `scale`, a matrix over all columns. A model's coefficients have the
            block of it that belongs to their columns.

    >>> FixedNormal(4)
    FixedNormal(scale=4.0, mean=0.0)
    """

    scale: float | tuple[float, ...] | None = None
    mean: float | tuple[float, ...] = 0.0
    covariance: tuple[tuple[float, ...], ...] | None = None

    _needs_rows = True

    def __init__(
        self,
        scale: ArrayLike | None = None,
        mean: ArrayLike = 0.0,
        *,
        covariance: ArrayLike | None = None,
    ) -> None:
        if (scale is None) == (covariance is None):
            raise InputError("Give FixedNormal either scale or covariance.")
        for name, value in (("scale", scale), ("mean", mean)):
            if value is not None:
                flat = np.ndim(value) == 0
                array = _numbers(f"FixedNormal's {name}", [value] if flat else value, "a flat list")
                if not np.all(np.isfinite(array) & ((array > 0) | (name == "mean"))):
                    wanted = "finite" if name == "mean" else "positive and finite"
                    raise InputError(f"FixedNormal's {name} must be {wanted}, not {value!r}.")
                self._set(name, array.item() if flat else tuple(array.tolist()))
        if covariance is not None:
            self._set("covariance", _covariance(covariance))

    def _slab(self, units: Units) -> Slab:
        unit = units.columns * units.response
        for name in ("scale", "mean", "covariance"):
            if np.ndim(value := getattr(self, name)) and len(value) != unit.size:
                raise InputError(
                    f"FixedNormal's {name} has length {len(value)}, but the design has "
                    f"{counted(unit.size, 'column')}. A factor has one for each level but its "
                    "first."
                )
        mean = np.asarray(self.mean) / unit
        if self.covariance is None:
            return FixedSlab((unit / np.asarray(self.scale)) ** 2, mean)
        joint = np.linalg.inv(self.covariance) * unit * unit[:, None]
        return FixedSlab(unit**2 / np.diagonal(self.covariance), mean, (joint + joint.T) / 2)


class TwoNormal(CoefficientPrior):
    """β ~ N(0, σ² / precision), with the slab's precision if included and the spike's if not.

    This is the prior of George and McCulloch (1993) as Ruggieri and Lawrence (2012) use it. An
    excluded coefficient is small rather than zero.
    """

    slab_precision: float
    spike_precision: float

    _dense, _family_trait = True, "linear"

    def __post_init__(self) -> None:
        self._require_positive("slab_precision", "spike_precision")
        if self.spike_precision <= self.slab_precision:
            raise InputError(
                f"TwoNormal's spike_precision ({self.spike_precision:g}) must be above its "
                f"slab_precision ({self.slab_precision:g}), as the spike is the narrower."
            )

    def _slab(self, units: Units) -> Slab:
        unit = units.columns
        return TwoNormalSlab(self.slab_precision * unit * unit, self.spike_precision * unit * unit)


class ExpectedPosterior(CoefficientPrior):
    """The posterior from a few rows of imaginary responses, averaged over those responses.

    They come from the model with the intercept alone, so there is nothing to tune (Pérez and
    Berger 2002; Fouskakis and Ntzoufras 2013). Results are averages over the training samples.

    Args:
        training_samples: How many samples of p + 2 rows to draw from the design, by the fit's
            seed; or an array with the row numbers, from 0, of one sample in each row.

    >>> ExpectedPosterior([[0, 1, 2, 3]])
    ExpectedPosterior(training_samples=((0, 1, 2, 3),))
    """

    training_samples: Samples
    _needs_rows = _by_design = _dense = True
    _on_noise, _family_trait = "is a prior on the noise too", "linear"

    def __init__(self, training_samples: ArrayLike = 100) -> None:
        if np.isscalar(training_samples) or training_samples is None:
            self._set("training_samples", check_count("training_samples", training_samples, 1))
        else:
            self._set("training_samples", _row_numbers(training_samples))

    def _slab(self, units: Units) -> Slab:
        return ExpectedSlab(units.columns * units.columns, units.training(self.training_samples))


class Bernoulli(ModelPrior):
    """Each free term enters independently.

    Args:
        prob: One probability (1/2 by default), or one for each term: a sequence in design
            order, or a mapping or Series by term name. For a single term, 0 and 1 are allowed.
        expected_size: Instead of `prob`, the prior mean number of free terms in the model.

    >>> Bernoulli({"age": 0.9, "dose": 0.5})
    Bernoulli(prob={'age': 0.9, 'dose': 0.5})
    """

    prob: float | tuple[float, ...] | None = None
    expected_size: float | None = None
    terms: tuple[str, ...] | None = None

    def __init__(
        self,
        prob: ArrayLike | Mapping[str, float] | None = None,
        *,
        expected_size: float | None = None,
    ) -> None:
        if expected_size is not None:
            if prob is not None:
                raise InputError("Give Bernoulli either prob or expected_size, not both.")
            self._set("expected_size", expected_size)
            self._require_positive("expected_size")
            return
        values: Any = 0.5 if prob is None else prob
        if hasattr(values, "items"):
            self._set("terms", tuple(str(name) for name, _ in values.items()))
            values = [value for _, value in values.items()]
        if isinstance(values, Sequence) or np.ndim(values) > 0:
            self._set("prob", _probabilities(values))
        else:
            scalar = np.asarray(values).item()
            self._set("prob", check_positive("Bernoulli's prob", scalar, below=1))

    def _arguments(self) -> dict[str, object]:
        if self.terms is not None and isinstance(self.prob, tuple):
            return {"prob": dict(zip(self.terms, self.prob, strict=True))}
        return super()._arguments()


class BetaBinomial(ModelPrior):
    """Free terms enter with a common probability that has a Beta(a, b) prior.

    The default, a = b = 1, is uniform on the model's size. With `expected_size`, b is chosen to
    make that the prior mean number of free terms.

    >>> BetaBinomial(expected_size=5)
    BetaBinomial(a=1.0, expected_size=5.0)
    """

    a: float = 1.0
    b: float | None = None
    expected_size: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.b is not None and self.expected_size is not None:
            raise InputError("Give BetaBinomial either b or expected_size, not both.")
        if self.b is None and self.expected_size is None:
            self._set("b", 1.0)
        self._require_positive("a", "b" if self.expected_size is None else "expected_size")


class SizeWeights(ModelPrior):
    """The models with k free terms share `weights[k]` equally. The weights need not sum to 1.

    >>> SizeWeights([1, 2, 0])
    SizeWeights(weights=(1.0, 2.0, 0.0))
    """

    weights: tuple[float, ...]

    def __init__(self, weights: ArrayLike) -> None:
        array = _numbers("SizeWeights' weights", weights, "a flat list with one for each size")
        if not (np.all((array >= 0) & (array < np.inf)) and array.any()):
            raise InputError("SizeWeights' weights must be finite, not negative, and not all 0.")
        self._set("weights", tuple(array.tolist()))


class Custom(ModelPrior):
    """Any prior on models.

    Args:
        log_prob: Takes one model, as a Boolean for each term in design order, and returns its
            log probability up to a constant, or −inf to rule it out. Write it with `jax.numpy`.
    """

    log_prob: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.log_prob):
            raise InputError(f"Custom takes a function of the model, not {self.log_prob!r}.")

    def __repr__(self) -> str:
        return f"Custom({getattr(self.log_prob, '__name__', type(self.log_prob).__name__)})"


class InverseGamma(_Prior):
    """σ² has density proportional to σ^(−2·shape − 2) · exp(−scale / σ²), in units of y²."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._require_positive("shape", "scale")


def check_prior(prior: object, family: Family) -> CoefficientPrior:
    """Require a prior on coefficients that is defined in a family."""
    if not isinstance(prior, CoefficientPrior):
        raise InputError(
            f"prior must be a prior on coefficients, not {prior!r}. Use one from bvsjax.priors, "
            "such as Normal(precision) or Cauchy()."
        )
    if not prior._suits(family):
        own = [one.description.partition(",")[0] for one in FAMILIES.values() if prior._suits(one)]
        others = f", the {' and the '.join(own[1:])}" * (len(own) > 1)
        raise InputError(
            f"The prior {prior!r} is for the {own[0]} family{others}. Use Normal, FixedNormal or "
            "a heavy-tailed slab."
        )
    return prior


def _numbers(name: str, values: object, wanted: str) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {values!r}.") from None
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} must be {wanted}.")
    return array


def _covariance(values: ArrayLike) -> tuple[tuple[float, ...], ...]:
    try:
        matrix = np.asarray(values, dtype=float)
        valid = matrix.ndim == 2 and np.isfinite(np.linalg.cholesky(matrix)).all()
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.allclose(matrix, matrix.T, atol=0)):
        raise InputError("FixedNormal's covariance must be a symmetric, positive definite matrix.")
    return tuple(map(tuple, matrix.tolist()))


def _row_numbers(values: ArrayLike) -> tuple[tuple[int, ...], ...]:
    try:
        rows = np.atleast_2d(values)
    except ValueError:
        raise InputError("Every one of training_samples must have as many rows.") from None
    if rows.ndim != 2 or not rows.size or rows.dtype.kind not in "iu" or rows.min() < 0:
        raise InputError(
            "training_samples must be a count, or an array of row numbers, counted from 0, with "
            "one sample in each row."
        )
    if (repeats := np.any(np.diff(np.sort(rows)) == 0, axis=1)).any():
        raise InputError(f"Training sample {np.argmax(repeats)} holds a row twice.")
    return tuple(map(tuple, rows.tolist()))


def _probabilities(values: object) -> tuple[float, ...]:
    array = _numbers("Bernoulli's prob", values, "one number, or a flat list with one a term")
    outside = array[~((array >= 0) & (array <= 1))]
    if outside.size:
        raise InputError(f"Bernoulli's prob must lie between 0 and 1, not {outside[0]}.")
    return tuple(array.tolist())
