"""Estimators for scikit-learn, under the extra `sklearn`.

Their options are those of `bvsjax.fit`, with `random_state` as its `seed`. `missing` is `"raise"`
or `"impute"`. A `sample_weight` counts its row that many times. After a fit, `posterior_` is the
whole result, and `inclusion_` has each feature's probability.
"""

import dataclasses
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bvsjax.design.request import Terms
from bvsjax.errors import InputError, InputWarning, check_choice, check_positive, listed, warn
from bvsjax.fitting.options import Options
from bvsjax.fitting.solving import solve
from bvsjax.fitting.specification import Task
from bvsjax.methods.method import Method
from bvsjax.model import sufficient
from bvsjax.model.assembly import needs_rows
from bvsjax.model.families.table import resolve_family
from bvsjax.model.prior import stated as priors
from bvsjax.model.problem import DEFAULT_PRIOR
from bvsjax.numerics.arrays import Floats, Marks
from bvsjax.reading.tables import numbered
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.archive import PathLike, as_path

try:
    from sklearn import base, feature_selection, utils
    from sklearn.utils import multiclass, validation
except ImportError as error:
    raise ImportError("These need scikit-learn: pip install 'bvsjax[sklearn]'.") from error

__all__ = ["BVSClassifier", "BVSRegressor", "BVSSelector"]

# Whole numbers with at most this many values are read as classes.
_MOST_CLASSES = 10
# Whole weights are met by repeating the rows, if that leaves at most this many cells.
_MOST_REPEATED_CELLS = 2**22
# The estimators lack these options of `fit`, which a warning may advise.
_REWORDING = {"Use adjust=": "With bvsjax.fit, use adjust=", "Use weights=": "Use sample_weight="}
_Features: TypeAlias = pd.DataFrame | sparse.csr_array
_parameters: dict[str, Any] = {"kw_only": True, "repr": False, "eq": False}


class _TrainingRows(NamedTuple):
    """The checked rows of a fit, without any whose weight is zero."""

    X: _Features
    y: np.ndarray
    counts: Floats | None


@dataclasses.dataclass(**_parameters)
class _Estimator(base.BaseEstimator):
    prior: priors.CoefficientPrior | None = None
    model_prior: priors.ModelPrior | None = None
    noise_prior: priors.InverseGamma | None = None
    method: str | Method = "auto"
    always: Terms = ()
    max_size: int | None = None
    standardize: bool = True
    missing: str = "raise"
    tolerance: float = 0.005
    max_time: float | None = None
    checkpoint: PathLike | None = None
    random_state: int | np.random.RandomState | None = 0

    def __sklearn_tags__(self) -> utils.Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.target_tags.required = self.missing == "impute", True
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: ArrayLike, *y: ArrayLike, **options: object) -> Any:
        """Return X, or X and y, as scikit-learn's own checks leave them."""
        check_choice("missing", self.missing, ("raise", "impute"))
        options |= {"ensure_all_finite": "allow-nan" if self.missing == "impute" else True}
        options |= {"ensure_min_samples": 3} if y else {"reset": False}
        return validation.validate_data(self, X, *y, dtype=float, accept_sparse="csr", **options)

    def _training(
        self, X: ArrayLike, y: ArrayLike, weights: ArrayLike | None, numeric: bool = False
    ) -> _TrainingRows:
        matrix, response = self._checked(X, y, y_numeric=numeric)
        if weights is None:
            return _TrainingRows(self._named(matrix), response, None)
        counts = _counts(weights, len(response))
        whole = np.all(counts % 1 == 0) and counts.sum() * matrix.shape[1] <= _MOST_REPEATED_CELLS
        rows = np.repeat(np.arange(counts.size), counts.astype(int) if whole else counts > 0)
        left = None if whole else counts[rows]
        return _TrainingRows(self._named(matrix[rows]), response[rows], left)

    def _solve(self, rows: _TrainingRows, family: str, **changes: object) -> Posterior:
        options = {f.name: getattr(self, f.name) for f in dataclasses.fields(_Estimator)}
        if not isinstance(seed := options.pop("random_state"), int | np.integer):
            seed = validation.check_random_state(seed).randint(2**31 - 1)
        options |= {"prior": self.prior or DEFAULT_PRIOR, "seed": seed, "weights": rows.counts}
        chosen = Options.of(options | {"family": family, "progress": False} | changes)
        try:
            return solve(_counted_task(rows.X, rows.y, chosen), chosen)
        except InputError as error:
            error.args = (str(error).replace("Pass missing='drop'", "Drop the incomplete rows"),)
            raise

    def _keep(self, post: Posterior) -> Self:
        self.posterior_ = post
        self.inclusion_, self.coef_, self.intercept_ = self._by_feature(post)
        return self

    def _by_feature(self, post: Posterior) -> tuple[Floats, Floats, Any]:
        """Return the probabilities, coefficients and intercept, with 0 for a feature left out."""
        means = post.coef["mean"]
        inclusion = post.inclusion.reindex(self._names, fill_value=0.0).to_numpy()
        coef = means.reindex(self._names, fill_value=0.0).to_numpy()
        return inclusion, coef, float(means.get("Intercept", 0.0))

    @property
    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", numbered(self.n_features_in_)))

    def _named(self, X: Floats | sparse.csr_array) -> _Features:
        """Label the columns. A sparse matrix stays as it is, unless the features have names."""
        if sparse.issparse(X) and not hasattr(self, "feature_names_in_"):
            return X
        dense = X if isinstance(X, np.ndarray) else X.toarray()
        return pd.DataFrame(dense, columns=self._names, copy=False)

    def _mean(self, X: ArrayLike) -> Floats:
        validation.check_is_fitted(self, "posterior_")
        return self.posterior_.predict(self._named(self._checked(X)))


