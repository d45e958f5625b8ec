"""Whole fits of posteriors whose modes single flips do not join."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special

import bvsjax as bvs
from benchmarks import catalogue, hard, trust
from bvsjax import priors
from tests import helpers
from tests.helpers import assert_within_error, masked, tiered
from tests.reference.integrated import Integrated

G = {"prior": priors.GPrior()}
RARE = {"model_prior": priors.Bernoulli(1e-4)}
SHAPES = [
    (500, 300, 5, 0.1, 1),
    (300, 2000, 3, 0.1, 2),
    (500, 100, 3, 0.1, 1),
    (300, 2000, 2, 0.05, 1),
]


@pytest.mark.parametrize(("rows", "columns", "size", "gap", "sets"), tiered(SHAPES, SHAPES[:1]))
def test_terms_that_matter_only_together_are_certain(rows, columns, size, gap, sets):
    post = bvs.fit(*masked(rows, columns, size, gap, sets), **G)
    assert post.converged
    assert post.inclusion.iloc[: size * sets].min() > 0.9999


OTHERS = [
    ("logistic", priors.Cauchy()),
    ("gaussian", priors.Cauchy()),
    ("gaussian", priors.Horseshoe()),
    *((family, priors.FixedNormal(20)) for family in ("gaussian", "logistic", "probit", "poisson")),
    *((family, priors.Cauchy()) for family in ("negative_binomial", "exponential", "gamma")),
]


@pytest.mark.parametrize(("family", "prior"), tiered(OTHERS), ids=str)
def test_so_they_are_in_every_family(family, prior):
    post = bvs.fit(*masked(500, 80, 4, strength=2, family=family), family=family, prior=prior)
    assert post.converged
    assert post.inclusion.iloc[:4].min() > 0.9999


def evenly_matched(score):
    """The strength at which the masked set's log odds are 0."""
    return optimize.brentq(score, 0.05, 3, xtol=0.003)


def conjugate_case(**options):
    def exact(strength):
        return bvs.fit(*masked(300, 8, 4, strength=strength), method="exact", **RARE, **options)

    strength = evenly_matched(lambda strength: exact(strength).inclusion["x0"] - 0.5)
    return masked(300, 8, 4, strength=strength), exact(strength).inclusion


WALKS = ["informed", "gibbs", "metropolis", bvs.Informed(form="active")]


@pytest.mark.parametrize("method", tiered(WALKS, WALKS[:1], WALKS[1:2]), ids=str)
def test_two_modes_of_like_mass_are_weighed_rightly(method):
    data, truth = conjugate_case(**G)
    post = bvs.fit(*data, method=method, **RARE, **G)
    assert 0.3 < truth["x0"] < 0.7
    assert_within_error(post.inclusion, truth, post.inclusion_se)


@pytest.mark.parametrize("form", tiered(["collapsed", "imaginary"]))
def test_so_they_are_under_the_expected_posterior_prior(form):
    prior = {"prior": priors.ExpectedPosterior(4)}
    data, truth = conjugate_case(**prior)
    post = bvs.fit(*data, method=bvs.MC3(form=form), **RARE, **prior)
    assert_within_error(post.inclusion, truth, post.inclusion_se)


COVARIANCE = 100 * (0.8 * np.eye(4) + 0.2)
DRAWING = {
    "jump": ("logistic", "jump", priors.FixedNormal(10), {"covariance": 100.0}),
    "geweke": ("poisson", "geweke", priors.FixedNormal(10), {"covariance": 100.0}),
    "kuo_mallick": (
        "logistic",
        "auto",
        priors.FixedNormal(covariance=COVARIANCE),
        {"covariance": COVARIANCE},
    ),
    "heavy jump": ("logistic", "jump", priors.Cauchy(), {}),
    "probit": ("probit", "oda", priors.Normal(0.01), {"covariance": 100.0}),
    "interleaved": ("gaussian", "auto", priors.Cauchy(), {"noise": (0, 0)}),
}


