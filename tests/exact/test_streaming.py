"""What only a large enumeration meets: bounded lists, skipped subtrees, devices and halts."""

import itertools
import json
import signal
import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.exact import engines, plan, split, tally, tree
from bvsjax.exact.subsets import Subsets
from bvsjax.methods import enumerating
from tests.helpers import FALSE_ALARM, run_python
from tests.reference.brute import Brute, assert_exact, names

OPTIONS = {"prior": priors.GPrior(), "model_prior": priors.Bernoulli(0.5), "method": "exact"}


def regression(strength, columns=10):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, columns)) + 0.5 * rng.normal(size=(200, 1))
    return X, strength * X[:, [7, 2, 5]] @ [1, -1, 0.5] + rng.normal(size=200)


@pytest.fixture
def short_lists(monkeypatch):
    monkeypatch.setattr(split, "_TAIL_LENGTHS", (3,))
    monkeypatch.setattr(plan, "MOST_VALUES", 256)
    monkeypatch.setattr(tally, "_LEAST_LISTED", 4)
    monkeypatch.setattr(enumerating, "num_draws", lambda _: 64)


@pytest.mark.parametrize("strength", [0.1, 3])
def test_questions_beyond_the_kept_list_are_still_exact(short_lists, strength):
    X, y = regression(strength)
    post, brute = bvs.fit(X, y, **OPTIONS), Brute(X, y, priors.GPrior())
    assert_exact(post, brute)
    truth = brute.probability @ brute.models[:, [0, 1, 9]].any(axis=1)
    assert post.any_included([0, 1, 9]) == pytest.approx(truth, abs=1e-12)
    worst = np.argmin(brute.probability)
    probability = post.model_probability(np.flatnonzero(brute.models[worst]))
    assert probability == pytest.approx(brute.probability[worst], rel=1e-8, abs=0)
    window = brute.models[brute.probability * 1e4 >= brute.probability.max()]
    assert sorted(post.occams_window(1e4)["terms"]) == sorted(names(post, window))


def test_subtrees_that_lack_a_strong_term_are_skipped(short_lists, monkeypatch):
    visited, run = [], engines.HostEngine.__call__

    def counting(engine, roots):
        visited.append(len(roots.score))
        return run(engine, roots)

    monkeypatch.setattr(engines.HostEngine, "__call__", counting)
    bvs.fit(*regression(0), **OPTIONS)
    assert sum(visited) == 128
    visited.clear()
    bvs.fit(*regression(3), **OPTIONS)
    assert sum(visited) < 128 / 4


class CompilingError(Exception):
    pass


def program_for(monkeypatch, X, y, **options):
    """The types of the program that a fit would compile, or None if it finishes without one."""

    def refuse(about, *_):
        raise CompilingError(jax.tree.map(jax.typeof, about[1]))

    monkeypatch.setattr(engines, "kept", refuse)
    try:
        bvs.fit(X, y, **OPTIONS | options)
    except CompilingError as error:
        return error.args[0]
    return None


def test_nothing_is_compiled_where_most_subtrees_will_be_skipped(short_lists, monkeypatch):
    # As if compiling paid for itself after half of the 128 subtrees.
    saved = split._HOST_VALUE / split._HOST_SPEEDUP - split._DEVICE_VALUE
    monkeypatch.setattr(split, "_COMPILE", 64 * tree.values_a_head((1, 1, 1)) * saved)
    assert program_for(monkeypatch, *regression(0))
    assert not program_for(monkeypatch, *regression(3))


@pytest.mark.parametrize("prior", [priors.Normal(), priors.HyperG()], ids=repr)
def test_a_refit_with_fewer_rows_or_columns_has_the_same_program(compiled, monkeypatch, prior):
    X, y = regression(0)
    whole = program_for(monkeypatch, X, y, prior=prior)
    assert whole
    assert program_for(monkeypatch, X[3:], y[3:], prior=prior) == whole
    assert program_for(monkeypatch, X[:, 1:], y, prior=prior) == whole


