"""What the second release saved still works.

`tests/files/release-2.tar.xz` and `surface-2.json` are what `tests.released.later_jobs` wrote with
the code of commit 479c981.
"""

import functools
import shutil
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

from bvsjax.fitting import batch
from bvsjax.kernels._shared.contract import abilities_of, remembering
from bvsjax.model.stored import as_stored
from tests.helpers import assert_within_error, tiered
from tests.released import jobs, later_jobs, test_release
from tests.released.test_release import assert_carries_on, notes_of

SAMPLED, ENUMERATED = [*jobs.SAMPLED, *later_jobs.SAMPLED], [*jobs.ENUMERATED, *later_jobs.WEIGHED]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return test_release.unpacked(2, tmp_path_factory.mktemp("release"))


def source(name):
    return later_jobs if name in later_jobs.SAMPLED | later_jobs.WEIGHED else jobs


@pytest.mark.parametrize("name", [*ENUMERATED, *SAMPLED])
def test_a_result_opens_whole(stored, name):
    test_release.assert_opens_whole(stored, name)


@pytest.mark.parametrize("name", tiered(ENUMERATED, ["exact", "weighed cox"], ["weighed"]))
def test_an_enumeration_goes_on_from_its_checkpoint(stored, tmp_path, name):
    test_release.assert_enumerates_less(stored, name, tmp_path, source(name).fit)


@pytest.mark.parametrize("name", tiered(SAMPLED, slow=["informed", "near"]))
def test_a_fit_goes_on_from_its_checkpoint(stored, tmp_path, name):
    assert_carries_on(stored, name, "fit", tmp_path, functools.partial(source(name).fit, name))


@pytest.mark.parametrize("name", tiered(["toy", *jobs.SAMPLED, *later_jobs.KERNELS], ["toy"]))
def test_a_run_of_chains_goes_on_from_its_checkpoint(stored, tmp_path, x64, name):
    kernel = source(name).kernel_of(name)
    # This checkpoint names a problem by its very bits, which are one processor's.
    if (built := abilities_of(kernel).source) is not None:
        with np.load(stored / f"{name}.npz") as arrays:
            leaves = [arrays[f"arr_{number}"] for number in range(len(arrays))]
        problem = jax.tree.unflatten(jax.tree.structure(as_stored(built.problem)), leaves)
        remembering(kernel, problem.restored(prior=""), *built.call)
    assert_carries_on(stored, name, "run", tmp_path, functools.partial(jobs.run, kernel))


@pytest.mark.slow
def test_a_batch_keeps_the_responses_that_it_had_finished(stored, tmp_path):
    for method in ("exact", "informed"):
        shutil.copy(stored / f"many.{method}", tmp_path)
    with mock.patch.object(batch, "solve", wraps=batch.solve) as solve:
        exact, sampled = later_jobs.fit_many(3, checkpoint=tmp_path / "many")
    assert [call.args[0].model.design.response for call in solve.call_args_list] == ["w", "w"]
    truth = np.array(notes_of(stored, "many")[0])
    np.testing.assert_allclose(exact.inclusion, truth, atol=1e-9)
    for post, known in zip(sampled.values(), truth.T, strict=True):
        assert_within_error(post.inclusion, known, post.inclusion_se)


def test_fine_mapping_keeps_the_regions_that_it_had_finished(stored, tmp_path):
    path = shutil.copy(stored / "finemap.batch", tmp_path)
    with mock.patch.object(batch, "solve", wraps=batch.solve) as solve:
        found = later_jobs.finemap(tmp_path, 2, "--checkpoint", path)
    assert solve.call_count == 1
    whole = pd.read_json(stored / "finemap.json")
    np.testing.assert_allclose(found["probability"], whole["probability"], atol=1e-9)
