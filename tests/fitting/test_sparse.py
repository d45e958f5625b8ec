"""A sparse X gives the answers of the dense one, in a fraction of its memory."""

import contextlib
import tracemalloc
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import bvsjax as bvs
from bvsjax import priors
from bvsjax.checks.review import Review
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.fitting.options import Options
from bvsjax.methods.method import Job
from bvsjax.model.problem import to_host
from bvsjax.model.sparse import SparseColumns, SparseSquares
from bvsjax.model.twins import find_twins
from bvsjax.search.modes import Search
from tests.helpers import tiered
from tests.result.saved import path_of

FAMILIES = [
    *("gaussian", "logistic", "probit", "poisson"),
    *("negative_binomial", "exponential", "gamma", "cox"),
]


def small(rows=80):
    """Two rare columns, one that is full and far from 0, and one that is nearly all ones."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 4)) * (rng.random((rows, 4)) < 0.25)
    X[:, 2], X[:, 3] = 2000 + rng.normal(size=rows), rng.random(rows) < 0.85
    return X


def large(rows, columns, a_row):
    """The first three columns are common enough to matter."""
    rng = np.random.default_rng(0)
    X = sparse.random_array((rows, columns - 3), density=a_row / columns, random_state=rng)
    return sparse.hstack([sparse.csr_array(rng.random((rows, 3)) < 0.1), X], "csr")


def response(family, eta):
    rng = np.random.default_rng(1)
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    if family in ("logistic", "probit"):
        return 1.0 * (rng.random(len(eta)) < special.expit(eta))
    if family in ("poisson", "negative_binomial"):
        return rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(2, 1, len(eta))))
    return rng.exponential(np.exp(eta))


def outcome(call, *arguments, **options):
    """Its result or its refusal, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(*arguments, **options)
        except bvs.InputError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@contextlib.contextmanager
