"""Checks that the floating-point type was up to the job."""

import numpy as np

from bvsjax.evidence.conjugate import Conjugate
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import Draws
from bvsjax.prediction.model_average import estimates

# Differences of sums of squares need to be this many rounding errors, or more.
_LEAST_ROUNDINGS = 200
# This limits a bound on a log Bayes factor's error, which is usually tens of times that error.
_MOST_SCORE_ERROR, _USUAL_EXCESS = 0.01, 30
MODELS_CHECKED = 256
# Rounding may rule out this much mass, which is sought by adding so many terms to so many models.
_MOST_RULED_OUT, _MODELS_EXTENDED, _TERMS_ADDED = 0.005, 32, 16
_MOVED = (
    "the fit is so close, or the columns so collinear, that {} rounding may have moved the Bayes "
    "factors (use {})"
)


def lost_precision(problem: Problem, draws: Draws, dtype: np.dtype) -> str | None:
    """Give a reason to distrust the run, if rounding in `dtype` can have changed the posterior."""
    name, least = dtype.name, _LEAST_ROUNDINGS * float(np.finfo(dtype).eps)
    remedy = "dtype='float64'" if name == "float32" else "an InverseGamma noise_prior"
    if problem.law.linear and np.median(draws.sigma / problem.data.scale[-1]) ** 2 < least:
        return f"the fit is so close that the noise is lost in {name} rounding (use {remedy})"
    floor = least * problem.data.num_rows
    used = problem.to_columns(draws.included.any(axis=0))
    if problem.precision.min() < floor and used.any() and problem.data.rows is None:
        system = problem.gram[np.ix_(used, used)] + np.diag(problem.precision[used])
        if np.linalg.eigvalsh(system)[0] < floor:
            remedy = "dtype='float64'" if name == "float32" else "a narrower prior"
            return f"the columns are too collinear for {name} (remove some, or use {remedy})"
    return None


def rounded_scores(
    conjugate: Conjugate, models: Models, weights: Floats, dtype: np.dtype, measured: bool = False
) -> str | None:
    """Give a reason for distrust, if rounding can have moved the leading models' Bayes factors.

    An error of ε in each entry of the matrix moves R by up to ε(1 + Σ|β|)², and each log pivot by
    about ε over the pivot. If the error has also been `measured`, this need catch only gross cases.
    """
    evidence, from_fit, from_pivots = conjugate.evidence, 0.0, 0.0
    # Under TwoNormal, errors in the reduced matrix are relative to its own diagonal.
    scale = conjugate.matrix.diagonal ** (conjugate.spike is not None)
    for rows, fits in conjugate.fit_models(models):
        verdict = conjugate.judge(fits)
        rate = verdict.noise * (evidence.freedom - evidence.spent * fits.size)
        reach = (1 + np.abs(estimates(conjugate, fits)).sum(axis=0)) ** 2
        from_fit += weights[rows] @ (evidence.power * reach * verdict.shrinkage / rate)
        for pivot, columns in zip(fits.pivots, fits.columns, strict=True):
            from_pivots += weights[rows] @ (pivot.inverse * scale[columns])
    from_pivots = from_pivots / weights.sum() + conjugate.base.variances.max(initial=0)
    name, most = dtype.name, _MOST_SCORE_ERROR / np.finfo(dtype).eps
    most *= _USUAL_EXCESS if measured else 1
    remedy = "dtype='float64'" if name == "float32" else None
    if from_pivots > most or _ruled_out(conjugate, models, weights, dtype) > _MOST_RULED_OUT:
        return f"the columns are too collinear for {name} (use {remedy or 'a narrower prior'})"
    if from_fit / weights.sum() > most:
        return _MOVED.format(name, remedy or "GPrior(), or an InverseGamma noise_prior")
    return None


def _ruled_out(conjugate: Conjugate, models: Models, weights: Floats, dtype: np.dtype) -> float:
    """Estimate the mass of the models that look rank-deficient in `dtype`, and are not."""
    problem, evidence = conjugate.problem, conjugate.evidence
    low, high = evidence.least_pivot(float), evidence.least_pivot(dtype)
    if evidence.ridged or high <= low:
        return 0.0
    matrix, best, lost = problem.correlations, np.argsort(-weights)[:_MODELS_EXTENDED], 0.0
    for model, weight in zip(models[best], weights[best], strict=True):
        if not (columns := np.flatnonzero(problem.to_columns(model))).size:
            continue
        rows = matrix.rows_at(columns)
        solved = np.linalg.pinv(rows[:, columns], hermitian=True) @ rows
        pivots = (matrix.diagonal - np.sum(rows * solved, axis=0))[:-1]
        doubtful = problem.to_terms(1.0 * ((low < pivots) & (pivots < high))) > 0
        if (terms := np.flatnonzero(doubtful & ~model)[:_TERMS_ADDED]).size:
            larger = model | (terms[:, None] == np.arange(model.size))
            logs = conjugate.log_posterior(np.vstack([model, larger]))
            # Each of those models is beside at least two that were not ruled out.
            lost += weight * np.exp(np.minimum(logs[1:] - logs[0], 50)).sum() / 2
    return lost / weights[best].sum()


def rounded_expected(expected: Expected, models: Models, dtype: np.dtype) -> str | None:
    """Do as `rounded_scores` does, but under the expected-posterior prior."""
    name, error = dtype.name, 0.0
    for _, spectra in expected.decompose(models, np.arange(len(models)) % expected.num_samples):
        reach = (1 + np.abs(spectra.basis @ spectra.effects[..., None]).sum(axis=(1, 2))) ** 2
        from_pivots = np.sum(spectra.basis**2, axis=(1, 2))
        error = max(error, np.max(expected.power * reach / spectra.remainder + from_pivots))
    if error * np.finfo(dtype).eps < _MOST_SCORE_ERROR:
        return None
    return _MOVED.format(name, "dtype='float64'" if name == "float32" else "GPrior()")


def dependent_terms(conjugate: Conjugate, model: Models) -> Models | None:
    """Find a least part of a model that is still rank-deficient, or None if in float64 none is."""

    def singular(terms: Models) -> bool:
        return bool(conjugate.log_bayes_factor(terms[None]) == -np.inf)

    if not singular(model := model.copy()):
        return None
    for term in np.flatnonzero(model & ~conjugate.required):
        model[term] = False
        model[term] = not singular(model)
    return model