@dataclasses.dataclass(**_parameters)
class BVSRegressor(base.RegressorMixin, _Estimator):
    """Regression averaged over models. `family` may also be one for counts or positive values."""

    family: str = "gaussian"

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Set `coef_`, `intercept_`, `inclusion_` and `posterior_`, and return the estimator."""
        rows = self._training(X, y, sample_weight, numeric=True)
        return self._keep(self._solve(rows, self.family))

    def predict(self, X: ArrayLike) -> Floats:
        """Return the posterior mean of each row's response."""
        return self._mean(X)


@dataclasses.dataclass(**_parameters)
class BVSClassifier(base.ClassifierMixin, _Estimator):
    """Logistic or probit regression averaged over models, for two classes."""

    family: str = "logistic"

    def __sklearn_tags__(self) -> utils.Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Set `classes_` and the attributes that `BVSRegressor` has, and return the estimator."""
        check_choice("family", self.family, ("logistic", "probit"))
        rows = self._training(X, y, sample_weight)
        multiclass.check_classification_targets(rows.y)
        self.classes_, codes = np.unique(rows.y, return_inverse=True)
        if (count := len(self.classes_)) != 2:
            remedy = " For more than two, use OneVsRestClassifier(BVSClassifier())." * (count > 2)
            raise InputError(
                f"Only binary classification is supported. y has {count} class(es): "
                f"{listed(self.classes_.tolist())}.{remedy}"
            )
        self._keep(self._solve(rows._replace(y=codes), self.family))
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return each row's posterior probability of each of `classes_`."""
        chance = self._mean(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the more probable class of each row."""
        places = np.argmax(self.predict_proba(X), axis=1)
        return self.classes_[places]


@dataclasses.dataclass(**_parameters)
class BVSSelector(feature_selection.SelectorMixin, _Estimator):
    """Keeps the features whose inclusion probability is above `threshold`.

    The family `"auto"` is logistic for labels, for two values, and for whole numbers with at most
    ten values. Otherwise it is Gaussian. With three or more classes each is fitted against the
    rest, a feature gets its largest probability, and `posterior_` is a dict by class.
    """

    family: str = "auto"
    threshold: float = 0.5

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Set `coef_`, `intercept_`, `inclusion_` and `posterior_`, and return the estimator."""
        check_positive("threshold", self.threshold, below=1)
        rows, auto = self._training(X, y, sample_weight), self.family == "auto"
        values, codes = np.unique(rows.y, return_inverse=True)
        labels = pd.Series(values).infer_objects().dtype.kind not in "biuf"
        if auto and len(values) == 2:
            return self._keep(self._solve(rows._replace(y=codes), "logistic"))
        if len(values) > 2 and labels and (auto or resolve_family(self.family)[0].binary):
            return self._fit_each_class(rows, values.tolist())
        if auto and 2 < len(values) <= _MOST_CLASSES and np.all(values % 1 == 0):
            message = (
                f"The values of y ({listed(values.tolist(), _MOST_CLASSES)}) were read as classes, "
                "and each was fitted against the rest. If they are quantities, pass "
                "family='gaussian', or a family for counts."
            )
            warn([message], InputWarning)
            return self._fit_each_class(rows, values.tolist())
        return self._keep(self._solve(rows, "gaussian" if auto else self.family))

    def _fit_each_class(self, rows: _TrainingRows, classes: list[object]) -> Self:
        family, posts = "logistic" if self.family == "auto" else self.family, {}
        for number, label in enumerate(classes):
            path = self.checkpoint and f"{as_path('checkpoint', self.checkpoint)}.{number}"
            marks = pd.Series(rows.y == label, name=f"y == {label}", dtype=float)
            posts[label] = self._solve(rows._replace(y=marks), family, checkpoint=path)
        by_class = zip(*map(self._by_feature, posts.values()), strict=True)
        inclusion, self.coef_, self.intercept_ = map(np.array, by_class)
        self.posterior_, self.inclusion_ = posts, inclusion.max(axis=0)  # type: ignore[assignment]
        return self

    def _get_support_mask(self) -> Marks:
        validation.check_is_fitted(self, "posterior_")
        return self.inclusion_ > self.threshold


def _counts(weights: ArrayLike, num_rows: int) -> Floats:
    """Check `sample_weight`, which may be one number for every row."""
    given = np.full(num_rows, weights) if np.isscalar(weights) else np.asarray(weights)
    counts = validation.check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if (shape := counts.shape) != (num_rows,):
        raise InputError(f"sample_weight has the shape {shape}, and X has {num_rows:,} rows.")
    if counts.min() < 0 or not counts.any():
        raise InputError(
            "sample_weight counts rows, so no weight may be negative, nor all be zero."
        )
    return counts


def _counted_task(X: object, y: object, options: Options) -> Task:
    """Let a weight count its row that many times, and let a feature be a copy of the response.

    Outside the Gaussian family `fit` does both already.
    """
    design, cases, notes = options.build(X, y)
    model, rows, data = options.specify(design), cases.rows, None
    weighted, imputed = options.weights is not None, design.imputed is not None
    if weighted and (total := rows.weights.sum()) < sufficient.LEAST_ROWS:
        raise InputError(
            f"sample_weight counts rows, and sums to {total:.3g}, where at least "
            f"{sufficient.LEAST_ROWS} are needed. Scale it to sum to the number of observations."
        )
    if weighted and (imputed or (design.family.linear and needs_rows(options.prior))):
        cause = "missing='impute'" if imputed else type(options.prior).__name__
        raise InputError(
            f"{cause} needs a row for each observation, so sample_weight must hold whole numbers "
            "that are small enough for the rows to be repeated."
        )
    if design.family.linear and not imputed:
        data = sufficient.summarise(rows.X, rows.y, rows.weights, design.labels, copies=True)
    if data and weighted:
        times = data.total_weight / data.num_rows
        bordered = None if data.bordered is None else data.bordered * times
        scale = data.scale / np.sqrt(times)
        data = data._replace(bordered=bordered, scale=scale, num_rows=data.total_weight)
    return Task(model, cases, model.problem(cases, options.seed, data), notes, rewording=_REWORDING)
