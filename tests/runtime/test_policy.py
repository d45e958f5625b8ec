"""The rules for warm-up and stopping, tried on made-up facts. No chain is run."""

import numpy as np
import pytest

from bvsjax.kernels._shared.contract import Abilities, Patience
from bvsjax.runtime.chains import policy
from bvsjax.runtime.chains.convergence import DRIFT, SHORT, Assessment, Estimates
from bvsjax.runtime.chains.policy import MOST_STEPS, Settings

TOLERANCE = Settings().tolerance


def facts(steps=0, used=0, chains=128, asked=None, on_cpu=True, **declared):
    """By default a step of all the chains is charged 1/128 s, so the usual cap is 15,360 steps."""
    abilities = Abilities(**{"step_seconds": 2.0**-14} | declared)
    return policy.Facts(Settings(**asked or {}), abilities, chains, 257, on_cpu, steps, used)


def found(error=0.5, unmixed=(), ess=1e4):
    """`error` is a multiple of the tolerance."""
    inclusion = Estimates(*np.array([[0.5], [0.5], [error * TOLERANCE], [ess], [1.0]]))
    return Assessment(inclusion, None, None, None, 1.0, unmixed, ("imprecise",) * (error > 1))


def windows(count, **options):
    steps, listed = 0, []
    for _ in range(count):
        listed.append(policy.next_window(facts(steps, **options)))
        steps += listed[-1][1]
    return listed


def test_each_window_of_warmup_is_as_long_as_all_before_it():
    assert windows(4) == [("Warming up", length) for length in (64, 64, 128, 256)]
    assert policy.next_window(facts(512), longest=64) == ("Warming up", 64)


def test_a_kernel_that_adapts_is_tuned_first():
    tuning = [("Tuning", length) for length in (2, 2, 4, 8)]
    assert windows(5, adapts=True, least_warmup=16) == [*tuning, ("Warming up", 16)]


@pytest.mark.parametrize("asked", [1, 3, 4, 10, 1000])
def test_tuning_counts_towards_the_warmup_that_was_asked_for(asked):
    listed = windows(8, adapts=True, asked={"num_warmup": asked})
    last = [phase for phase, _ in listed].index("Warming up")
    assert sum(length for _, length in listed[: last + 1]) == asked <= 2 * listed[last][1]


@pytest.mark.parametrize("options", [{"independent": True}, {"asked": {"num_warmup": 0}}])
def test_sampling_can_begin_at_once_and_is_then_never_begun_again(options):
    assert windows(1, **options) == [("Sampling", 258)]
    assert not policy.began_too_soon(facts(258, 258, **options), found(unmixed=(DRIFT,)), False)


def test_warmup_ends_when_the_chains_have_mixed_and_the_search_agrees():
    mixed = policy.review_warmup(facts(128, 64), found(), aided=False)
    assert (mixed.search, mixed.ends_warmup(False), mixed.ends_warmup(True)) == (True, True, False)


