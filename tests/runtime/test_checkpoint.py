import errno
import itertools
import json
import os
import signal
import zipfile

import numpy as np
import pytest

import bvsjax as bvs
from bvsjax import kernels, priors
from bvsjax.exact import split
from bvsjax.kernels._shared.contract import FIRST_WINDOW
from bvsjax.runtime import checkpoint, identity, watch
from tests.helpers import ROOT, assert_within_error
from tests.runtime import jobs

pytestmark = pytest.mark.usefixtures("small_blocks")


SAVE = watch.Watch.save


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def crash_after(monkeypatch, blocks):
    count = itertools.count()

    def save(self, stage, state, last=False):
        SAVE(self, stage, state, last)
        if not last and (self._file or blocks is None) and next(count) == blocks:
            raise RuntimeError("crash")

    monkeypatch.setattr(watch.Watch, "save", save)
    return count


@pytest.mark.parametrize(
    "job",
    [
        "toy",
        "exact",
        "expected",
        "screen",
        *slow("informed", "masked"),
        pytest.param("jump", marks=pytest.mark.long),
    ],
)
def test_a_run_that_crashes_again_and_again_ends_with_the_same_bits(monkeypatch, tmp_path, job):
    count = crash_after(monkeypatch, None)
    whole, blocks = jobs.run(job), next(count)
    for crashes in range(blocks):
        crash_after(monkeypatch, 0 if job == "screen" else blocks // 8)
        try:
            result = jobs.run(job, checkpoint=tmp_path / "run")
            break
        except RuntimeError:
            crashes += 1
    assert crashes >= 3
    assert result == whole
    assert jobs.run(job, checkpoint=tmp_path / "run") == whole
    assert os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize("job", ["toy", "exact", "expected"])
def test_runs_that_are_out_of_time_add_up_to_a_whole_one(tmp_path, job):
    options = {"num_warmup": 20, "num_samples": 90} if job == "toy" else {"max_size": 1}
    whole = jobs.run(job, **options)
    parts = (
        jobs.run(job, checkpoint=tmp_path / "run", max_time=1e-9, **options) for _ in range(99)
    )
    assert next(parts) != whole
    assert whole in parts


@pytest.mark.parametrize(
    ("job", "death"),
    [
        ("exact", {"in_write": 4}),
        pytest.param("toy", {"in_block": 12}, marks=pytest.mark.slow),
        pytest.param("informed", {"in_block": 12}, marks=pytest.mark.long),
    ],
)
def test_a_real_process_is_killed(launch, monkeypatch, tmp_path, job, death):
    path = tmp_path / "run"
    process = launch(jobs=[(job, {"checkpoint": str(path)})], **death)
    assert process.wait(200) == -signal.SIGKILL
    assert len(os.listdir(tmp_path)) == 1 + ("in_write" in death)
    count = crash_after(monkeypatch, None)
    whole, blocks = jobs.run(job), next(count)
    assert jobs.run(job, checkpoint=path) == whole
    assert next(count) - blocks - 1 <= blocks - 4
    assert os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"data": 1}, "data"),
        ({"weights": np.arange(1, 41)}, "data"),
        ({"seed": 1}, "seed"),
        ({"prior": priors.Normal(2)}, "prior"),
        ({"model_prior": priors.Custom(lambda model: -2.0 * model.sum())}, "model_prior"),
        ({"always": [0]}, "always"),
        ({"method": "informed"}, "method"),
        ({"num_samples": 9}, "num_samples"),
    ],
)
def test_another_run_is_refused_by_name(tmp_path, change, name):
    options = {
        "checkpoint": tmp_path / "run",
        "model_prior": priors.Custom(lambda model: -1.0 * model.sum()),
    }
    jobs.run("exact", **options)
    before = options["checkpoint"].read_bytes()
    with pytest.raises(
        bvs.InputError, match=f"run is from another run, which differs in .*'{name}'"
    ):
        jobs.run("exact", **(options | change))
    assert options["checkpoint"].read_bytes() == before