@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", tiered(DRAWING))
def test_so_they_are_by_the_samplers_that_draw_coefficients(name):
    family, method, prior, given = DRAWING[name]

    def cauchy(coef, used, dispersion):
        scale = np.sqrt(dispersion[:, None]) if family == "gaussian" else 1
        return -np.log(np.pi * scale * (1 + (coef / scale) ** 2)).sum(axis=1)

    given = given if "covariance" in given else given | {"slab": cauchy, "covariance": 1e3}
    X, y = masked(150, 4, 3, strength=1.5, family=family)
    even = Integrated(family, X, y, **given)
    # Prior odds that leave the set as likely in as out.
    ends = [even.probability[(even.models[:, :3] == end).all(axis=1)].sum() for end in (0, 1)]
    odds = np.append(np.full(3, np.log(ends[0] / ends[1]) / 3), 0)
    truth = special.softmax(np.log(even.probability) + even.models @ odds) @ even.models
    on_models = priors.Bernoulli(special.expit(odds))
    post = bvs.fit(X, y, family=family, method=method, prior=prior, model_prior=on_models)
    assert odds[0] < -2
    assert_within_error(post.inclusion, truth, post.inclusion_se, 0.005)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_a_mode_that_only_rough_odds_show_is_reached_or_the_run_is_not_converged():
    X, y = masked(150, 4, 3, strength=1.5, family="logistic")
    options = {"family": "logistic", "prior": priors.Cauchy()}
    options["model_prior"] = priors.Bernoulli([0.0148906] * 3 + [0.5])
    post, exact = bvs.fit(X, y, method="jump", max_time=30, **options), bvs.fit(X, y, **options)
    assert exact.inclusion["x0"] > 0.4
    assert not post.converged or np.allclose(post.inclusion, exact.inclusion, atol=0.03)


def test_a_sampler_that_cannot_hop_is_not_converged_and_names_the_terms():
    options = {"prior": priors.Normal(1e-3), "num_warmup": 200, "num_samples": 400} | RARE
    with pytest.warns(bvs.ConvergenceWarning, match="models with 'x0', 'x1', 'x2', 'x3' are more"):
        post = bvs.fit(*masked(500, 8, 4), method=bvs.ODA(form="uncollapsed"), **options)
    assert not post.converged


@pytest.mark.slow
def test_run_chains_searches_too_unless_the_kernel_has_lost_its_problem(x64):
    kernel = bvs.kernels.informed(bvs.prepare(*masked(500, 300, 5), **G))
    run = bvs.run_chains(jax.random.key(0), kernel)
    assert run.converged
    assert run.inclusion[:5].min() > 0.9999
    blind = bvs.run_chains(jax.random.key(0), dataclasses.replace(kernel))
    assert blind.inclusion[:5].max() < 0.5


@pytest.mark.long
def test_modes_at_the_empty_and_the_full_model_are_weighed_rightly():
    problems = (hard.problem(0, number) for number in itertools.count(4, len(hard.KINDS)))
    problem = next(p for p in problems if p.known_by == "blocks" and 0.2 < p.truth.mean() < 0.8)
    post = bvs.fit(problem.X, problem.y, **problem.options)
    assert_within_error(post.inclusion, problem.truth, post.inclusion_se)


@pytest.mark.parametrize("number", tiered(range(24), slow=range(1)))
def test_a_sample_of_the_survey(number):
    found = trust.judge(catalogue.from_hard(hard.problem(0, number)), number)
    assert found["state"] != "WRONG", found["note"]
    assert found["state"] == "converged" or "float32" in found["note"]


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_advice_on_spectra_works():
    table = helpers.shared_table("tecator.csv.gz")
    with pytest.warns(bvs.InputWarning, match=r"prior=Cauchy\(\)"):
        bvs.fit(table, "y")
    assert bvs.fit(table, "y", prior=priors.Cauchy()).converged


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_hopeless_default_fit_ends_at_its_cap_and_says_how_long_it_will_be(caplog):
    table = helpers.shared_table("golub.csv.gz")
    with pytest.warns(bvs.InputWarning, match="separated"), pytest.warns(bvs.ConvergenceWarning):
        post = bvs.fit(table, "y", family="logistic", tolerance=1e-4)
    assert post.diagnostics.stopped_by in ("step_cap", "max_time")
    assert "expects this run to take" in caplog.text


@pytest.mark.long
@pytest.mark.parametrize("name", ["golub", "spam"])
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_a_wide_and_a_long_logistic_table_converge(name):
    assert bvs.fit(helpers.shared_table(f"{name}.csv.gz"), "y", family="logistic").converged
