"""Family, prior, model prior, method and option, in combination, on a small table.

Every combination is either accepted, or refused with methods that accept it, and every one that is
enumerated is compared with a reference. A sampled one must be compiled, which takes seconds, so the
tests run one for each sampler. To run them all, which takes a core several hours:
`python -m tests.methods.test_combinations [FAMILY...]`.
"""

import functools
import itertools
import re
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.methods import choice
from bvsjax.model.families.table import FAMILIES
from docs.generate import SLABS, job_of
from tests.helpers import FALSE_ALARM, assert_within_error, tiered
from tests.reference.brute import Brute
from tests.reference.imaginary import Imaginary
from tests.reference.integrated import Integrated, simulate
from tests.reference.maximised import log_evidence

ROWS, ENUMERATING = 30, ("exact", "screen")
PRIORS = {type(prior).__name__: prior for prior in SLABS}
MODEL_PRIORS = {
    "Bernoulli": priors.Bernoulli(0.4),
    "BetaBinomial": priors.BetaBinomial(2, 3),
    "SizeWeights": priors.SizeWeights([1, 2, 3, 1]),
    "Custom": priors.Custom(lambda model: 1.0 * model[0] * model[1] - 0.5 * model[2]),
}
OPTIONS = {
    "plain": {},
    "always": {"always": "b"},
    "heredity": {"heredity": True},
    "max_size": {"max_size": 2},
    "weights": {"weights": np.linspace(0.5, 2, ROWS)},
    "offset": {"offset": 0.3 * np.sin(np.arange(ROWS))},
    "unstandardised": {"standardize": False},
    "noise_prior": {"noise_prior": priors.InverseGamma(2, 1)},
}
DENSITIES = {
    "Normal": stats.norm.logpdf,
    "StudentT": stats.t(4).logpdf,
    "Cauchy": stats.cauchy.logpdf,
    "Laplace": stats.laplace.logpdf,
    "Horseshoe": lambda x: np.log(special.hyperu(1, 1, x**2 / 2 + 1e-12) / (2 * np.pi**3) ** 0.5),
}


@functools.cache
def table_of(family):
    X, y, _ = simulate("probit" if family == "logistic" else family, ROWS, 1, (0.7, -0.3))
    return pd.DataFrame({"a": 1.5 * X[:, 0], "b": X[:, 1], "y": y})


def arguments(family, prior, model_prior, option):
    chosen = {"prior": PRIORS[prior], "model_prior": MODEL_PRIORS[model_prior]}
    if (model_prior, option) == ("SizeWeights", "always"):
        chosen["model_prior"] = priors.SizeWeights([1, 2, 3])
    return {"data": table_of(family), "family": family} | chosen | OPTIONS[option]


def log_prior(model_prior, option, model):
    free = np.delete(model, 1) if option == "always" else model
    size, count = free.sum(), free.size
    barred = {"always": not model[1], "heredity": model[2] > model[:2].all(), "max_size": size > 2}
    values = {
        "Bernoulli": size * special.logit(0.4),
        "BetaBinomial": special.betaln(2 + size, 3 + count - size),
        "SizeWeights": np.log([1, 2, 3, 1][size] / special.comb(count, size)),
        "Custom": MODEL_PRIORS["Custom"].log_prob(model),
    }
    return -np.inf if barred.get(option) else values[model_prior]


@functools.cache
def reference(family, prior, option, samples):
    """Every model, its probability under even odds, and the error of those."""
    table, given = table_of(family), OPTIONS[option]
    X, y = np.column_stack([table.a, table.b, table.a * table.b]), table.y.to_numpy()
    weights, offset = given.get("weights", np.ones(ROWS)), given.get("offset", 0)
    noise, standardize = (2, 1) if option == "noise_prior" else None, option != "unstandardised"
    if prior == "ExpectedPosterior":
        found = Imaginary(X, y - offset, samples, weights=weights)
        return found.models, found.by_sample, 1e-7
    gaussian, centre = family == "gaussian", np.average(X, axis=0, weights=weights)
    if gaussian and prior not in (*DENSITIES.keys() - {"Normal"}, "FixedNormal"):
        options = {"weights": weights, "noise": noise or (0, 0), "standardize": standardize}
        found = Brute(X, y - offset, PRIORS[prior], **options)
        return found.models, found.probability[:, None], 1e-7

    if prior not in (*DENSITIES, "FixedNormal"):
        models = np.array(list(itertools.product([False, True], repeat=3)))
        logs = [
            log_evidence(family, X[:, m], y, PRIORS[prior], None, weights, offset)[0]
            for m in models
        ]
        return models, special.softmax(logs)[:, None], 1e-6

    spread = np.sqrt(np.average((X - centre) ** 2, axis=0, weights=weights))
    unit = np.full(3, weights.mean() ** -0.5 if gaussian and prior in DENSITIES else 1.0)
    unit = unit if standardize else spread

    def slab(coef, used, dispersion):
        scale = unit[used] * np.sqrt(dispersion[:, None] if gaussian and prior in DENSITIES else 1)
        return np.sum(DENSITIES.get(prior, stats.norm.logpdf)(coef / scale) - np.log(scale), axis=1)

    noise = noise or ((0, 0) if gaussian else None)
    found = Integrated(family, X, y, weights=weights, offset=offset, noise=noise, slab=slab)
    return found.models, found.probability[:, None], 0.004