@pytest.mark.parametrize("prior", [priors.Normal(), priors.BIC(), priors.HyperG()], ids=repr)
def test_the_host_gives_what_the_tree_does_over_several_groups(monkeypatch, prior):
    monkeypatch.setattr(split, "_TAIL_LENGTHS", (3,))
    monkeypatch.setattr(engines, "_HOST_LEAVES", 16)
    conjugate = Conjugate(bvs.fit(*regression(0.2, 8), prior=prior, method="exact")._problem)
    work = plan.HostPlan(conjugate, num_draws=1)
    heads = max(work.blocks(), key=len)[:7]
    fits = conjugate.fit(conjugate.columns_of(heads), work.columns)
    roots = tree.Roots(fits.matrix, fits.score, fits.size, work.prior.table(heads))
    leaves, weights = engines.HostEngine(work.tail, np.dtype(float))(roots)
    truth, _ = tree.grow(work.tail, engines._pad(roots, 1))
    assert leaves.mass.shape == (4, 2)
    assert weights.sum() == pytest.approx(truth.mass.sum(), rel=1e-12)
    pairs = zip((leaves.mass, *leaves.moments), (truth.mass, *truth.moments), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(
            tree.ungrouped(leaves, found, 8), expected, rtol=1e-10, atol=1e-15
        )


@pytest.mark.parametrize("engine", ["host", "device"])
def test_the_draws_are_independent_draws_from_the_posterior(request, monkeypatch, engine):
    request.getfixturevalue("compiled")
    if engine == "host":
        monkeypatch.setattr(split, "_HOST_VALUE", 0)
    X, y = regression(0.15, columns=8)
    post, brute = bvs.fit(X, y, **OPTIONS), Brute(X, y, priors.GPrior())
    drawn = post.sample(count := post.diagnostics.num_draws).included.to_numpy()
    observed = np.bincount(drawn @ 2 ** np.arange(8)[::-1], minlength=256)
    bins = np.where(brute.probability * count < 10, 256, np.arange(256))
    observed, expected = np.bincount(bins, observed), np.bincount(bins, brute.probability * count)
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > FALSE_ALARM
    assert not np.array_equal(drawn, bvs.fit(X, y, seed=1, **OPTIONS).sample(count).included)


def test_float32_on_a_device(compiled):
    X, y = regression(0.3)
    post = bvs.fit(X, y, dtype="float32", **OPTIONS)
    assert post.diagnostics.dtype == "float32"
    assert_exact(post, Brute(X, y, priors.GPrior()), tolerance=1e-4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("prior", [priors.Normal(), priors.HyperG()], ids=repr)
def test_the_tree_lowers_for_accelerators(compiled, monkeypatch, platform, prior):
    class LoweredError(Exception):
        pass

    def lower(*arguments):
        traced = engines.grow_groups.trace(*arguments)
        raise LoweredError(traced.lower(lowering_platforms=(platform,)).as_text())

    monkeypatch.setattr(engines, "_on_cpu", types.SimpleNamespace(lower=lower))
    if jax.default_backend() != "cpu":
        pytest.skip("the other tests run the tree on this accelerator")
    with pytest.raises(LoweredError) as caught:
        bvs.fit(*regression(1), prior=prior, dtype="float32")
    text = str(caught.value)
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "dot_general", "f64"))


PROGRAM = """
import json, jax, bvsjax as bvs
from bvsjax.exact import engines, plan, split
from tests.exact.test_streaming import OPTIONS, regression
split._TAIL_LENGTHS, split._HOST_VALUE, plan.MOST_VALUES, plan._DEVICE_GROUPS = (3,), 1e9, 256, 2
used, kept = set(), engines.kept
def noting(*given):
    made = kept(*given)
    def run(*arguments):
        result = made["run"](*arguments)
        used.update(result[1].devices())
        return result
    return made | {"run": run}
engines.kept = noting
results = []
for devices in (1, 3):
    post = bvs.fit(*regression(0.2), devices=devices, **OPTIONS)
    results.append([len(used), *post.inclusion, *post.coef.to_numpy().ravel()])
print(json.dumps(results))
"""


def test_every_device_takes_part_and_changes_only_rounding():
    output = run_python("-c", PROGRAM, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    one, three = json.loads(output)
    assert (one[0], three[0]) == (1, 3)
    np.testing.assert_allclose(three[1:], one[1:], rtol=1e-10)


def test_the_bar_counts_models_and_shows_the_time_left(capsys):
    bvs.fit(*regression(0.2), progress=True, **OPTIONS)
    assert "Enumerating:   0%" in (shown := capsys.readouterr().err)
    assert "/1.02k models [00:00<" in shown


def test_an_enumeration_out_of_time_is_marked(short_lists):
    with pytest.warns(bvs.ConvergenceWarning, match="cut short by max_time"):
        post = bvs.fit(*regression(0.2), max_time=1e-9, **OPTIONS)
    assert post.diagnostics.cut_short
    assert post.log_evidence is None
    assert 0 < post.diagnostics.num_models < 1024
    assert "APPROXIMATE" in post.summary()


def test_ctrl_c_returns_what_there_is(short_lists):
    calls = itertools.count()

    def log_prob(model):
        if isinstance(model, jax.Array):
            raise TypeError("not for tracing")
        if next(calls) == 50:
            signal.raise_signal(signal.SIGINT)
        return 0.0

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(bvs.ConvergenceWarning, match="cut short by Ctrl-C"):
            post = bvs.fit(*regression(0.2, 16), model_prior=priors.Custom(log_prob))
    finally:
        signal.signal(signal.SIGINT, before)
    assert post.diagnostics.stopped_by == "interrupt"


@given(
    st.integers(0, 9), st.integers(0, 9), st.sets(st.tuples(*[st.integers(0, 8)] * 2), max_size=6)
)
def test_subsets_are_listed_once_each_and_counted(count, most, links):
    needs = tuple((child, parent) for child, parent in links if parent < child < count)
    truth = [
        chosen
        for size in range(min(most, count) + 1)
        for chosen in itertools.combinations(range(count), size)
        if all(parent in chosen for child, parent in needs if child in chosen)
    ]
    subsets = Subsets(count, most, needs)
    assert sorted(tuple(row) for batch in subsets for row in batch.tolist()) == sorted(truth)
    assert subsets.total() == (len(truth), True)
