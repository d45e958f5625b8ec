"""The parts of the jump sampler, and its invariance with each kind of proposal.

No proposal may change the target, so those here are arbitrary, and poor on purpose.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.kernels._jump import columns, quadratic
from bvsjax.kernels._jump.factor import NormalEquations
from bvsjax.kernels._jump.tuning import squares
from bvsjax.model.prior.mixtures import IntegratedMixture
from bvsjax.model.problem import to_host
from bvsjax.numerics.elementary import log1p_of_fraction, running_total
from tests.helpers import assert_within_error, tiered
from tests.kernels.test_general import largest_z, narrower

pytestmark = pytest.mark.usefixtures("x64")


def awkward(kernel, length):
    """With a table for one column, wild noise for another, and odds that are held in bounds."""
    found, apart = kernel.quadratic, np.array([False, True, False])
    changes = {
        "quantiles": jnp.tile(0.8 * np.sinh(quadratic.KNOTS / 2) - 0.2, (4, 1)),
        "tabled": jnp.array([*apart, False]),
        "wildness": found.wildness.at[0].set(jnp.array([0.5, 0.7, 1.5])),
        "bounds": found.bounds.at[:, 2].set(jnp.array([-0.5, 0.3])),
        "length": jnp.int32(length),
    }
    return dataclasses.replace(kernel, quadratic=found._replace(**changes))


@pytest.mark.parametrize(
    ("family", "prior"),
    tiered(
        [("poisson", priors.StudentT(3)), ("gamma", None), ("cox", None), ("probit", None)],
        slow=[("poisson", priors.StudentT(3))],
    ),
    ids=str,
)
def test_the_posterior_is_invariant_under_awkward_proposals_unless_broken(family, prior):
    for length in (1, 4):
        assert largest_z("jump", family, lambda k, n=length: awkward(k, n), prior) < 1
    assert largest_z("jump", family, lambda kernel: awkward(narrower(kernel), 4), prior) > 1


@pytest.mark.long
def test_the_posterior_is_invariant_with_listed_cells_and_no_gram_matrix(monkeypatch):
    monkeypatch.setattr(squares, "_MOST_GRAM_COLUMNS", 0)
    monkeypatch.setattr(columns, "_MOST_FILLED", 2)
    monkeypatch.setattr(columns, "_LEAST_LISTED_COLUMNS", 0)

    def checked(kernel):
        assert kernel.quadratic.gram is None
        assert kernel.columns.cells is not None
        return kernel

    assert largest_z("jump", "poisson", checked) < 1 < largest_z("jump", "poisson", narrower)


def test_columns_that_enter_and_leave_give_the_normal_of_the_model_that_is_left():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 5)) + rng.normal(size=(30, 1))
    kernel = bvs.kernels.jump(bvs.prepare(X, rng.random(30) < 0.5, family="logistic"))
    found = jax.device_get(kernel.quadratic)

    @jax.jit
    def walk(system):
        factor, yes = system.empty(8), jnp.array(True)
        for column in (3, 0, 4):
            factor = system.enter(factor, jnp.int32(column), jnp.float64(column - 1), yes)
        fewer, noise = system.leave(factor, jnp.int32(0), yes)
        return factor, fewer, system.enter(fewer, jnp.int32(0), noise, yes)

    with jax.numpy_rank_promotion("allow"):
        whole, fewer, again = jax.device_get(
            walk(NormalEquations(kernel.quadratic, kernel.columns))
        )
    kept, root = [3, 4], fewer.matrix[[0, 2]]
    covariance = np.linalg.inv((found.gram + np.diag(found.ridge))[np.ix_(kept, kept)])
    np.testing.assert_allclose(root @ root.T, covariance)
    np.testing.assert_allclose(root @ fewer.matrix[-1], mean := covariance @ found.cross[kept])
    np.testing.assert_allclose(fewer.moments[0], found.cross - found.gram[:, kept] @ mean)
    np.testing.assert_allclose(fewer.log_volume, np.linalg.slogdet(covariance)[1] / 2)
    before, after = (f.matrix[:-1] @ (f.matrix[-1] + f.noise) for f in (whole, again))
    np.testing.assert_allclose(after, before, atol=1e-12)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (priors.StudentT(3), stats.t(3).pdf),
        (priors.Laplace(), stats.laplace.pdf),
        (priors.Horseshoe(), lambda b: np.exp(b * b / 2) * special.exp1(b * b / 2) / 7.8748050),
    ],
    ids=["t", "laplace", "horseshoe"],
)
def test_a_heavy_slab_has_its_own_density_in_closed_form_and_by_quadrature(prior, density):
    X, coef = np.eye(6)[:, :1], np.array([0.01, 0.3, 1.9, 2.1, 12.0])
    problem = to_host(bvs.prepare(X, [0, 1, 0, 1, 1, 0], family="logistic", prior=prior))
    found = problem.slab.log_density(np.zeros(5, int), coef)
    np.testing.assert_allclose(found, np.log(density(coef)), atol=1e-7)
    general = IntegratedMixture(problem.slab.mixture)
    by_quadrature = general.log_marginal(coef**2) + general.log_marginal_constant()
    np.testing.assert_allclose(by_quadrature, found, atol=1e-4)


def test_the_small_functions_match_numpy():
    x = np.logspace(-20, 0, 300)
    np.testing.assert_allclose(jax.jit(log1p_of_fraction)(x), np.log1p(x), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(running_total)(x), np.cumsum(x), rtol=1e-14)


def cohort():
    """24 variants that no one shares, a row for each. The first has five carriers and no event."""
    trials, events = np.array([354_000, 5] + [2000] * 23), np.array([53_100, 0] + [300] * 23)
    events[2], trials[2] = 4, 6
    return np.eye(25)[:, 1:], events, trials


def cohort_truth():
    """Given the intercept and the rate of inclusion, the variants are independent."""
    _, events, trials = cohort()
    level, spaced = special.logit(0.15) + np.linspace(-0.03, 0.03, 25), np.arange(-16, 2.5, 0.02)
    coef, share = np.append(-np.exp(spaced), np.exp(spaced)), trials / trials.sum()

    def like(row, eta):
        return events[row] * eta + trials[row] * special.log_expit(-eta)

    weights = stats.norm.logpdf(coef) + np.log(0.02 * np.abs(coef))
    effects = coef / np.sqrt(share * (1 - share))[:, None]
    out = np.array([like(row, level) for row in range(25)])
    within = [
        special.logsumexp(like(j, level[:, None] + effects[j]) + weights, 1) for j in range(25)
    ]
    factor, rate = np.exp(within - out)[1:, :, None], (np.arange(4000) + 0.5) / 4000
    each = 1 - rate + rate * factor
    mass = special.softmax(out.sum(axis=0)[:, None] + np.log(each).sum(axis=0))
    return np.sum(mass * rate * factor / each, axis=(1, 2))


def test_a_column_with_no_events_is_proposed_from_its_own_quantiles():
    X, events, trials = cohort()
    found = bvs.kernels.jump(bvs.prepare(X, events, trials=trials, family="logistic")).quadratic
    assert found.tabled[0]
    assert not found.tabled[2:].any()
    # The slab's lower half, as the five rows rule out little else, and a tenth of its upper half.
    deviates = jnp.full(25, stats.norm.ppf(0.475))
    coef = jax.jit(quadratic.from_deviates)(found, deviates)[0]
    assert coef[0] == pytest.approx(stats.norm.ppf(0.25), abs=0.03)
    np.testing.assert_allclose(jax.jit(quadratic.to_deviates)(found, coef), deviates)
    assert np.exp(found.bonus[0]) == pytest.approx(0.5 / 0.85**5, rel=0.05)


@pytest.mark.slow
def test_a_route_that_lacks_room_leaves_the_estimates_finite():
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(100, 14)), [0] * 12 + [1, 2]
    y = rng.random(100) < special.expit(X[:, :12].sum(axis=1))
    kernel = bvs.kernels.jump(bvs.prepare(X, y, family="logistic", groups=groups)).resized(8)
    kernel = dataclasses.replace(kernel, quadratic=kernel.quadratic._replace(length=jnp.int32(7)))
    keys = jax.random.split(jax.random.key(0), 32)
    _, info = jax.vmap(kernel.step)(keys, jax.vmap(kernel.init)(keys))
    assert np.isfinite(info.inclusion).all()


@pytest.mark.parametrize(
    ("form", "compiled"),
    tiered(itertools.product(["dense", "sparse"], [False, True]), slow=[("dense", False)]),
)
def test_rare_variants_in_a_large_cohort_get_their_probabilities(request, form, compiled):
    if compiled:
        request.getfixturevalue("compiled_jumps")
    X, events, trials = cohort()
    X, truth = scipy.sparse.csr_array(X) if form == "sparse" else X, cohort_truth()
    assert 0.03 < truth[0] < 0.1
    for seed in range(3):
        with pytest.warns(bvs.InputWarning, match="separated by 'x0'"):
            post = bvs.fit(X, events, trials=trials, family="logistic", seed=seed)
        assert (post.method, post.converged) == ("jump", True)
        assert_within_error(post.inclusion, truth, post.inclusion_se, slack=1e-4)
