"""How far the answer rests on the prior."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import special

import bvsjax as bvs
from bvsjax import priors
from bvsjax.design import design
from bvsjax.fitting import solving
from bvsjax.model.prior.marginals import marginals
from bvsjax.model.prior.space import resolve_space
from tests.helpers import assert_within_error
from tests.reference.integrated import simulate

OPTIONS = {"always": "d", "adjust": "c", "max_size": 2, "noise_prior": priors.InverseGamma(2, 3)}


@pytest.mark.parametrize("standardize", [True, False])
def test_each_column_is_the_fit_under_that_prior_even_after_saving(table, tmp_path, standardize):
    def fit(**options):
        return bvs.fit("y ~ a * b + d", table, standardize=standardize, **OPTIONS, **options)

    fit(prior=priors.HyperG()).save(tmp_path / "result")
    slabs, sparse = (
        [priors.Normal(3), priors.TwoNormal(1, 50), priors.GPrior()],
        priors.Bernoulli(0.1),
    )
    found = bvs.load(tmp_path / "result").sensitivity([*slabs, sparse])
    assert list(found.columns) == list(map(repr, [*slabs, sparse]))
    truth = [fit(prior=slab) for slab in slabs] + [fit(prior=priors.HyperG(), model_prior=sparse)]
    np.testing.assert_allclose(found.T, [post.inclusion for post in truth], atol=1e-9)


def test_the_standard_few_start_with_the_fits_own_and_can_be_plotted(table):
    post = bvs.fit("y ~ .", data=table, prior=priors.HyperG())
    found = post.sensitivity()
    assert found.shape == (4, 6)
    assert found.iloc[:, 0].equals(post.inclusion)
    ax = post.plot_sensitivity(max_terms=3)
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose([line.get_xdata() for line in ax.lines[:-1]], found.loc[names].T)
    assert (ax.get_title("left"), ax.get_title("right")) == ("3 of 4 terms", "Exact")
    plt.close("all")
    assert list(post.sensitivity({"wide": priors.Normal(0.01)})) == ["wide"]
    with pytest.raises(bvs.InputError, match="priors must hold"):
        post.sensitivity(["GPrior"])


def test_a_refit_warns_of_what_is_new_and_names_its_prior():
    rng, arm = np.random.default_rng(0), np.repeat(["a", "b", "c"], 60)
    table = {"arm": arm, "x": rng.normal(size=180), "y": rng.poisson(np.repeat([0, 2, 3], 60))}
    with pytest.warns(bvs.InputWarning, match="constant"):
        post = bvs.fit("y ~ .", data=table | {"flat": np.ones(180)}, family="poisson")
    with pytest.warns(bvs.InputWarning, match=r"^Under BIC\(\): ") as caught:
        said = post.sensitivity([priors.Normal(1), priors.BIC()]).attrs["warnings"]
    assert said == {repr(priors.Normal(1)): [], "BIC()": [str(w.message) for w in caught]}
    assert "no maximum" in said["BIC()"][0]
    assert "constant" not in str(said)


def test_a_refit_under_another_prior_on_models_checks_the_slab(table):
    with pytest.warns(bvs.InputWarning, match="far too narrow"):
        post = bvs.fit("y ~ .", data=table.assign(y=table.y + 30 * table.a), prior=priors.Normal(9))
    post.warnings.clear()  # as a refit repeats none of the fit's own
    with pytest.warns(bvs.InputWarning, match=r"^Under Bernoulli.*far too narrow"):
        post.sensitivity(priors.Bernoulli(0.2))


def test_a_refit_leaves_out_aliased_columns_as_the_fit_would(table):
    table = table.assign(g=np.resize(list("pqr"), 40), h=np.resize(list("uuvv"), 40))
    table = table[(table.g != "p") | (table.h == "u")]
    with warnings.catch_warnings(action="ignore"):
        post = bvs.fit("y ~ g * h + b + a", data=table, adjust="c")
        truth = bvs.fit("y ~ g * h + b + a", data=table, adjust="c", prior=priors.GPrior())
        found = post.sensitivity(priors.GPrior())
    np.testing.assert_allclose(found["GPrior()"], truth.inclusion, atol=1e-9)
    assert f"Under GPrior(): {truth.warnings[0]}" in found.attrs["warnings"]["GPrior()"]


def test_a_result_that_holds_few_of_its_rows_is_refitted_on_all(monkeypatch):
    X, y, _ = simulate("gamma")
    whole = bvs.fit(X, y, family="gamma", adjust=2, prior=priors.Normal(2))
    monkeypatch.setattr(design, "MOST_KEPT_VALUES", 8)
    monkeypatch.setattr(design, "_KEPT_ROWS", 8)
    post = bvs.fit(X, y, family="gamma", adjust=2)
    found = post.sensitivity({"other": priors.Normal(2)})
    error = np.hypot(whole.inclusion_se, found.attrs["se"]["other"])
    assert_within_error(found["other"], whole.inclusion, error)


def test_refits_inherit_the_limits_of_a_saved_fit(table, tmp_path):
    options = {"max_time": 77, "tolerance": 0.01, "dtype": "float32", "seed": 5}
    bvs.fit("y ~ .", data=table, **options).save(tmp_path / "result")
    post = bvs.load(tmp_path / "result")
    with mock.patch.object(solving, "solve", wraps=solving.solve) as solve:
        post.sensitivity(priors.GPrior())
        post.sensitivity(priors.BIC(), max_time=88)
    first, second = (call.args[1] for call in solve.call_args_list)
    assert {name: getattr(first, name) for name in options} == options
    assert second.max_time == 88


def test_a_checkpoint_that_cannot_be_used_drops_no_column(table, tmp_path):
    bvs.fit("y ~ .", data=table).sensitivity(checkpoint=tmp_path / "kept")
    other = bvs.fit("y ~ a + b", data=table)
    with pytest.raises(bvs.InputError, match="from another run"):
        other.sensitivity(checkpoint=tmp_path / "kept")
    with pytest.raises(bvs.InputError, match="must be a folder"):
        other.sensitivity(checkpoint=next((tmp_path / "kept").iterdir()))


@pytest.mark.long
def test_another_family_is_sampled_again():
    X, y, _ = simulate("poisson")
    found = bvs.fit(X, y, family="poisson", adjust=2).sensitivity()
    truth = bvs.fit(X, y, family="poisson", adjust=2, prior=priors.Normal(10), seed=1)
    error = np.hypot(truth.inclusion_se, found.attrs["se"][name := repr(priors.Normal(10))])
    assert_within_error(found[name], truth.inclusion, error)


def test_a_bayes_factor_does_not_depend_on_the_terms_own_odds(table):
    factors = [
        bvs.fit("y ~ .", data=table, always="c", model_prior=priors.Bernoulli([0.5, chance, 0.5]))
        for chance in (0.5, 0.01)
    ]
    assert factors[0].inclusion_bayes_factor["b"] == pytest.approx(
        factors[1].inclusion_bayes_factor["b"]
    )
    odds = factors[0].inclusion / (1 - factors[0].inclusion)
    np.testing.assert_allclose(factors[0].inclusion_bayes_factor, odds.mask(odds.index == "c"))


PRIORS = [priors.BetaBinomial(2, 3), priors.Bernoulli([0.1, 0.4, 0.9, 0.5, 0.0, 0.3, 0.6])]
PRIORS += [priors.Bernoulli(0.3), priors.Custom(lambda model: 1.0 * model[0] * model.sum())]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
@pytest.mark.parametrize("needs", [(), ((3, 0), (3, 1), (5, 0), (5, 1), (5, 3), (6, 2))])
@pytest.mark.parametrize("max_size", [None, 3])
def test_the_priors_margins_allow_for_every_restriction(prior, needs, max_size):
    space = resolve_space(prior, np.arange(7) == 6, max_size, needs)
    models = np.array(list(itertools.product([False, True], repeat=7)))
    weights, found = special.softmax(space.log_prior(models)), marginals(space)
    np.testing.assert_allclose(found.inclusion, weights @ models, atol=1e-12)
    np.testing.assert_allclose(found.sizes, np.bincount(models.sum(axis=1), weights), atol=1e-12)


def test_the_prior_on_size_respects_every_restriction(table):
    def sizes(formula, **options):
        return marginals(bvs.fit(formula, data=table, **options)._problem.space).sizes

    uneven = priors.Bernoulli([0.2, 0.5, 0.0])
    np.testing.assert_allclose(sizes("y ~ a + b + c", model_prior=uneven), [0.4, 0.5, 0.1, 0])
    even = {"model_prior": priors.Bernoulli(0.5)}
    np.testing.assert_allclose(sizes("y ~ a * b", heredity=True, **even), [0.2, 0.4, 0.2, 0.2])
    np.testing.assert_allclose(
        sizes("y ~ .", always="a", max_size=1, **even), [0, 0.25, 0.75, 0, 0]
    )


def test_the_margins_of_many_main_effects_and_their_pairs_are_close():
    pairs = list(itertools.combinations(range(20), 2))
    needs = tuple((20 + place, parent) for place, pair in enumerate(pairs) for parent in pair)
    space = resolve_space(priors.Bernoulli(0.05), np.zeros(210, bool), None, needs)
    size, odds = np.arange(21), 1 / 19
    weights = special.comb(20, size) * odds**size * (1 + odds) ** special.comb(size, 2)
    assert marginals(space).inclusion[:20] == pytest.approx(
        weights @ size / weights.sum() / 20, abs=0.01
    )
