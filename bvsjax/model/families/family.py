"""What the rest of the package may ask of a family: its traits, and one row's likelihood.

`extra` is a row's number of trials, or 1 if its time is censored. φ is the dispersion. Every log
likelihood must be concave in the linear predictor η.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.model.families.likelihood import Likelihood
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Marks

Expansion = tuple[Floats, Floats, Floats]
Reals = Floats | float
Slopes = tuple[Array, Array]  # each row's slope and curvature


class Family(abc.ABC):
    """The distribution of the response, with its link."""

    name: ClassVar[str]
    description: ClassVar[str]
    other_names: tuple[str, ...] = ()  # An error suggests `name` in place of any of these.
    support = "a number"
    extra: str | None = None  # the keyword by which a user gives each row's `extra`
    binary = discrete = dispersed = False
    # Whether this is least squares. Its weights are then precisions, cross-products can stand for
    # its rows, and its flat coefficients are integrated out.
    linear = False
    proportional = False  # whether the log likelihood's dependence on η is proportional to 1/φ
    # Whether each row has a likelihood of its own. If not, the rows form risk sets, perhaps within
    # strata, and a baseline takes the place of the intercept.
    separable = True
    latent_normal = False  # whether the response is the sign of a normal about η
    takes_g = False  # whether the g-priors are defined for it
    row_cost = 20  # about the nanoseconds that NumPy takes for one row's likelihood
    fit_cost = 1.0  # about how many times as long as a logistic model one takes to fit
    _likelihood: ClassVar[type[Likelihood]] = Likelihood

    @abc.abstractmethod
    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        """Return each row's log likelihood in JAX, without the parts that are free of η."""

    @abc.abstractmethod
    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        """Return in NumPy each row's log likelihood with φ's part, its slope and its curvature."""

    @abc.abstractmethod
    def link(self, mean: Floats) -> Floats:
        """Return the η that gives a mean."""

    @abc.abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Return the mean of the response, or of one trial."""

    @abc.abstractmethod
    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        """Return SciPy's distribution of the response, and then its arguments."""

    @property
    def intercept(self) -> bool:
        return self.separable

    def likelihood(self, rows: Rows) -> Likelihood:
        """Return the likelihood of all of some rows, which have been `prepared`."""
        return self._likelihood(self, rows)

    def prepared(self, rows: Rows, spare: int = 0) -> Rows:
        """Return the rows with all that their likelihood needs, and `spare` more of no weight."""
        if not spare:
            return rows
        X, *parts = (x if x is None else np.pad(x, (0, spare), "edge") for x in rows[:-1])
        return Rows(X, *parts)._replace(weights=np.pad(rows.row_weights, (0, spare)))

    def supports(self, y: Floats, extra: Floats) -> Marks:
        """Mark the responses that are possible."""
        return np.ones(y.shape, bool)

    def informative(self, y: Floats, extra: Floats) -> bool:
        """Say whether the responses pin down a flat intercept."""
        return True

    def limits(self, y: Floats, extra: Floats) -> tuple[Marks, Marks]:
        """Mark the rows whose likelihood vanishes as η falls, and those whose does as it rises."""
        return np.ones(y.shape, bool), np.ones(y.shape, bool)

    def unbounded(self, y: Floats, extra: Floats) -> bool:
        """Say whether some row's likelihood grows without limit as η falls."""
        return False

    def derivatives(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Slopes:
        """Return each row's slope and curvature, in JAX."""
        total = jax.grad(lambda eta: self.log_likelihood(eta, y, extra, log_dispersion).sum())
        slope, bend = jax.jvp(total, (eta,), (jnp.ones_like(eta),))
        return slope, jnp.maximum(-bend, 0)

    def log_normaliser(self, y: Array, log_dispersion: Array) -> Array:
        """Return the parts that `log_likelihood` leaves out and that depend on φ."""
        return jnp.zeros_like(y)

    def value(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Floats:
        """Return the first part of `expand`."""
        return self.expand(eta, y, extra, log_dispersion)[0]

    def relative(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Floats:
        """Return `value`, perhaps without some parts that are free of η."""
        return self.value(eta, y, extra, log_dispersion)

    def first_level(self, rows: Rows) -> float:
        """Return an intercept from which to look for the best one."""
        if self.linear or not self.intercept:
            return 0.0
        share = rows.y.sum() / (rows.extra.sum() if self.binary else len(rows.y))
        return float(self.link(share) - (rows.offset.mean() if self.binary else rows.offset.max()))

    def log_density(self, eta: Floats, y: Floats, extra: Floats, dispersion: Floats) -> Floats:
        """Return each response's whole log density, as predictions are scored by."""
        law, *arguments = self.distribution(eta, extra, dispersion)
        return (law.logpmf if self.discrete else law.logpdf)(y, *arguments)


class LogLink(Family):
    """A family of responses that are not negative, whose mean is exp(η)."""

    def informative(self, y: Floats, extra: Floats) -> bool:
        return bool(y.any())

    def limits(self, y: Floats, extra: Floats) -> tuple[Marks, Marks]:
        return y > 0, extra == 0

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -700, 700))
