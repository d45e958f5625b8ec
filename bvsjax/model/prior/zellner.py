"""The g-priors as users state them, and the criteria that stand in for one."""

from typing import ClassVar, Literal

import numpy as np

from bvsjax.errors import InputError, check_choice
from bvsjax.model.prior.slabs import EvidenceKind, Slab
from bvsjax.model.prior.stated import CoefficientPrior, Units
from bvsjax.numerics.arrays import Floats, static


class ZellnerSlab(Slab):
    """A model's covariance is g times that of its estimates. `law` names the prior on g."""

    parameter: float | Floats  # g, or the parameters of its prior
    law: str = static()
    # Whether g is the number of rows, and so falls when one is left out.
    counts_rows: bool = static(default=False)

    by_design: ClassVar[bool] = True

    def evidence(self, least_squares: bool) -> EvidenceKind:
        return "conjugate" if least_squares else "maximised"

    @property
    def criterion(self) -> bool:
        """Whether models are weighed by their greatest likelihood, and nothing is shrunk."""
        return self.law in ("bic", "aic")

    @property
    def adaptive(self) -> bool:
        return not (self.criterion or self.law == "fixed")

    @property
    def tail_of_g(self) -> float:
        own = np.ravel(self.parameter)[0]
        return {"fixed": np.inf, "hyper": own - 2, "hyper_n": own - 2, "cch": own}.get(self.law, 1)

    @property
    def complement(self) -> float:
        """The share of an estimate that a g which is not `adaptive` shrinks away."""
        return 1 / (1 + float(self.parameter)) if self.law == "fixed" else 0.0

    def typical_g(self, num_rows: float) -> float:
        return float(self.parameter) if self.law == "fixed" else num_rows

    def penalty(self, num_rows: float) -> float:
        """Return what a column costs in the log evidence, or BIC's cost if g is `adaptive`."""
        if self.law == "fixed":
            return np.log1p(float(self.parameter)) / 2
        return 1.0 if self.law == "aic" else np.log(num_rows) / 2


def zellner_of(slab: Slab) -> ZellnerSlab:
    """Return a slab that is known to be a g-prior, as one."""
    assert isinstance(slab, ZellnerSlab)
    return slab


class _OnG(CoefficientPrior):
    _law: ClassVar[str]
    _by_design, _family_trait = True, "takes_g"

    def _slab(self, units: Units) -> Slab:
        return ZellnerSlab(units.columns * units.columns, self._parameter(units), self._law)

    def _parameter(self, units: Units) -> float | Floats:
        return 0.0


class _Criterion(_OnG):
    _on_noise, _family_trait = "has no prior on the noise", ""


class GPrior(_OnG):
    """A model's coefficients are N(0, gσ²(X'X)⁻¹) (Zellner 1986).

    By default g = n. `"benchmark"` is the larger of n and the square of the number of columns
    (Fernández, Ley and Steel 2001).
    """

    g: float | Literal["benchmark"] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.g, str):
            check_choice("g", self.g, ["benchmark"])
        elif self.g is not None:
            self._require_positive("g")

    def _slab(self, units: Units) -> Slab:
        precision = units.columns * units.columns
        if isinstance(self.g, float):
            return ZellnerSlab(precision, self.g, "fixed")
        g = max(units.num_rows, (self.g == "benchmark") * units.columns.size**2)
        counts_rows = self.g is None or units.columns.size**2 < units.num_rows
        return ZellnerSlab(precision, float(g), "fixed", bool(counts_rows))


class ZellnerSiow(_OnG):
    """`GPrior` with g ~ InverseGamma(1/2, n/2), which makes the coefficients jointly Cauchy."""

    _law = "siow"


class HyperG(_OnG):
    """`GPrior` with a density for g proportional to (1 + g)^(−a/2) (Liang et al. 2008)."""

    a: float = 3.0

    _law = "hyper"

    def __post_init__(self) -> None:
        self._require_positive("a")
        if self.a <= 2:
            name = type(self).__name__
            raise InputError(f"{name}'s a must be above 2 for a proper prior, not {self.a:g}.")

    def _parameter(self, units: Units) -> float | Floats:
        return self.a


class BIC(_Criterion):
    """Weigh each model by exp(−BIC/2), with its maximum-likelihood coefficients (Raftery 1995)."""

    _law = "bic"


class HyperGN(HyperG):
    """`GPrior` with a density for g proportional to (1 + g/n)^(−a/2) (Liang et al. 2008)."""

    _law = "hyper_n"


class CCH(_OnG):
    """`GPrior` with the density u^(a/2 − 1) (1 − u)^(b/2 − 1) exp(−su/2) for u = 1 / (1 + g).

    By default b = n, which gives BAS's default for logistic and Poisson models (Li and Clyde 2018).

    >>> CCH()
    CCH(a=0.5, s=0.0)
    """

    a: float = 0.5
    b: float | None = None
    s: float = 0

    _law = "cch"

    def __post_init__(self) -> None:
        self._require_positive("a", *["b"] * (self.b is not None))
        if self.s != 0:
            self._require_positive("s")
        self._set("s", float(self.s))

    def _parameter(self, units: Units) -> float | Floats:
        return np.array([self.a, self.b or units.num_rows, self.s])


class Robust(_OnG):
    """`GPrior` with 1 + g = (n + 1) / ((k + 1) t), for k columns and t ~ Beta(1/2, 1).

    This is BayesVarSel's default (Bayarri, Berger, Forte and García-Donato 2012).
    """

    _law = "robust"


class Intrinsic(_OnG):
    """`GPrior` with g = n / ((k + 2) t), and t ~ Beta(1/2, 1/2) (Moreno, Girón and Casella)."""

    _law, _family_trait = "intrinsic", "linear"


class PowerExpectedPosterior(_OnG):
    """`GPrior` with g = n / t, where t ~ Beta(h, h) and h = (n − k − 1) / 2.

    This is PEPBVS's default (Fouskakis, Ntzoufras and Draper 2015).
    """

    _law, _family_trait = "power", "linear"


class EmpiricalBayes(_OnG):
    """`GPrior` with the g that suits each model best: its F statistic less 1, or else 0."""

    _law, _family_trait = "empirical", "linear"


class AIC(_Criterion):
    """Weigh each model by exp(−AIC/2), with its maximum-likelihood coefficients."""

    _law = "aic"
