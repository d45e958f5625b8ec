"""Many models at once under the normal approximation: their evidence, and their coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.kernels._jump.quadratic import KNOTS, NormalApproximation
from bvsjax.kernels._jump.tuning.fitting import Setting
from bvsjax.numerics.arrays import Floats, Indices, Marks, Models

# Models are factorised together if their sizes round up to the same multiple of this.
_STRIDE, _MOST_CELLS = 4, 2**17
# So that no tail is left unseen, noise has this chance of having this mean and deviation instead.
# Then comes its chance of being a Cauchy variate, which can reach as far as the slab does.
_USUAL, _RARE, _CAUCHY_SCALE = (0.01, 0, 2.5, 0.001), (0.12, 0, 2.2, 0.04), 4.0
_DISPERSION_WIDER, _DISPERSION_CAUTION, _FARTHEST_DISPERSION = 1.15, 0.05, 4.0
_LOOSE_SHARE = 0.3


class CoefficientDraws(NamedTuple):
    """The parameters of some models, and the log of the density that they were drawn from."""

    coef: Floats  # with the intercept last
    log_dispersion: Floats
    log_density: Floats


class ModelSurrogate:
    """The approximation for many models. `spread` is the deviation of any log dispersion.

    `core` marks columns that nearly every model has, which are swept out once to save time, and
    `rare` those that rest on few rows.
    """

    def __init__(
        self, setting: Setting, approx: NormalApproximation, spread: float, core: Marks, rare: Marks
    ) -> None:
        layout, family = setting.layout, setting.problem.law
        self._quadratic, self._layout, self._family = approx, layout, family
        size, self._spread = approx.cross.size, _DISPERSION_WIDER * spread
        # Idle columns follow the real ones. With the response last, a root holds the fit too.
        self._matrix = matrix = np.eye(size + _STRIDE + 1)
        matrix[:size, :size] = approx.gram + np.diag(approx.ridge + 1e-11 * approx.squares)
        matrix[-1, :size] = matrix[:size, -1] = approx.cross
        matrix[-1, -1] = 1e200
        self._bonus = approx.bonus - np.log(approx.band[0])
        self._free = layout.places[:-1] < 0
        self._core = core = core & self._free
        order = np.argsort(~np.pad(core, (0, _STRIDE + 1)), kind="stable")
        # If the whole matrix can be factorised, so can every model's.
        root, count = np.linalg.cholesky(matrix[np.ix_(order, order)]), core.sum()
        self._given_core = root[count:, count:] @ root[count:, count:].T
        self._of_core = _log_fit(matrix, core[None])[0]

        own = np.where((np.append(rare, False) & ~approx.tabled)[:, None], _RARE, _USUAL)
        of_terms = approx.wildness[layout.owner]
        own[:-1, :3] = np.where(of_terms[:, :1] > approx.caution, of_terms, own[:-1, :3])
        last = _DISPERSION_CAUTION, 0, max(_FARTHEST_DISPERSION / self._spread, _USUAL[2]), 0
        self._wildness = np.vstack([own[:-1], own[layout.held], last]).T
        log_volume = np.linalg.slogdet(approx.spread)[1]
        self._log_scale = log_volume + family.dispersed * np.log(self._spread)
        self.rare, self.num_variates = rare | approx.tabled[:-1], self._wildness.shape[1]

    def log_evidence(self, models: Models) -> Floats:
        """Return each model's log evidence, up to a constant."""
        marks = self._marks(models)
        values = marks @ self._bonus
        usual = marks[:, self._core].all(axis=1)
        values[usual] += self._of_core + _log_fit(self._given_core, marks[usual][:, ~self._core])
        values[~usual] += _log_fit(self._matrix, marks[~usual])
        return values

    def draw(self, models: Models, normals: Floats, uniforms: Floats) -> CoefficientDraws:
        """Return parameters for some models, from variates by (model, `num_variates`)."""
        quadratic, held, marks = self._quadratic, self._layout.held, self._marks(models)
        (wild, mean, width, far), size = self._wildness, marks.shape[1]
        noise = np.where(uniforms < wild, mean + width * normals, normals)
        farthest = np.nonzero(uniforms > 1 - far)
        noise[farthest] = _CAUCHY_SCALE * np.tan(np.pi * (special.ndtr(normals[farthest]) - 0.5))
        shift = self._spread * noise[:, -1] * self._family.dispersed
        log_density = self._log_noise(marks, noise, shift)

        noise *= self._unit(shift)
        padded = np.pad(noise[:, :size], ((0, 0), (0, _STRIDE)))
        for rows, columns, root in _roots(self._matrix, marks):
            spots = rows[:, None], columns
            padded[spots] = _back_substituted(root, root[:, -1, :-1] + padded[spots])
            log_density[rows] += _log_determinant(root)
        coef = np.pad(padded[:, :size] * marks, ((0, 0), (0, 1)))
        given = quadratic.base - coef[:, :-1] @ quadratic.loading.T
        coef[:, held[held >= 0]] = (given + noise[:, size:-1] @ quadratic.spread.T)[:, held >= 0]
        log_density -= self._through_tables(coef, marks, backwards=False)
        return CoefficientDraws(coef, quadratic.log_dispersion + shift, log_density)

    def log_density(self, models: Models, coef: Floats, log_dispersion: Floats) -> Floats:
        """Return the log density that `draw` would have given with these parameters."""
        quadratic, held, marks = self._quadratic, self._layout.held, self._marks(models)
        coef, size = coef.copy(), marks.shape[1]
        log_density = -self._through_tables(coef, marks, backwards=True)
        padded = np.pad(free := coef[:, :-1] * marks, ((0, 0), (0, _STRIDE)))
        for rows, columns, root in _roots(self._matrix, marks):
            spots = rows[:, None], columns
            padded[spots] = (padded[spots][:, None] @ root[:, :-1, :-1])[:, 0] - root[:, -1, :-1]
            log_density[rows] += _log_determinant(root)
        gaps = (coef[:, held] - quadratic.base + free @ quadratic.loading.T) * (held >= 0)
        shift = (log_dispersion - quadratic.log_dispersion) * self._family.dispersed
        noise = np.hstack([padded[:, :size], gaps @ quadratic.whitener.T]) / self._unit(shift)
        noise = np.column_stack([noise, shift / self._spread])
        return log_density + self._log_noise(marks, noise, shift)

    def _unit(self, shift: Floats) -> Floats:
        """Return the noise's scale, when the log dispersion is `shift` from its usual value."""
        return np.exp(shift * self._family.proportional / 2)[:, None]

    def _log_noise(self, marks: Marks, noise: Floats, shift: Floats) -> Floats:
        """Return the log density of the variates in use, after all scalings but the free roots."""
        used, size = np.ones(noise.shape, bool), marks.shape[1]
        used[:, :size], used[:, size:-1] = marks, self._layout.held >= 0
        used[:, -1] = self._family.dispersed
        which, places = np.nonzero(used)
        logs = np.bincount(which, _log_mixture(noise[used], *self._wildness[:, places]), len(used))
        return logs - used[:, :-1].sum(axis=1) * np.log(self._unit(shift))[:, 0] - self._log_scale

    def _through_tables(self, values: Floats, marks: Marks, backwards: bool) -> Floats:
        """Turn deviates into coefficients in place, or back. Returns the forward log Jacobian."""
        quadratic, inside = self._quadratic, np.pad(marks | ~self._free, ((0, 0), (0, 1)))
        rows, columns = np.nonzero(inside & quadratic.tabled)
        if not rows.size:
            return np.zeros(len(values))
        given, tables = values[rows, columns], quadratic.quantiles
        knots = tables[columns, 1:-1] if backwards else KNOTS[1:-1]
        piece = np.sum(knots <= given[:, None], axis=1)
        low = tables[columns, piece]
        slope = (tables[columns, piece + 1] - low) / (KNOTS[1] - KNOTS[0])
        if backwards:
            values[rows, columns] = KNOTS[piece] + (given - low) / slope
        else:
            values[rows, columns] = low + (given - KNOTS[piece]) * slope
        return np.bincount(rows, np.log(slope), len(values)).astype(float)

    def _marks(self, models: Models) -> Marks:
        return models[:, self._layout.owner] & self._free


