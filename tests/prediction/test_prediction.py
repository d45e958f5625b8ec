import itertools

import numpy as np
import pytest

import bvsjax as bvs
from tests import helpers
from tests.helpers import assert_within_error, split
from tests.reference.brute import under_normal

# A quantile's level is as uncertain as a proportion of this many independent draws.
EFFECTIVE_DRAWS = 10_000


def level_error(level):
    return np.sqrt(level * (1 - level) / EFFECTIVE_DRAWS)


@pytest.fixture(
    scope="module", params=itertools.product(["oda", "exact"], ["plain", "weighted"]), ids=str
)
def case(request):
    """A fit, its exact posterior, and new rows with their weights and offsets."""
    table, new = helpers.small_table(), helpers.small_table(6, seed=5).assign(w=1.0, o=0.0)
    X, y = split(table)
    options = {"method": request.param[0], "tolerance": 0.002}
    if request.param[1] == "plain":
        return bvs.fit("y ~ .", data=table, **options), under_normal(X, y), new
    weights, offset = np.linspace(0.2, 9, len(y)), np.cos(np.arange(len(y)))
    table = table.assign(w=weights, o=offset, y=y + offset)
    post = bvs.fit("y ~ .", data=table, weights="w", offset="o", **options)
    return (
        post,
        under_normal(X, y, weights=weights),
        new.assign(w=np.arange(1.0, 7), o=np.arange(6.0) / 5),
    )


def test_predictions_are_the_averaged_mean(case):
    post, exact, new = case
    X = new[list("abcd")].to_numpy()
    se = np.abs(X - exact.centre) @ post.diagnostics.by_column["se"]
    assert_within_error(post.predict(new), exact.coef_mean[0] + X @ exact.coef_mean[1:] + new.o, se)
    from_coef = post.coef["mean"].iloc[0] + X @ post.coef["mean"].iloc[1:] + new.o
    np.testing.assert_allclose(post.predict(new), from_coef, rtol=1e-10)


@pytest.mark.parametrize("kind", ["observation", "mean"])
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_intervals_have_their_level(case, kind, level):
    post, exact, new = case
    interval = post.predict_interval(new, level, kind)
    np.testing.assert_allclose(interval["mean"], post.predict(new))
    tails = np.array([1 - level, 1 + level]) / 2
    for label, row in new.iterrows():
        parts = exact.line(row[list("abcd")], row.w if kind == "observation" else np.inf)
        ends = interval.loc[label, ["lower", "upper"]] - row.o
        assert_within_error([parts.cdf(x) for x in ends], tails, level_error(tails))


def test_coefficient_intervals_have_their_level(case):
    post, exact, _ = case
    for table, tail in [(post.coef, 0.025), (post.coef_interval(0.8), 0.1)]:
        for column, (_, row) in enumerate(table.iterrows()):
            for value, level in [(row.lower, tail), (row.upper, 1 - tail)]:
                nearest = np.clip(level, *exact.coefficient(column).limits(value))
                assert_within_error(nearest, level, level_error(level))


def test_the_log_score_sums_the_predictive_log_density(case):
    post, exact, new = case
    densities = [
        exact.line(row[list("abcd")], row.w).pdf(row.y - row.o) for _, row in new.iterrows()
    ]
    assert post.log_score(new) == pytest.approx(np.log(densities).sum(), abs=0.05)
    assert post.log_score(new.drop(columns="y"), new.y) == post.log_score(new)


def test_joint_draws(case):
    post, exact, _ = case
    draws = post.sample(20_000, seed=1)
    assert ((draws.coef.iloc[:, 1:] != 0) == draws.included).all(axis=None)
    assert_within_error(
        draws.coef.mean(), exact.coef_mean, exact.coef_sd / np.sqrt(EFFECTIVE_DRAWS)
    )
    assert np.mean(draws.sigma**2) == pytest.approx(exact.noise_variance, rel=0.01)
    assert draws.sigma.equals(post.sample(20_000, seed=1).sigma)
    assert len(post.sample(100_000).coef) == 100_000


def test_one_new_row_in_any_form(post, table):
    row, expected = table.iloc[[7]], post.predict_interval(table).iloc[7]
    values = row[list("abcd")].to_numpy()
    for new in (
        row,
        row.iloc[:, ::-1],
        row.iloc[0],
        row.iloc[0].to_dict(),
        values,
        values[0].tolist(),
    ):
        np.testing.assert_allclose(post.predict_interval(new), [expected])
    assert post.predict(table.iloc[:0]).shape == (0,)
    assert post.predict_interval(table.iloc[:0]).shape == (0, 3)


def test_a_missing_value_spoils_only_its_own_row_and_is_announced(post, table):
    holed = table.iloc[:3].assign(a=[1, np.nan, 2])
    with pytest.warns(bvs.InputWarning, match="1 new row: 1"):
        interval = post.predict_interval(holed)
    assert interval.isna().all(axis=1).tolist() == [False, True, False]
    with pytest.warns(bvs.InputWarning, match="left out of the score"):
        assert post.log_score(holed) == post.log_score(holed.dropna())


def test_transforms_and_levels_are_those_of_the_fit():
    table = helpers.factor_table()
    post = bvs.fit("y ~ scale(x) + group + np.exp(z)", data=table)
    np.testing.assert_allclose(post.predict(table.iloc[[2]]), post.predict(table)[[2]])
    with pytest.raises(bvs.InputError, match="'group' has the level 'odd' in row 0"):
        post.predict(table.assign(group="odd"))


def test_an_offset_or_weights_given_as_arrays_must_be_given_again(table):
    X, y = split(table)
    post = bvs.fit(X, y + X[:, 3], offset=X[:, 3], weights=np.full(len(y), 2.0))
    np.testing.assert_allclose(post.predict(X, offset=2) - post.predict(X, offset=0 * y), 2)
    with pytest.raises(bvs.InputError, match="pass offset="):
        post.predict(X)
    with pytest.raises(bvs.InputError, match="pass weights="):
        post.predict_interval(X, offset=0)
    with pytest.raises(bvs.InputError, match="weights must be positive"):
        post.predict_interval(X, offset=0, weights=0)
    with pytest.raises(bvs.InputError, match="pass y="):
        post.log_score(X, offset=0, weights=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post, t: post.predict(t.drop(columns="c")), "column 'c'"),
        (lambda post, t: post.predict(t.to_numpy()), "5 columns, but the fit used 4"),
        (lambda post, t: post.predict(t.assign(b=np.inf)), "'b' is infinite in row 0"),
        (lambda post, t: post.predict(t.assign(b="many")), "'b' must hold numbers"),
        (lambda post, t: post.predict(t, "best"), "Unknown estimator"),
        (lambda post, t: post.predict_interval(t, level=95), "level must be above 0 and below 1"),
        (lambda post, t: post.predict_interval(t, kind="means"), "Did you mean 'mean'"),
        (lambda post, t: post.log_score(t.drop(columns="y")), "column 'y'"),
    ],
)
def test_bad_new_data_is_named(post, table, call, message):
    with pytest.raises(bvs.InputError, match=message):
        call(post, table)
