import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import priors
from tests import helpers
from tests.reference.brute import Brute

SMALL = bvs.Screen(window=10)


def screen(*arguments, method=SMALL, **options):
    with pytest.warns(bvs.ConvergenceWarning, match="approximate: screening left out"):
        return bvs.fit(*arguments, method=method, prior=priors.GPrior(), **options)


def test_screening_finds_planted_terms_and_is_exact_given_its_choice():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 250))
    # The last of these is uncorrelated with the response, and matters only beside the first.
    X[:, 16] += 1.5 * X[:, 200]
    y = X[:, [16, 28, 40, 200]] @ [2, -3, 1.5, -3] + rng.normal(size=100)
    post = screen(X, y, model_prior=priors.Bernoulli(0.01))
    assert post.median_model == ("x16", "x28", "x40", "x200")
    assert (post.method, post.converged, post.log_evidence) == ("screen", False, None)
    assert "APPROXIMATE" in post.summary()

    kept = post.inclusion.to_numpy() > 0
    brute = Brute(X[:, kept], y, priors.GPrior(), lambda m: m.sum() * np.log(1 / 99))
    assert kept.sum() == 10
    np.testing.assert_allclose(post.inclusion[kept], brute.inclusion, atol=1e-9)
    assert 0 < post.inclusion_se[~kept].max() < 0.1
    assert 0 < post.unsampled_mass < 0.9


def test_screening_comes_near_the_exact_answer_and_says_how_near():
    table = helpers.crime()
    exact = bvs.fit("y ~ .", data=table, prior=priors.GPrior(), model_prior=priors.Bernoulli(0.2))
    post = screen("y ~ .", data=table, model_prior=priors.Bernoulli(0.2))
    assert post.median_model == exact.median_model
    assert np.abs(post.inclusion - exact.inclusion).max() < min(post.inclusion_se.max(), 0.1)
    outside = exact.any_included(post.inclusion.index[post.inclusion == 0])
    assert 0.5 < post.unsampled_mass / outside < 2


def test_screening_keeps_to_heredity_always_and_max_size():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(150, 8)), columns=list("abcdefgh"))
    table["y"] = table.g * table.h + table.b + rng.normal(size=150)
    formula = "y ~ (a + b + c + d + e + f + g + h)**2"
    post = screen(formula, data=table, heredity=True, always="a", max_size=4)
    assert post.median_model == ("a", "b", "g", "h", "g:h")
    assert post.size_distribution[6:].sum() == 0


def test_a_problem_that_fits_one_window_is_exact(table):
    post = bvs.fit("y ~ .", data=table, method="screen")
    assert post.converged
    assert post.inclusion.equals(bvs.fit("y ~ .", data=table, method="exact").inclusion)


def test_a_screening_out_of_time_still_has_a_result():
    with pytest.warns(bvs.ConvergenceWarning, match="cut short by max_time"):
        post = bvs.fit("y ~ .", data=helpers.crime(), method=bvs.Screen(window=6), max_time=1e-9)
    assert post.diagnostics.cut_short
    assert post.inclusion.max() > 0.5


@pytest.mark.parametrize("options", [{"window": 1}, {"window": 40}, {"keep": 20}, {"keep": 0.5}])
def test_bad_options_are_named(options):
    with pytest.raises(bvs.InputError, match=next(iter(options))):
        bvs.Screen(**options)