@pytest.mark.parametrize(
    ("steps", "asked", "ends"),
    [
        (2048, None, False),
        (4096, None, True),
        (512, {"num_samples": 10}, False),
        (1024, {"num_samples": 10}, True),
        (10, {"num_warmup": 10}, True),
    ],
)
def test_warmup_that_has_not_mixed_ends_only_when_it_is_spent(steps, asked, ends):
    now = facts(steps, steps // 2, asked=asked)
    assert policy.review_warmup(now, found(unmixed=(DRIFT,)), False).ends_warmup(False) == ends


@pytest.mark.parametrize(
    ("steps", "aided", "search"), [(256, False, False), (256, True, True), (512, False, True)]
)
def test_unmixed_chains_are_searched_from_once_that_is_cheap(steps, aided, search):
    assert policy.review_warmup(facts(steps, 64), found(unmixed=(DRIFT,)), aided).search == search


@pytest.mark.parametrize(
    ("steps", "ess", "unmixed"), [(256, 1000, True), (512, 255, True), (512, 256, False)]
)
def test_a_long_warmup_needs_only_four_autocorrelation_times(steps, ess, unmixed):
    short = found(unmixed=(SHORT,), ess=ess)
    assert policy.review_warmup(facts(steps, steps // 2), short, False).unmixed == unmixed


def test_only_a_run_that_no_clock_will_end_has_a_cap():
    assert facts().cap == facts(asked={"num_chains": 8, "max_time": 5}).cap == MOST_STEPS
    assert facts(asked={"in_lane": True}).cap == facts(asked={"num_warmup": 5}).cap == 15360
    assert facts(patience=Patience(8.0), asked={"max_time": 1e6}).cap == 1024


def test_more_chains_or_an_accelerator_never_shorten_a_chain():
    caps = {facts(chains=count, asked={"num_chains": count}).usual_cap for count in (1, 32, 9999)}
    assert caps == {facts(chains=4096, on_cpu=False).usual_cap} == {4 * 15360}


def test_sampling_keeps_half_of_the_cap_however_long_warmup_took():
    limits = [facts(steps, 100, patience=Patience(8.0)).limit for steps in (100, 300, 5000)]
    assert limits == [1024, 824, 512]


@pytest.mark.parametrize(
    ("options", "length"),
    [
        ({"asked": {"num_samples": 7}}, 7),
        ({"asked": {"in_lane": True}}, 128),
        ({"step_seconds": 2.0**-12}, 258),
        ({"step_seconds": 2.0**-12, "num_rows": 9}, 160),
        ({"step_seconds": 2.0**-12, "num_rows": 9, "on_host": True}, 128),
    ],
)
def test_the_first_sample_fills_the_kept_draws_unless_that_is_dear(options, length):
    assert policy.first_sample(facts(**options)) == length


@pytest.mark.parametrize(
    ("options", "judged", "disagreed", "reason"),
    [
        ({}, found(), False, "tolerance"),
        ({}, found(), True, None),
        ({}, found(unmixed=(SHORT,)), False, None),
        ({}, found(1000), False, None),
        ({"asked": {"num_samples": 256}}, found(1000), False, "num_samples"),
        ({"asked": {"in_lane": True}, "step_seconds": 1.0}, found(2), False, "step_cap"),
        # These have 1,024 steps, and are given up if they need 2,048.
        ({"patience": Patience(8.0)}, found(), True, "step_cap"),
        ({"patience": Patience(8.0)}, found(2.8), False, None),
        ({"patience": Patience(8.0)}, found(2.9), False, "step_cap"),
        ({"patience": Patience(8.0, uneven=True)}, found(7.9), False, None),
        ({"patience": Patience(8.0, uneven=True)}, found(8.1), False, "step_cap"),
    ],
)
def test_why_sampling_stops(options, judged, disagreed, reason):
    assert policy.stop_reason(facts(256, 256, **options), judged, disagreed) == reason


def test_a_biased_sample_is_discarded_while_half_of_the_cap_is_left():
    early, late = (facts(steps, 256, patience=Patience(8.0)) for steps in (512, 513))
    drifting = found(unmixed=(DRIFT + " (for the intercept)",))
    assert policy.began_too_soon(early, drifting, False)
    assert policy.began_too_soon(early, found(), True)
    assert not policy.began_too_soon(early, found(2, (SHORT,)), False)
    assert not policy.began_too_soon(late, drifting, False)


def test_a_last_batch_is_short_unless_batches_are_the_replicates():
    assert policy.next_batch(facts(100, 100), found(1.1), 256) == 34
    assert policy.next_batch(facts(100, 100, chains=8), found(1.1), 256) == 256
    assert policy.next_batch(facts(100, 100), found(1.1, (SHORT,)), 256) == 256
    assert policy.next_batch(facts(1000, 1000, patience=Patience(8.0)), found(2), 256) == 24


def test_a_dearer_step_shortens_a_window_unless_the_user_set_its_length():
    dear = {"steps": 10, "used": 10, "step_seconds": 1.0}
    assert policy.shortened(facts(**dear), "Warming up", 500) == 11
    assert policy.shortened(facts(**dear, asked={"num_warmup": 500}), "Warming up", 500) == 500
    assert policy.shortened(facts(**dear, asked={"num_warmup": 0}), "Sampling", 900) == 512
