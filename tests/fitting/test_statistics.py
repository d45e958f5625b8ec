import dataclasses
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import priors
from bvsjax.fitting.options import Options
from tests.helpers import crime, shared_table


def scores(X, y):
    r = np.corrcoef(np.transpose(X), y)[-1, :-1]
    return r * np.sqrt((len(y) - 2) / (1 - r * r))


def region(rows=2000, count=60, seed=0):
    """Blocks of five variants, of which the 8th has an effect."""
    rng = np.random.default_rng(seed)
    X = np.repeat(rng.normal(size=(rows, count // 5)), 5, axis=1) + 0.3 * rng.normal(
        size=(rows, count)
    )
    X[:, ::3] *= -1
    return X, 0.2 * X[:, 7] + rng.normal(size=rows)


def test_the_shared_options_have_the_defaults_of_fit():
    stated = inspect.signature(bvs.fit).parameters
    assert all(field.default == stated[field.name].default for field in dataclasses.fields(Options))


@pytest.mark.parametrize(
    "prior", [priors.Normal(2), priors.ZellnerSiow(), priors.TwoNormal(0.01, 9)]
)
def test_statistics_give_the_fit_of_their_rows(prior, tmp_path):
    X = (table := pd.DataFrame(crime())).drop(columns="y").iloc[:, :9]
    options = {"prior": prior, "model_prior": priors.Bernoulli(np.linspace(0.1, 0.6, 9))}
    truth, products = bvs.fit(X, table.y, **options), table.cov() * 46
    gram = bvs.fit_gram(
        products.loc[X.columns, X.columns], products.y[X.columns], products.y["y"], 47, **options
    )
    summary = bvs.fit_summary(scores(X, table.y), X.corr(), 47, **options)
    summary.save(tmp_path / "saved")
    for post in (gram, summary, bvs.load(tmp_path / "saved")):
        pd.testing.assert_series_equal(post.inclusion, truth.inclusion, atol=1e-9, rtol=0)
        assert post.log_evidence == pytest.approx(truth.log_evidence)
    np.testing.assert_allclose(gram.coef["mean"][1:], truth.coef["mean"][1:], rtol=1e-7)
    other = [priors.Normal(0.1), priors.Bernoulli(0.2)]
    np.testing.assert_allclose(summary.sensitivity(other), truth.sensitivity(other), atol=1e-8)


def test_what_needs_the_rows_is_refused_by_name():
    post = bvs.fit_summary([4.0, 1], np.eye(2), 100)
    for name, arguments in {"predict": [[1, 2]], "leave_one_out": [], "plot_residuals": []}.items():
        with pytest.raises(bvs.InputError, match=f"{name} needs the rows"):
            getattr(post, name)(*arguments)
    for options in ({"family": "logistic"}, {"adjust": "x0"}, {"missing": "impute"}):
        with pytest.raises(bvs.InputError, match=f"{next(iter(options))}=.* needs the rows"):
            bvs.fit_summary([4.0, 1], np.eye(2), 100, **options)
    with pytest.raises(bvs.InputError, match="No rows have these"):
        bvs.fit_gram(np.eye(2), [0.9, 0.9], 1, 100)


def test_an_unknown_option_is_pointed_only_to_those_that_the_call_takes():
    with pytest.raises(bvs.InputError, match="Did you mean 'in_sample'"):
        bvs.fit_summary([4.0, 1], np.eye(2), 100, insample=True)
    for name in ("dat", "weight"):
        with pytest.raises(bvs.InputError, match="Unknown option") as caught:
            bvs.fit_gram(np.eye(2), [0.1, 0.1], 1, 100, **{name: 1})
        assert not re.search("'data'|'weights'", str(caught.value))


def test_a_flipped_allele_is_found_and_warned_of():
    X, y = region()
    z, ld = scores(X, y), np.corrcoef(X.T)
    assert not (clean := bvs.check_ld(z, ld, 2000))["suspect"].any()
    assert clean.attrs == {"mismatch": 0, "warnings": []}
    z[8] *= -1
    assert np.flatnonzero(bvs.check_ld(z, ld, 2000)["suspect"]).tolist() == [8]
    with pytest.warns(bvs.InputWarning) as caught:
        post = bvs.fit_summary(z[:15], ld[:15, :15], 2000)
    assert "'x8' have the opposite sign" in str(caught[0].message)
    assert np.isfinite(post.coef).all(axis=None)


def test_faults_of_the_matrix_are_named():
    X, y = region()
    z, ld = pd.Series(scores(X, y)).add_prefix("v"), pd.DataFrame(X).add_prefix("v").corr()
    faulty = {"r squared": ld**2, "not symmetric": np.tril(ld), "wrong size": ld.iloc[1:, 1:]}
    for message, matrix in (faulty | {"another order": ld.iloc[::-1, ::-1]}).items():
        with pytest.raises(bvs.InputError, match=message):
            bvs.check_ld(z, matrix, 2000)
    shuffled = np.random.default_rng(0).permutation(z)
    assert "another order" in bvs.check_ld(shuffled, ld.to_numpy(), 2000).attrs["warnings"][-1]


@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_singular_and_slightly_indefinite_matrices_work():
    X, y = region(count=10)
    X = X[:, [*range(10), 7, 7]]
    z, ld = scores(X, y), np.corrcoef(X.T)
    truth = bvs.fit_summary(z, ld, 2000)
    assert not truth.warnings
    assert np.ptp(truth.inclusion.iloc[[7, 10, 11]]) < 1e-12
    ld[7, 10] = ld[10, 7] = 0.99
    assert np.linalg.eigvalsh(ld)[0] < -1e-3
    assert {*bvs.fit_summary(z, ld, 2000).credible_sets().terms[0]} >= {"x7", "x10", "x11"}


@pytest.mark.slow
def test_the_three_effects_of_n3_fall_in_three_sets():
    y = (X := shared_table("n3.csv.gz")).pop("y")
    post = bvs.fit_summary(pd.Series(scores(X, y), X.columns), X.corr(), len(y))
    sets = post.credible_sets()["terms"]
    assert sorted(len({*terms} & {"X403", "X653", "X773"}) for terms in sets) == [1, 1, 1]
    assert (post.converged, post.warnings) == (True, [])