@functools.cache
def survey(families=tuple(FAMILIES)):
    """For each combination: its job or its refusal, and the methods that take it."""
    found = {}
    for case in itertools.product(families, PRIORS, MODEL_PRIORS, OPTIONS):
        try:
            job = job_of("y ~ a * b", **arguments(*case))
        except bvs.InputError as error:
            found[case] = str(error), []
        else:
            found[case] = (
                job,
                [n for n, kind in choice.METHODS.items() if not kind()._objection(job)],
            )
    return found


def accepted(surveyed, enumerating):
    pairs = ((method, *case) for case, (_, able) in surveyed.items() for method in able)
    return [case for case in pairs if (case[0] in ENUMERATING) == enumerating]


def check(method, family, prior, model_prior, option):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bvs.InputWarning)  # that a slab is narrow for these data
        post = bvs.fit("y ~ a * b", method=method, **arguments(family, prior, model_prior, option))
    samples = tuple(map(tuple, post.spread().rows)) if prior == "ExpectedPosterior" else None
    on_data = "plain" if option in ("always", "heredity", "max_size") else option
    models, even, slack = reference(family, prior, on_data, samples)
    mass = even * np.exp([[log_prior(model_prior, option, model)] for model in models])
    truth = np.mean(mass / mass.sum(axis=0), axis=1) @ models
    assert post.converged, (method, family, prior, model_prior, option)
    assert_within_error(post.inclusion, truth, post.inclusion_se, slack)


@pytest.mark.parametrize("family", tiered(FAMILIES, slow=["gaussian", "poisson"]))
def test_each_is_accepted_or_refused_with_what_would_work(family):
    for case, (job, able) in survey((family,)).items():
        if isinstance(job, str):
            assert re.search("for the Gaussian family.*Use|Leave out noise_prior", job), case
            continue
        if able:
            assert choice.choose(None, job).name in able
        for name in [*(choice.METHODS.keys() - able), *[None] * (not able)]:
            with pytest.raises(bvs.InputError) as caught:
                choice.choose(name and choice.METHODS[name](), job)
            advice = str(caught.value).rpartition("Use ")[2]
            assert re.findall(r"method='(\w+)'", advice) == able, case
            assert able or "another prior" in advice


@pytest.mark.parametrize("every", tiered([False, True], slow=[False]))
@pytest.mark.timeout(3000)
def test_each_that_is_enumerated_matches_the_reference(every):
    surveyed = survey() if every else survey(("gaussian",)) | survey(("poisson",))
    cases = accepted(surveyed, enumerating=True)
    assert len(cases) > 300
    for case in cases if every else covering(cases):
        check(*case)


SAMPLED = [
    "informed gaussian BIC Custom heredity",
    "gibbs gaussian TwoNormal SizeWeights always",
    "metropolis gaussian HyperG BetaBinomial noise_prior",
    "mc3 gaussian ExpectedPosterior Bernoulli max_size",
    "oda probit Cauchy BetaBinomial offset",
    "oda gaussian Laplace Custom heredity",
    "jump probit Horseshoe SizeWeights weights",
    "geweke negative_binomial FixedNormal Custom unstandardised",
    "kuo_mallick exponential Normal Bernoulli plain",
]


@pytest.mark.long
@pytest.mark.parametrize("option", ["plain", "always", "heredity", "max_size"])
@pytest.mark.parametrize("model_prior", MODEL_PRIORS)
@pytest.mark.parametrize("prior", ["Cauchy", "Horseshoe"])
def test_heavy_tails_take_every_prior_on_models(prior, model_prior, option):
    check("auto", "gaussian", prior, model_prior, option)


def covering(cases):
    """Some of these, chosen greedily until every level of each factor has come up."""
    unmet, chosen = {level for case in cases for level in enumerate(case)}, []
    while unmet:
        chosen.append(max(cases, key=lambda case: len(unmet.intersection(enumerate(case)))))
        unmet -= set(enumerate(chosen[-1]))
    return chosen


@pytest.mark.long
@pytest.mark.timeout(3000)
@pytest.mark.parametrize("method", [name for name in choice.METHODS if name not in ENUMERATING])
def test_each_sampler_meets_every_level_and_matches_the_reference(method):
    cases = covering([case for case in accepted(survey(), False) if case[0] == method])
    assert len(cases) >= len(OPTIONS) - 2
    for case in cases:
        check(*case)
    jax.clear_caches()


@pytest.mark.slow
def test_a_probability_near_one_has_an_honest_error():
    # It rests on a few visits to the models of the largest size that lack the term.
    case, z = ("gaussian", "BIC", "SizeWeights", "max_size"), []
    truth = bvs.fit("y ~ a * b", method="exact", **arguments(*case)).inclusion["a"]
    for seed in range(60):
        post = bvs.fit("y ~ a * b", method="metropolis", seed=seed, **arguments(*case))
        z.append((post.inclusion["a"] - truth) / post.inclusion_se["a"])
    assert truth > 0.99
    assert np.abs(z).max() < stats.norm.isf(FALSE_ALARM / 120)
    assert 0.4 < np.std(z) < 1.1


def test_every_sampler_has_a_combination_below():
    assert {case.split()[0] for case in SAMPLED} == choice.METHODS.keys() - ENUMERATING


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_each_sampler_matches_the_reference_in_one_combination(case):
    check(*case.split())


if __name__ == "__main__":
    every, missed = accepted(survey(tuple(sys.argv[1:] or FAMILIES)), enumerating=False), []
    for _, alike in itertools.groupby(every, lambda case: case[1:3]):
        for combination in alike:
            print(*combination, flush=True)
            try:
                check(*combination)
            except AssertionError as error:
                missed.append(f"Missed: {combination}\n{error}")
        jax.clear_caches()  # or the compiled code would fill the memory
    sys.exit("\n".join(missed) or None)