def test_kernels_with_the_same_arrays_are_told_apart_by_their_priors():
    def identify(**options):
        problem = bvs.prepare(*jobs.data(), **options)
        kernel = kernels.informed(problem) if problem.conjugate else kernels.oda(problem)
        return str(identity.of_kernel(kernel))

    options = [{"prior": slab} for slab in (priors.Laplace(), priors.Horseshoe())]
    options += [{"needs": [(1, 0)]}, {"needs": [(2, 0)]}]
    options += [{"model_prior": priors.Custom(lambda m, c=c: c * m.sum())} for c in (1.0, 2.0)]
    found = [identify(**each) for each in options]
    assert len(set(found)) == len(options)
    assert identify(model_prior=priors.Custom(lambda model: 2.0 * model.sum())) == found[-1]


def test_one_of_our_kernels_is_known_by_its_call_and_not_by_what_it_holds():
    kernel = kernels.gibbs(problem := bvs.prepare(*jobs.data()))
    before = identity.of_kernel(kernel)
    object.__setattr__(kernel, "evidence", None)
    assert identity.of_kernel(kernel) == before
    for other in (kernels.metropolis(problem), kernels.gibbs(problem, form="active")):
        assert identity.differences(identity.of_kernel(other), before) == ["kernel"]


def test_an_enumeration_is_not_resumed_in_other_blocks(monkeypatch, tmp_path):
    jobs.run("exact", checkpoint=tmp_path / "run", max_time=1e-9)
    monkeypatch.setattr(split, "_TAIL_LENGTHS", (4,))
    with pytest.raises(bvs.InputError, match="divides the work in another way"):
        jobs.run("exact", checkpoint=tmp_path / "run")


def test_a_damaged_file_is_refused_and_left(tmp_path):
    jobs.run("toy", checkpoint=(path := tmp_path / "run"))
    good = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("manifest.json"))
        assert all(name.endswith(".npy") for name in archive.namelist()[1:])
    assert (manifest["format"], manifest["version"]) == ("bvsjax checkpoint", 4)
    middle = len(good) // 2
    flipped = good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]
    for bad in (b"", b"a,b\n1,2\n", good[:middle], flipped):
        path.write_bytes(bad)
        with pytest.raises(bvs.InputError, match="run is damaged"):
            jobs.run("toy", checkpoint=path)
        assert path.read_bytes() == bad
    checkpoint.FORMAT._replace(version=5).write(path, {})
    with pytest.raises(bvs.InputError, match="version 5, from a newer bvsjax"):
        jobs.run("toy", checkpoint=path)


@pytest.mark.parametrize(("where", "message"), [("absent/run", "no folder"), (".", "a folder")])
def test_a_place_that_cannot_hold_a_file_is_refused_at_once(tmp_path, where, message):
    with pytest.raises(bvs.InputError, match=message):
        jobs.run("toy", checkpoint=tmp_path / where)


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_run(monkeypatch, tmp_path):
    whole, path, writes = jobs.run("toy"), tmp_path / "run", itertools.count()

    def fsync(_):
        if next(writes) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.warns(bvs.InputWarning, match="No space left.*intact"):
            assert jobs.run("toy", checkpoint=path) == whole
    assert os.listdir(tmp_path) == ["run"]
    assert 0 < checkpoint.FORMAT.read(path)["stages"]["chains"][1][0]["counts"][0] < FIRST_WINDOW
    assert jobs.run("toy", checkpoint=path) == whole


@pytest.mark.parametrize("job", ["exact", *slow("informed")])
def test_checkpoints_of_format_1_still_resume(monkeypatch, tmp_path, job):
    (path := tmp_path / "run").write_bytes((ROOT / f"tests/files/{job}-1.checkpoint").read_bytes())
    truth, count = bvs.fit(*jobs.data()).inclusion, crash_after(monkeypatch, None)
    # Only the posterior of a chain is promised, which tests/released checks on longer runs.
    options = {} if job == "exact" else {"num_warmup": 20, "num_samples": 80}
    whole, blocks = jobs.run(job, **options), next(count)
    resumed = jobs.run(job, checkpoint=path, **options)
    if job == "exact":
        np.testing.assert_allclose(resumed, whole, rtol=1e-7, atol=1e-12)
    else:
        assert_within_error(resumed[:10], truth, resumed[10:20])
    assert next(count) - blocks - 1 < blocks
