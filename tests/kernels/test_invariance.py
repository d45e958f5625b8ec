"""Chains started from exact posterior draws must still be so distributed after some steps.

Each statistic is a difference within a chain, with mean zero if the kernel is right. The largest
z-score is held to a false-alarm rate of `FALSE_ALARM` over all of them.
"""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.model.prior.mixtures import GammaMixture
from tests.helpers import FALSE_ALARM, tiered
from tests.reference.rejection import posterior_draws

pytestmark = pytest.mark.usefixtures("x64")

SLABS = {
    "normal": priors.Normal(1),
    "student": priors.StudentT(4),
    "cauchy": priors.Cauchy(),
    "laplace": priors.Laplace(),
    "horseshoe": priors.Horseshoe(),
}
SETTINGS = {
    "plain": {"groups": [0, 1, 2, 3], "always": [], "prob": [0.5, 0.3, 0.7, 0.5], "noise": (0, 0)},
    "factor": {"groups": [0, 1, 1, 2], "always": [2], "prob": None, "noise": (2.0, 0.7)},
}
BETA, CHAINS, STEPS = (0.6, 1.5), 50_000, 8
FORMS = ["collapsed", "uncollapsed"]


def regression():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(10, 4)) + 0.8 * rng.normal(size=(10, 1))
    y = 0.8 * X[:, 0] + rng.normal(size=10)
    return stats.zscore(X), stats.zscore(y)


@functools.cache
def exact_draws(slab, setting):
    draws = posterior_draws(*regression(), slab, beta=BETA, proposals=600_000, **SETTINGS[setting])
    assert len(draws["variance"]) >= CHAINS
    return {name: values[:CHAINS] for name, values in draws.items()}


def build(slab, setting, form, diagonal="tuned", dtype=np.float64):
    given = SETTINGS[setting]
    problem = bvs.prepare(
        *(values.astype(dtype) for values in regression()),
        prior=SLABS[slab],
        model_prior=priors.Bernoulli(given["prob"])
        if given["prob"]
        else priors.BetaBinomial(*BETA),
        noise_prior=priors.InverseGamma(*given["noise"]) if any(given["noise"]) else None,
        groups=given["groups"],
        always=given["always"],
    )
    return bvs.kernels.oda(problem, form=form, diagonal=diagonal)


@jax.jit
def advance(kernel, keys, state):
    return jax.vmap(kernel.step)(keys, state)


def features(draw):
    """Bounded or light-tailed functions of a draw, and their products."""
    parts = [draw["included"], np.log(draw["variance"])]
    parts += [np.tanh(draw[name]) for name in ("coef", "shift") if name in draw]
    if "mixing" in draw:
        parts.append(np.tanh(np.log(draw["mixing"]) / 2))
    columns = np.column_stack(parts).astype(float)
    first, second = np.triu_indices(columns.shape[1])
    return np.hstack([columns, columns[:, first] * columns[:, second]])


def largest_z(kernel, slab, setting):
    """The largest z-score over its critical value, and the share of chains that moved."""
    exact, state = exact_draws(slab, setting), kernel.init(jax.random.key(0))
    held = {k: v.dtype for k, v in state._asdict().items() if v is not None and k in exact}
    state = jax.tree.map(lambda x: np.broadcast_to(x, (CHAINS, *x.shape)), state)
    state = state._replace(**{name: exact[name].astype(dtype) for name, dtype in held.items()})
    for key in jax.random.split(jax.random.key(1), STEPS):
        state, info = advance(kernel, jax.random.split(key, CHAINS), state)
    state, info = jax.tree.map(np.asarray, (state, info))

    kept = {name: info.draw[name] for name in ("included", "variance", "coef")}
    square = info.coef_mean**2 + info.coef_variance
    differences = np.hstack(
        [
            features({k: getattr(state, k) for k in held}) - features({k: exact[k] for k in held}),
            features(kept) - features({name: exact[name] for name in kept}),
            info.inclusion - exact["included"],
            info.coef_mean - exact["coef"],
            square - exact["coef"] ** 2,
        ]
    )
    spread = differences.std(axis=0)
    z = np.abs(differences.mean(axis=0)) * np.sqrt(CHAINS) / np.where(spread > 0, spread, 1)
    moved = np.any(state.included != exact["included"], axis=1).mean()
    return z.max() / stats.norm.isf(FALSE_ALARM / 2 / z.size), moved


@pytest.mark.parametrize(
    ("slab", "setting", "form"),
    tiered(
        itertools.product(SLABS, SETTINGS, FORMS),
        quick=[("cauchy", "factor", form) for form in FORMS],
        slow=[("normal", "plain", FORMS[0]), ("student", "factor", FORMS[1])],
    ),
)
def test_the_posterior_is_invariant(slab, setting, form):
    for diagonal in ("tuned", "scalar"):
        ratio, moved = largest_z(build(slab, setting, form, diagonal), slab, setting)
        assert ratio < 1
        assert moved > 0.25


@pytest.mark.parametrize(
    ("slab", "setting", "dtype"),
    [
        pytest.param("normal", "plain", np.float64, marks=pytest.mark.long),
        pytest.param("horseshoe", "factor", np.float64, marks=pytest.mark.slow),
        pytest.param("cauchy", "factor", np.float32, marks=pytest.mark.long),
    ],
)
def test_the_posterior_is_invariant_with_collapsed_moves(slab, setting, dtype):
    assert largest_z(build(slab, setting, "interleaved", dtype=dtype), slab, setting)[0] < 1


@pytest.mark.parametrize(
    ("slab", "form"),
    tiered(
        itertools.product(["cauchy", "laplace", "horseshoe"], FORMS),
        slow=[("laplace", "uncollapsed")],
    ),
)
def test_the_posterior_is_invariant_in_float32(slab, form):
    assert largest_z(build(slab, "factor", form, dtype=np.float32), slab, "factor")[0] < 1


def quiet_imputation(kernel):
    root = 0.9 * kernel.augmentation.root
    return dataclasses.replace(kernel, augmentation=kernel.augmentation._replace(root=root))


def with_problem(kernel, **changes):
    return dataclasses.replace(kernel, problem=dataclasses.replace(kernel.problem, **changes))


def one_row_too_many(kernel):
    return with_problem(kernel, noise_shape=kernel.problem.noise_shape + 0.5)


def wrong_tails(kernel):
    mixture = GammaMixture(np.float64(1.2))
    return with_problem(kernel, slab=dataclasses.replace(kernel.problem.slab, mixture=mixture))


def wrong_model_prior(kernel):
    space = kernel.problem.space
    return with_problem(kernel, space=dataclasses.replace(space, beta=space.beta + 0.1))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "fault", [quiet_imputation, one_row_too_many, wrong_tails, wrong_model_prior]
)
def test_a_kernel_broken_on_purpose_is_rejected(fault, form):
    assert largest_z(fault(build("cauchy", "factor", form)), "cauchy", "factor")[0] > 1
