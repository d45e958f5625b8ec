import re
import signal
import threading
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bvsjax as bvs
from bvsjax.numerics import workers
from bvsjax.runtime import watch
from bvsjax.runtime.chains import block, ensemble, policy, runner
from bvsjax.runtime.chains.policy import Settings
from tests.helpers import FALSE_ALARM, assert_within_error
from tests.runtime.toys import Flip, Lagging

QUICK = Flip(0.1, 0.3)


def run(kernel, seed=0, **options):
    return bvs.run_chains(jax.random.key(seed), kernel, **options)


def test_sampling_stops_at_the_tolerance():
    coarse, fine = run(QUICK, tolerance=0.004), run(QUICK, tolerance=0.001)
    assert (fine.converged, fine.stopped_by) == (True, "tolerance")
    assert 0.0007 < fine.inclusion_se.max() <= 0.001
    assert fine.num_samples > 8 * coarse.num_samples
    assert_within_error(fine.inclusion, 0.25, fine.inclusion_se)


def test_errors_and_effective_size_match_the_theory_of_a_two_state_chain():
    result = run(QUICK, num_chains=4096, num_warmup=100, num_samples=1001)
    assert (result.num_chains, result.num_warmup, result.num_samples) == (4096, 100, 1001)
    ess = 4096 * 1001 * 0.4 / (2 - 0.4)
    np.testing.assert_allclose(result._assessment.inclusion.ess, ess, rtol=0.1)
    np.testing.assert_allclose(result.inclusion_se, np.sqrt(0.25 * 0.75 / ess), rtol=0.05)


def test_weights_enter_estimates_and_errors():
    runs = [run(Flip(0.1, 0.3, boost=6.0), seed, num_samples=400) for seed in range(60)]
    z = np.array([(each.inclusion - [2 / 3, 0.25]) / each.inclusion_se for each in runs])
    assert stats.kstest(z.ravel(), stats.t(127).cdf).pvalue > FALSE_ALARM
    assert set(np.unique(runs[0].draws["weight"])) == {1, 6}


@pytest.mark.parametrize("num_chains", [1, 3, 37, 131, pytest.param(7, marks=pytest.mark.long)])
def test_any_number_of_chains(num_chains):
    result = run(QUICK, num_chains=num_chains)
    assert result.state.included.shape == (num_chains, 2)
    assert result.draws["included"].shape[1:] == (num_chains, 2)
    assert result.stopped_by == "tolerance"
    assert_within_error(result.inclusion, 0.25, result.inclusion_se)
    assert result.problems == ("fewer than 4 chains cannot show convergence",) * (num_chains < 4)


def test_one_step_of_one_chain_has_no_nan():
    result = run(QUICK, num_chains=1, num_warmup=0, num_samples=1)
    assert np.isfinite([result.inclusion, result.inclusion_se]).all()
    assert not result.converged


def test_one_seed_gives_one_result_whatever_the_layout(monkeypatch):
    first = run(QUICK, num_warmup=10, num_samples=700)
    assert np.any(run(QUICK, 1, num_warmup=10, num_samples=700).inclusion != first.inclusion)
    monkeypatch.setattr(workers, "cores", lambda: 3)
    monkeypatch.setattr(runner, "_BLOCK_SECONDS", 0.01)
    second = run(QUICK, num_warmup=10, num_samples=700)
    np.testing.assert_array_equal(second.inclusion, first.inclusion)
    np.testing.assert_array_equal(second.draws["included"], first.draws["included"])


def test_the_sample_of_draws_is_bounded():
    sizes = [len(run(QUICK, num_samples=steps).draws["weight"]) for steps in (5, 500, 5000)]
    assert sizes == [5, 257, 257]