def within_bytes(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("family", tiered(FAMILIES, quick=["gaussian"], slow=["logistic", "cox"]))
def test_every_family_gives_the_dense_answers(family, tmp_path):
    X = small()
    y, given = response(family, X[:, 0]), sparse.csr_matrix(X)
    options = {"family": family, "method": "exact", "weights": np.linspace(0.5, 1.5, len(X))}
    (dense, said), (post, says) = (outcome(bvs.fit, A, y, **options) for A in (X, given))
    assert (says, isinstance(post._cases.rows.X, SparseColumns)) == (said, True)
    post.save(tmp_path / "result")

    def asked(post, new):
        parts = [post.inclusion, post.coef["mean"], post.predict(new)]
        parts += [post.predict_interval(new, kind="mean"), post.leave_one_out().by_row]
        parts += [post.log_score(new, y[:9], weights=1.0)]
        parts += [post.predict_survival(new, [0.5, 1])] if family == "cox" else []
        return np.concatenate([np.ravel(part) for part in parts])

    truth = outcome(asked, dense, X[:9])[0]
    for one, new in ((post, given), (dense, given), (bvs.load(tmp_path / "result"), X)):
        assert_allclose(outcome(asked, one, new[:9])[0], truth, rtol=1e-6, atol=1e-8)
    assert post.summary().splitlines()[-6:] == dense.summary().splitlines()[-6:]
    others = [priors.GPrior() if family in ("gaussian", "logistic") else priors.FixedNormal(2)]
    assert_allclose(*(outcome(one.sensitivity, others)[0] for one in (post, dense)), atol=1e-7)
    points = (one.plot_residuals().collections[0].get_offsets() for one in (post, dense))
    assert_allclose(*points, atol=1e-6)
    plt.close("all")


def spoilt(*cells):
    X = small()
    for rows, column, value in cells:
        X[rows, column] = value
    return X


Y, EVERY = response("gaussian", small()[:, 0]), slice(None)
CASES = {
    "gaps": (spoilt(([3, 9, 11], 1, np.nan), ([9, 70], 0, np.nan)), {}),
    "refused gaps": (spoilt((5, 1, np.nan)), {"missing": "raise"}),
    "empty": (spoilt((EVERY, 1, np.nan)), {}),
    "infinite": (spoilt((0, 0, np.nan), (7, 3, np.inf), (8, 1, -np.inf)), {}),
    "constant": (spoilt((EVERY, 1, 0), (EVERY, 3, 7)), {}),
    "all constant": (np.zeros((80, 2)), {}),
    "no columns": (np.zeros((80, 0)), {}),
    "short": (small(50), {}),
    "copy": (spoilt((EVERY, 1, 3 * Y)), {}),
    "complex": (1j * small(), {}),
    "booleans": (small()[:, :2] > 0, {}),
    "huge": (small() * 1e160, {}),
    "names": (small(), {"y": "x2", "weights": "x3", "offset": "x1", "always": "x0"}),
    "unknown name": (small(), {"weights": "w"}),
    "two normal": (small(), {"prior": priors.TwoNormal(1, 100), "standardize": False}),
    "expected": (small(), {"prior": priors.ExpectedPosterior(2)}),
    "adjust": (small(), {"adjust": ["x2"]}),
    "strata": (
        spoilt((EVERY, 1, np.arange(80) % 3 == 0))[:, :2],
        {"y": np.exp(Y), "family": "cox", "strata": np.arange(80) % 3, "prior": priors.BIC()},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_options_and_faults_are_those_of_the_dense_matrix(case):
    X, options = CASES[case]
    given, options = sparse.coo_array(X), {"y": Y, "method": "exact"} | options
    (dense, said), (post, says) = (outcome(bvs.fit, A, **options) for A in (X, given))
    assert_array_equal(given.toarray(), X)
    assert says == said
    if isinstance(dense, str):
        assert post == dense
        return
    assert_allclose(post.inclusion, dense.inclusion, atol=1e-9)
    assert_allclose(post.coef["mean"], dense.coef["mean"], rtol=1e-7)
    (found, says), (truth, said) = outcome(post.predict, given), outcome(dense.predict, X)
    assert says == said
    assert (found == truth) if isinstance(truth, str) else np.allclose(found, truth, equal_nan=True)


def test_a_cell_that_is_given_twice_counts_as_its_sum():
    X = sparse.csc_array(small())
    twice = sparse.csc_array((X.data.repeat(2) / 2, X.indices.repeat(2), 2 * X.indptr), X.shape)
    assert_allclose(bvs.fit(twice, Y).coef, bvs.fit(X, Y).coef)
    assert twice.nnz == 2 * X.nnz


def test_a_checkpoint_knows_a_sparse_matrix_as_its_array(tmp_path):
    X, path = sparse.csr_array(spoilt((4, 1, np.nan))), tmp_path / "checkpoint"
    outcome(bvs.fit, X.toarray(), Y, checkpoint=path)
    assert outcome(bvs.fit, X, Y, checkpoint=path)[0].converged
    assert "differs in 'data'" in outcome(bvs.fit, 2 * X, Y, checkpoint=path)[0]


def test_many_responses_share_a_sparse_matrix():
    X, several = small(), np.column_stack([Y, np.where(np.arange(80) == 3, np.nan, Y**2)])
    found = (outcome(bvs.fit_many, A, several)[0].inclusion for A in (X, sparse.lil_array(X)))
    assert_allclose(*found, atol=1e-9)


def test_a_file_of_the_first_format_with_sparse_rows_opens():
    post = bvs.load(path_of("sparse", 3))
    rows = post._cases.rows
    dense = bvs.fit(X := np.asarray(rows.X), rows.y)
    assert isinstance(rows.X, SparseColumns)
    assert_allclose(post.predict(X), dense.predict(X))
    assert_allclose(post.leave_one_out().by_row, dense.leave_one_out().by_row)


def test_a_file_with_a_cell_outside_its_matrix_is_refused(tmp_path):
    (post := bvs.fit(sparse.csr_array(small()), Y))._cases.rows.X.places[-1] = 10**6
    post.save(tmp_path / "result")
    with pytest.raises(bvs.InputError, match="is damaged"):
        bvs.load(tmp_path / "result")


def wide():
    """Columns 5, 6 and 7 matter only together, and 8 is the negative of 9."""
    rng = np.random.default_rng(2)
    X = rng.normal(size=(120, 300)) * (rng.random((120, 300)) < 0.15)
    X[:, 7] = X[:, 5] + X[:, 6] + 0.05 * (gap := rng.normal(size=120) * (X[:, 5] != 0))
    X[:, 8], X[:, 4] = -X[:, 9], 100 + rng.normal(size=120)
    return X, 2 * X[:, 0] + 8 * gap


def prepared(X, y, **options):
    with jax.enable_x64(True):
        return [bvs.prepare(A, y, **options) for A in (X, sparse.csc_array(X))]


@pytest.mark.parametrize(
    "options",
    [
        {"prior": priors.GPrior(), "weights": np.linspace(0, 2, 120)},
        {"noise_prior": priors.InverseGamma(2, 3)},
        {"prior": priors.TwoNormal(1, 100)},
    ],
)
def test_wide_models_have_their_dense_evidence(options):
    X, eta = wide()
    dense, problem = map(to_host, prepared(X, response("gaussian", eta), **options))
    assert isinstance(problem.data.rows, SparseSquares) == problem.slab.point_mass
    models = np.random.default_rng(0).random((50, 300)) < 0.03
    assert_allclose(*(Conjugate(p).log_bayes_factor(models) for p in (problem, dense)), rtol=1e-8)
    assert_allclose(problem.dense().gram, dense.dense().gram, atol=1e-9)
    z, some = np.linspace(-1, 1, 301), np.array([4, 300, 0])
    assert_allclose(*(p.correlations.square(z) for p in (problem, dense)))
    assert_allclose(*(p.correlations.rows_at(some) for p in (problem, dense)), atol=1e-12)
    assert find_twins(problem).leader[8] == find_twins(problem).leader[9]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_the_search_finds_the_dense_modes(family):
    X, eta = wide()
    prior = priors.GPrior() if family == "gaussian" else priors.FixedNormal(1, mean=0.1)
    y = response(family, eta if family == "gaussian" else X[:, 0] - X[:, 1])
    dense, search = (Search(to_host(p)) for p in prepared(X, y, family=family, prior=prior))
    dense.explore(), search.explore()
    assert search.modes[0].model[[0, 5, 6, 7] if family == "gaussian" else [0]].all()
    assert_array_equal(search.modes[0].model, dense.modes[0].model)
    assert_allclose(search.modes[0].score, dense.modes[0].score)
    assert_array_equal(search._dependence.sets[:, 0], dense._dependence.sets[:, 0])


SIZES = {"tall": (200_000, 1000, 4), "wide": (8000, 20_000, 20)}


@pytest.mark.parametrize(
    ("family", "shape"),
    tiered(
        [(family, shape) for family in ("gaussian", "poisson", "cox") for shape in SIZES],
        slow=[("poisson", "wide"), ("cox", "tall")],
    ),
)
def test_the_host_never_holds_every_cell(family, shape):
    X = large(*SIZES[shape])
    y, options = response(family, X[:, :3] @ [1, -1, 1]), Options(family=family)
    with within_bytes(np.prod(X.shape) * 8 / 6):
        model, cases, problem, *_ = outcome(options.task, X, y)[0]
        job = Job(model.design, problem, options.settings, 0, options.hardware)
        Review(job, cases)
        (search := Search(problem)).explore()
        if family == "gaussian":
            model.identity(job, bvs.Informed(), cases)
    assert search.modes[0].model[:3].all()


@pytest.mark.long
def test_a_wide_fit_and_its_questions_never_hold_every_cell(tmp_path):
    X = large(*SIZES["wide"])
    y = response("gaussian", X[:, :3] @ [1, -1, 1])
    with within_bytes(np.prod(X.shape) * 8 / 3):
        outcome(bvs.fit, X, y, num_chains=8, num_warmup=50, num_samples=50)[0].save(tmp_path / "f")
        post = bvs.load(tmp_path / "f")
        post.summary(), post.predict_interval(X[:100]), post.log_score(X[:1000], y[:1000])
        assert outcome(post.leave_one_out)[0].by_row.size == len(y)
        assert np.std(y - post.predict(X)) < 1.05
    assert post.median_model[:3] == ("x0", "x1", "x2")
