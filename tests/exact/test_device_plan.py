"""The enumeration in an accelerator's layout, run on the CPU against brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.exact import device_plan, split
from bvsjax.exact.ranges import Ranges, unrank
from bvsjax.runtime import hosts
from tests.exact.test_brute_force import SLABS, check
from tests.exact.test_streaming import OPTIONS, regression, short_lists  # noqa: F401
from tests.helpers import FALSE_ALARM
from tests.reference.brute import Brute, assert_exact

pytestmark = pytest.mark.usefixtures("compiled", "accelerator")


@pytest.fixture
def visited(monkeypatch):
    """The heads of each block that reached the device."""
    counts, run = [], device_plan.Reducer.__call__

    def counting(reducer, heads, count, *rest):
        counts.append(count)
        return run(reducer, heads, count, *rest)

    monkeypatch.setattr(device_plan.Reducer, "__call__", counting)
    return counts


@pytest.mark.filterwarnings("ignore:The (prior|columns of):bvsjax.InputWarning")
@pytest.mark.parametrize(
    ("tail", "prior", "kind", "always", "heredity", "max_size"),
    [
        (0, SLABS[1], "bernoulli", ["c"], False, 3),
        pytest.param(1, SLABS[5], "beta", [], True, None, marks=pytest.mark.slow),
        pytest.param(2, SLABS[4], "sizes", ["f"], False, None, marks=pytest.mark.long),
        pytest.param(1, SLABS[0], "custom", [], False, 4, marks=pytest.mark.long),
        pytest.param(6, SLABS[6], "beta", [], False, 2, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_every_kind_of_prior(monkeypatch, visited, tail, prior, kind, always, heredity, max_size):
    monkeypatch.setattr(split, "_TAIL_LENGTHS", (tail,))
    check(1, 30, prior, kind, always, heredity, max_size, True, True, True)
    assert visited


def test_sums_lists_and_draws_over_several_blocks(visited):
    X, y = regression(0.15)
    post, brute = bvs.fit(X, y, **OPTIONS), Brute(X, y, priors.GPrior())
    assert visited == [32] * 4
    assert_exact(post, brute)
    drawn = post.sample(count := post.diagnostics.num_draws).included.to_numpy()
    observed = np.bincount(drawn @ 2 ** np.arange(10)[::-1], minlength=1024)
    bins = np.where(brute.probability * count < 10, 1024, np.arange(1024))
    observed, expected = np.bincount(bins, observed), np.bincount(bins, brute.probability * count)
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > FALSE_ALARM


def test_a_singular_model_is_named_and_spoils_no_other():
    X, y = regression(0.15)
    X[:, 9] = X[:, 1] - X[:, 4]
    with pytest.warns(bvs.InputWarning, match="'x1', 'x4', 'x9' are linearly dependent"):
        assert_exact(bvs.fit(X, y, **OPTIONS), Brute(X, y, priors.GPrior()))


@pytest.mark.parametrize(("made", "resumed"), [(True, False), (False, True)])
def test_a_checkpoint_keeps_its_blocks_on_other_hardware(monkeypatch, tmp_path, made, resumed):
    (X, y), options = regression(0.15), OPTIONS | {"checkpoint": tmp_path / "run"}
    monkeypatch.setattr(hosts, "is_cpu", lambda _: made)
    with pytest.warns(bvs.ConvergenceWarning, match="cut short"):
        assert bvs.fit(X, y, max_time=1e-9, **options).diagnostics.num_models < 1024
    monkeypatch.setattr(hosts, "is_cpu", lambda _: resumed)
    assert_exact(bvs.fit(X, y, **options), Brute(X, y, priors.GPrior()))


@pytest.mark.slow
@pytest.mark.usefixtures("short_lists")
def test_ranges_that_lack_a_strong_term_are_skipped(visited):
    X, y = regression(3)
    post = bvs.fit(X, y, **OPTIONS)
    assert sum(visited) == 32
    assert_exact(post, Brute(X, y, priors.GPrior()))


@pytest.mark.long
def test_float32():
    X, y = regression(0.3)
    assert_exact(bvs.fit(X, y, dtype="float32", **OPTIONS), Brute(X, y, priors.GPrior()), 1e-4)


@given(st.integers(0, 9), st.integers(0, 9), st.integers(1, 70))
def test_ranges_hold_each_set_once_and_know_their_mass(count, most, longest):
    most, odds, listed = min(most, count), np.cos(np.arange(count)), []
    ranges = Ranges(odds, most, longest)
    for span in ranges:
        number, log_mass = ranges.by_size(span)
        assert number.sum() <= longest
        rows = unrank(ranges.table(span), np.arange(number.sum())).T.tolist()
        sets = [tuple(item for item in row if item < count) for row in rows]
        for size in range(most + 1):
            logs = [odds[list(chosen)].sum() for chosen in sets if len(chosen) == size]
            assert number[size] == len(logs)
            assert log_mass[size] == pytest.approx(special.logsumexp([-np.inf, *logs]))
        listed += sets
    truth = (itertools.combinations(range(count), size) for size in range(most + 1))
    assert sorted(listed) == sorted(itertools.chain(*truth))