@given(slots=st.integers(0, 20).map(lambda k: 2 * k + 1), steps=st.integers(1, 3000))
def test_kept_draws_span_the_run_evenly(slots, steps):
    held = {slot: draw for draw, slot in enumerate(ensemble.keeping_slots(0, steps, slots), 1)}
    held.pop(block.DISCARD, None)
    assert len(held) == min(slots, steps)
    gaps = np.diff([0, *sorted(held.values())])
    assert gaps.max() <= 2 * gaps.min()
    assert steps - gaps.sum() < 2 * gaps.max()


def test_many_short_chains_converge_after_enough_warm_up():
    assert run(QUICK, num_chains=4096, num_warmup=200, num_samples=10).converged


def test_many_short_chains_do_not_hide_warm_up_bias():
    result = run(Flip(0.002, 0.006), num_chains=4096, num_warmup=50, num_samples=50, tolerance=0.1)
    assert abs(result.inclusion - 0.25).max() > 0.1
    assert any("R-hat" in problem for problem in result.problems)
    assert "the chains still depend on where they started" in result.problems


def test_a_bias_that_every_start_shares_shows_as_drift():
    kernel = Flip(1e-4, 1e-4, start=0.0)
    result = run(kernel, num_chains=4096, num_warmup=2000, num_samples=200, tolerance=0.008)
    assert result.inclusion_se.max() < 0.008
    assert result.problems == (
        "the estimates drift between the first and second halves of the run",
    )


def test_chains_that_have_hardly_moved_are_too_short():
    result = run(Flip(2e-6, 0.0, start=0.0), num_chains=4096, num_warmup=500, num_samples=500)
    assert result.problems == ("the chains are too short for the rate at which they move",)


@pytest.mark.slow
def test_stationary_runs_are_rarely_failed():
    failures = sum(not run(QUICK, seed, num_samples=1000).converged for seed in range(200))
    assert stats.binom.sf(failures - 1, 200, 0.002) > FALSE_ALARM


def test_stuck_chains_end_at_the_step_cap(monkeypatch):
    monkeypatch.setattr(policy, "_CAP_SECONDS", 2.0)
    result = run(Flip(0.0, 0.0), num_chains=128)
    assert (result.converged, result.stopped_by) == (False, "step_cap")
    assert result.inclusion_se.min() > 0.08  # from 16 starts, not 128 chains


def test_a_run_left_to_itself_has_no_step_cap(monkeypatch, clock):
    monkeypatch.setattr(policy, "_CAP_SECONDS", 1e-3)
    clock(5)
    assert run(Flip(0.0, 0.0)).stopped_by == "max_time"


def test_max_time_ends_a_run():
    result = run(QUICK, tolerance=1e-9, max_time=0.5)
    assert (result.converged, result.stopped_by) == (False, "max_time")
    assert np.isfinite(result.inclusion).all()


def press_ctrl_c(monkeypatch, after_blocks, times=1):
    blocks = iter(range(1, 10**6))

    def advance(self, steps):
        for _ in range(times * (next(blocks) == after_blocks)):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(watch.Watch, "advance", advance)


@pytest.fixture
def usual_handler():
    # A shell ignores SIGINT in the jobs that it runs in the background.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(("blocks", "when"), [(1, " in warm-up"), (9, "")])
def test_ctrl_c_returns_what_there_is(monkeypatch, usual_handler, blocks, when):
    press_ctrl_c(monkeypatch, blocks)
    result = run(QUICK, num_warmup=400, num_samples=10**8)
    assert result.stopped_by == "interrupt"
    assert result.problems[0] == f"the run was cut short by Ctrl-C{when}"
    assert_within_error(result.inclusion, 0.25, result.inclusion_se, slack=0.005)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_raises(monkeypatch, usual_handler):
    press_ctrl_c(monkeypatch, 1, times=2)
    with pytest.raises(KeyboardInterrupt):
        run(QUICK)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_run_works_outside_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(run(QUICK)))
    thread.start()
    thread.join()
    assert results[0].converged


