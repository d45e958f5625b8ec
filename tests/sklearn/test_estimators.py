import jax
import numpy as np
import pytest
from scipy import sparse
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import bvsjax as bvs
from bvsjax.sklearn import BVSClassifier, BVSRegressor, BVSSelector
from tests.helpers import crime, small_table, split, tiered

KINDS = {kind.__name__: kind for kind in (BVSRegressor, BVSClassifier, BVSSelector)}
pytestmark = pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")


@pytest.mark.parametrize("name", tiered(KINDS, slow=["BVSRegressor", "BVSClassifier"]))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:No features")
def test_the_estimator_checks_pass(name):
    estimator_checks.check_estimator(KINDS[name]())
    estimator_checks.check_dataframe_column_names_consistency(name, KINDS[name]())


def test_a_pipeline_keeps_the_names_and_gives_the_answers_of_fit():
    y = (X := crime().assign(constant=1.0)).pop("y")
    options = {"prior": bvs.priors.GPrior(), "always": "So"}
    steps = make_pipeline(BVSSelector(**options), BVSRegressor()).set_output(transform="pandas")
    chosen = list(bvs.fit(X, y, **options).median_model)
    assert steps.fit(X, y)[-1].feature_names_in_.tolist() == chosen
    np.testing.assert_allclose(steps.predict(X), bvs.fit(X[chosen], y).predict(X))
    np.testing.assert_allclose(steps.predict(X), X[chosen] @ steps[-1].coef_ + steps[-1].intercept_)


def test_a_classifier_keeps_its_labels():
    y = (X := bvs.datasets.load("pima_train")).pop("type")
    found = BVSClassifier().fit(X, y)
    np.testing.assert_allclose(
        found.predict_proba(X)[:, 1], bvs.fit(X, y, family="logistic").predict(X)
    )
    assert np.mean(found.predict(X) == y) > 0.75


def test_advice_says_where_an_option_that_the_estimators_lack_is_taken():
    rng = np.random.default_rng(0)
    x, *noise = rng.normal(size=(3, 200))
    X, y = np.column_stack([x, x + 0.1 * noise[0]]), 30 * x + noise[1]
    (warning,) = BVSRegressor(always=0).fit(X, y).posterior_.warnings
    assert "With bvsjax.fit, use adjust=['x0']" in warning


def test_a_copy_of_the_response_is_fitted_as_it_is():
    X, y = split(small_table())
    with pytest.warns(bvs.InputWarning, match="exact weighted sum of 'x4'"):
        found = BVSRegressor().fit(np.column_stack([X, 2 * y]), y)
    np.testing.assert_array_equal(found.posterior_._cases.rows.y, y)
    assert found.inclusion_[4] > 0.999


@pytest.mark.parametrize("prior", [bvs.priors.Normal(), bvs.priors.GPrior(), bvs.priors.BIC()])
@pytest.mark.parametrize("repeated", [True, False])
def test_a_weight_counts_its_row(prior, repeated):
    (X, y), counts = split(small_table()), np.arange(40) % 4
    truth = bvs.fit(X.repeat(counts, axis=0), y.repeat(counts), prior=prior)
    if repeated:
        found = BVSRegressor(prior=prior).fit(X, y, counts)
    else:  # Each row comes twice, and its weight is shared unequally.
        shares = np.append(0.3 * counts, 0.7 * counts)
        found = BVSRegressor(prior=prior).fit(np.vstack([X, X]), np.tile(y, 2), shares)
    np.testing.assert_allclose(found.inclusion_, truth.inclusion, atol=1e-9)
    np.testing.assert_allclose(found.predict(X), truth.predict(X))
    np.testing.assert_allclose(found.posterior_.coef["sd"], truth.coef["sd"])


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        (1 / 40, {}, "sums to 1,"),
        (-1, {}, "negative"),
        ([1, 2], {}, "40 rows"),
        (1.5, {"prior": bvs.priors.FixedNormal(1)}, "FixedNormal needs a row for each"),
    ],
)
def test_weights_that_cannot_be_counts_are_refused(weights, options, message):
    with pytest.raises(bvs.InputError, match=message):
        BVSRegressor(**options).fit(*split(small_table()), weights)


def test_sparse_features_stay_sparse_and_give_the_dense_answer():
    X, y = split(small_table())
    X[::2] = 0
    found, dense = (BVSRegressor().fit(given, y) for given in (sparse.coo_array(X), X))
    assert not isinstance(found.posterior_._cases.rows.X, np.ndarray)
    np.testing.assert_allclose(found.predict(sparse.csc_array(X)), dense.predict(X))


def test_three_classes_are_each_set_against_the_rest_or_refused(tmp_path):
    codes, X = np.repeat([0, 1, 2], 50), np.random.default_rng(0).normal(size=(150, 3))
    X[:, 0] += 2 * (codes == 1)
    labels = np.array(["mild", "moderate", "severe"])[codes]
    truth = [bvs.fit(X, codes == code, family="logistic").inclusion for code in range(3)]
    with pytest.warns(bvs.InputWarning, match=r"\(0, 1, 2\) were read as classes"):
        numbered = BVSSelector().fit(X, codes)
    named = BVSSelector(checkpoint=tmp_path / "kept").fit(X, labels)
    for found in (numbered, named):
        np.testing.assert_allclose(found.inclusion_, np.max(truth, axis=0))
    assert list(named.posterior_) == ["mild", "moderate", "severe"]
    assert named.get_support()[0]
    assert not BVSSelector(family="gaussian").fit(X, codes).get_support()[0]
    with pytest.raises(bvs.InputError, match=r"3 class.*'mild', 'moderate', 'severe'"):
        BVSClassifier().fit(X, labels)


@pytest.mark.long
def test_folds_share_their_compiled_code_and_workers_agree():
    y, compiled = (X := crime()).pop("y"), []
    jax.monitoring.register_event_duration_secs_listener(
        listener := lambda event, *_, **__: compiled.append(event.endswith("compile_duration"))
    )
    try:
        model = BVSRegressor(method="informed").fit(X, y)
        compiled.clear()
        scores = cross_val_score(model, X, y)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert sum(compiled) == 0
    np.testing.assert_allclose(cross_val_score(model, X, y, n_jobs=2), scores)
    search = GridSearchCV(
        BVSRegressor(), {"prior": [bvs.priors.Normal(1e4), bvs.priors.Normal(1)]}, n_jobs=2
    )
    assert search.fit(X, y).best_index_ == 1


@pytest.mark.parametrize("estimator", [BVSClassifier, BVSSelector])
def test_weights_that_sum_to_one_are_refused_for_classes_too(estimator):
    X = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.raises(bvs.InputError, match="sums to 1, where"):
        estimator().fit(X, X[:, 0] > X[:, 1], np.full(60, 1 / 60))


def test_a_refusal_does_not_advise_an_option_that_only_fit_has():
    X = np.random.default_rng(0).normal(size=(60, 3))
    X[::5, 0] = np.nan
    with pytest.raises(bvs.InputError, match=r"missing cells\. Drop the incomplete rows\."):
        BVSClassifier(missing="impute", prior=bvs.priors.GPrior()).fit(X, X[:, 1] > X[:, 2])