class Blend:
    """A mixture of two surrogates, to cover each other's tails. Only `tight` weighs models."""

    def __init__(self, tight: ModelSurrogate, loose: ModelSurrogate) -> None:
        self._parts, self.log_evidence = (tight, loose), tight.log_evidence
        self.rare, self.num_variates = tight.rare, tight.num_variates + 1

    def draw(self, models: Models, normals: Floats, uniforms: Floats) -> CoefficientDraws:
        """Return parameters for some models. The last uniform picks the approximation."""
        loosened, parts = uniforms[:, -1] < _LOOSE_SHARE, self._parts
        coef = np.zeros((len(models), self.rare.size + 1))
        log_dispersion, logs = np.zeros(len(models)), np.zeros((2, len(models)))
        for one, some in enumerate((~loosened, loosened)):
            own = parts[one].draw(models[some], normals[some, :-1], uniforms[some, :-1])
            coef[some], log_dispersion[some], logs[one, some] = own
            logs[1 - one, some] = parts[1 - one].log_density(models[some], *own[:2])
        logs += np.log([[1 - _LOOSE_SHARE], [_LOOSE_SHARE]])
        return CoefficientDraws(coef, log_dispersion, np.logaddexp(*logs))


def _roots(matrix: Floats, marks: Marks) -> Iterator[tuple[Indices, Indices, np.ndarray]]:
    """Yield some of the models at a time, with their columns and their Cholesky factors."""
    sizes = marks.sum(axis=1)
    padding = np.arange(_STRIDE) < (-sizes % _STRIDE)[:, None]
    marks, sizes = np.column_stack([marks, padding, sizes >= 0]), sizes + -sizes % _STRIDE + 1
    for size in np.unique(sizes):
        alike, most = np.flatnonzero(sizes == size), max(_MOST_CELLS // size**2, 1)
        for rows in np.array_split(alike, -(-alike.size // most)):
            columns = np.nonzero(marks[rows])[1].reshape(-1, size)
            blocks = matrix.take(len(matrix) * columns[:, :, None] + columns[:, None])
            yield rows, columns[:, :-1], np.linalg.cholesky(blocks)


def _log_fit(matrix: Floats, marks: Marks) -> Floats:
    values = np.zeros(len(marks))
    for rows, _, root in _roots(matrix, marks):
        values[rows] = np.sum(root[:, -1, :-1] ** 2, axis=1) / 2 - _log_determinant(root)
    return values


def _log_determinant(root: Floats) -> Floats:
    return np.log(np.diagonal(root, 0, 1, 2)[:, :-1]).sum(axis=1)


def _back_substituted(root: Floats, values: Floats) -> Floats:
    """Solve root' x = values, in place."""
    for place in range(values.shape[1] - 1, -1, -1):
        values[:, place] /= root[:, place, place]
        values[:, :place] -= values[:, place, None] * root[:, place, :place]
    return values


def _log_mixture(noise: Floats, wild: Floats, mean: Floats, width: Floats, far: Floats) -> Floats:
    normal = (1 - wild - far) * np.exp(-(noise**2) / 2)
    normal += wild / width * np.exp(-(((noise - mean) / width) ** 2) / 2)
    cauchy = far * _CAUCHY_SCALE / (_CAUCHY_SCALE**2 + noise**2)
    return np.log(normal / np.sqrt(2 * np.pi) + cauchy / np.pi)