def test_progress_is_shown_on_request_and_not_in_a_pipe(capsys):
    run(QUICK)
    assert capsys.readouterr() == ("", "")
    run(QUICK, progress=True)
    shown = capsys.readouterr()
    assert "Warming up" in shown.err
    assert "Sampling" in shown.err
    assert shown.out == ""


def test_a_kernel_that_gives_nan_is_announced():
    with pytest.raises(FloatingPointError, match="not finite"):
        run(Flip(0.1, 0.3, boost=float("nan")))


def test_swapped_arguments_are_explained():
    with pytest.raises(bvs.InputError, match="takes a key"):
        bvs.run_chains(QUICK, jax.random.key(0))


def test_a_run_that_is_cut_short_is_still_tested_for_drift(monkeypatch, usual_handler):
    press_ctrl_c(monkeypatch, 8)
    result = run(Flip(1e-3, 0.0, start=0.0), num_warmup=0, num_samples=10**9)
    assert any("drift" in problem for problem in result.problems)


@pytest.fixture
def clock(monkeypatch):
    """Makes every block take a given number of seconds."""

    def set_pace(seconds):
        blocks = []
        monkeypatch.setattr(watch.Watch, "advance", lambda _, steps: blocks.append(steps))
        monkeypatch.setattr(watch.Watch, "seconds", property(lambda _: seconds * len(blocks)))
        return blocks

    return set_pace


def test_under_max_time_a_run_is_the_seeds_own_unless_it_is_marked(monkeypatch, clock):
    monkeypatch.setattr(runner, "_BLOCK_SECONDS", 0.03)
    kernel, blocks = Flip(0.005, 0.015), clock(0)
    whole, marks = run(kernel, tolerance=0.01), set()
    assert whole.num_warmup > 128
    for seconds in range(2, len(blocks) + 4, 3):
        clock(1)
        timed = run(kernel, tolerance=0.01, max_time=seconds)
        marks.add(timed.stopped_by)
        assert timed.stopped_by == "max_time" or np.array_equal(timed.inclusion, whole.inclusion)
    assert marks == {"max_time", "tolerance"}


def test_a_run_left_to_itself_ends_by_the_clock_and_says_what_to_expect(clock, caplog):
    blocks = clock(40)
    result = run(QUICK, tolerance=1e-5)
    assert (result.stopped_by, len(blocks)) == ("max_time", 8)
    assert re.search(r"expects this run to take about \d+ \w+ more, at most", caplog.text)
    clock(40)
    assert run(QUICK, num_samples=3000).stopped_by == "num_samples"


def test_a_dear_step_lowers_the_least_cap_of_one_job_among_many(monkeypatch):
    class Dear(Flip):
        step_seconds = 0.1

    monkeypatch.setattr("bvsjax.runtime.chains.run.Settings", partial(Settings, in_lane=True))
    result = run(Dear(0.0, 0.0))
    steps = result.num_warmup + result.num_samples
    assert result.stopped_by == "step_cap"
    assert steps * result.num_chains * Dear.step_seconds < 2.1 * policy._CAP_SECONDS


@pytest.mark.parametrize(("name", "word"), [("level", "intercept"), ("variance", "dispersion")])
def test_a_parameter_that_has_not_mixed_fails_the_verdict(name, word):
    assert run(Lagging(QUICK, **{name: 0.0}), num_samples=1000).converged
    stuck = run(Lagging(QUICK, **{name: 1.0}), num_samples=1000)
    assert stuck.problems[0] == f"the chains still depend on where they started (for the {word})"


def test_chains_that_get_free_late_are_not_averaged_in():
    # Two fifths start without the term and are slow to get it, and none ever loses it.
    kernel = Flip(0.008, 0.0, start=0.6)
    short = run(kernel, num_warmup=0, num_samples=4000)
    assert 0.98 < short.inclusion.min() < 0.995
    assert any("drift" in problem for problem in short.problems)
    left_to_itself = run(kernel)
    assert left_to_itself.converged
    assert_within_error(left_to_itself.inclusion, 1, left_to_itself.inclusion_se)
