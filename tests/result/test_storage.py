import dataclasses
import errno
import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import priors
from bvsjax.formula.formulas import Factor
from bvsjax.formula.portable import foreign_part
from bvsjax.model.prior import mixtures
from bvsjax.result import storage
from tests.helpers import small_table
from tests.result import saved

ENUMERATED = ["exact", "custom", "screen", "expected", "adjusted"]


@pytest.mark.parametrize("name", saved.FITS | saved.LATER)
def test_files_of_every_format_open_whole(tmp_path, name):
    post = bvs.load(path := saved.path_of(name, 1 + (name in saved.LATER)))
    numbers, words = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(saved.answers(post)[0], numbers, rtol=1e-7, atol=1e-10)
    assert saved.answers(post)[1] == words
    post.save(tmp_path / "again")
    assert bvs.load(tmp_path / "again").summary() == post.summary()


@pytest.mark.parametrize("name", [*ENUMERATED, pytest.param("oda", marks=pytest.mark.slow)])
def test_what_is_loaded_answers_as_what_was_saved(tmp_path, name):
    (post := saved.fit(name)).save(tmp_path / "result")
    loaded = bvs.load(tmp_path / "result")
    assert (saved.answers(loaded), loaded.summary()) == (saved.answers(post), post.summary())
    for ask in (
        lambda p: p.predict_interval(saved.TABLE[:2], estimator="median"),
        lambda p: p.sample(9).coef,
        lambda p: p.diagnostics.by_column,
        *[lambda p: p.leave_one_out().by_row.to_frame()] * (name in ENUMERATED),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(post))
    assert os.listdir(tmp_path) == ["result"]


@pytest.mark.parametrize(
    "slab", [mixtures.ExponentialMixture(), mixtures.HalfCauchyMixture()], ids=repr
)
def test_a_slab_with_no_parameter_can_be_saved(tmp_path, slab):
    content = storage.FORMAT.read(saved.path_of("oda", 1))
    problem = dataclasses.replace(content.problem, mixture=slab)
    storage.FORMAT.write(tmp_path / "result", content._replace(problem=problem))
    assert type(bvs.load(tmp_path / "result")._problem.slab.mixture) is type(slab)


def test_a_custom_prior_on_many_terms_keeps_the_models_that_were_listed(tmp_path):
    rng = np.random.default_rng(0)
    prior = priors.Custom(lambda model: -1.0 * model.sum() ** 2)
    post = bvs.fit(rng.normal(size=(40, 17)), rng.normal(size=40), model_prior=prior)
    post.save(tmp_path / "result")
    loaded = bvs.load(tmp_path / "result")
    assert loaded.summary() == post.summary()
    with pytest.raises(bvs.InputError, match="only for the models that the fit listed"):
        loaded.model_probability(range(17))


@pytest.mark.parametrize(
    "expression",
    [
        *("np.load('x')", "a.sum()", "a[0]", "open('x')", "(lambda: 1)()", "np.log.__doc__", "b"),
        *("a + 9**9**9", "'x' * 99", "[0] * 99", "I('x') * 99", "poly(a, 10**9)", "log(*a)"),
        *("scale(a, _context=1)", "f'{a}'", "C(a, '`'`', open('x'), '`'`')"),
    ],
)
def test_only_arithmetic_and_the_listed_transforms_are_portable(expression):
    assert foreign_part(expression, {"a"})
    assert not foreign_part("np.where(a > 1, -a ** (1 / 3), np.pi) + C(`a`, Treatment('u'))", {"a"})


def test_a_formula_beyond_the_list_is_named_on_saving_and_not_run_on_loading(tmp_path):
    path, post = tmp_path / "result", bvs.fit("y ~ a + np.cumsum(b)", data=small_table())
    with pytest.raises(bvs.InputError, match=r"formula holds 'np.cumsum\(b\)'"):
        post.save(path)
    assert not path.exists()

    content = storage.FORMAT.read(saved.path_of("exact", 1))
    term = (Factor(f"np.save({str(tmp_path / 'ran')!r}, x)", True),)
    encoding = dataclasses.replace(content.design.encoding, terms=[term])
    design = dataclasses.replace(content.design, encoding=encoding)
    storage.FORMAT.write(path, content._replace(design=design))
    with pytest.raises(bvs.InputError, match="which is not run"):
        bvs.load(path)
    assert os.listdir(tmp_path) == ["result"]


def test_a_damaged_foreign_or_newer_file_gets_a_clear_error(tmp_path):
    path, good = tmp_path / "result", saved.path_of("exact", 1).read_bytes()
    np.save(objects := io.BytesIO(), np.array([{}]))
    with (
        zipfile.ZipFile(io.BytesIO(good)) as old,
        zipfile.ZipFile(pickled := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, objects.getvalue() if name == "0.npy" else old.read(name))
    for bad in (b"", good[:-40], good.replace(b"ZellnerSiow", b"ZellnerSiox"), pickled.getvalue()):
        path.write_bytes(bad)
        with pytest.raises(bvs.InputError, match="damaged, or is not a bvsjax result"):
            bvs.load(path)
    for change, message in (
        ({"version": 99}, "newer bvsjax"),
        ({"name": "checkpoint"}, "checkpoint"),
    ):
        storage.FORMAT._replace(**change).write(path, None)
        with pytest.raises(bvs.InputError, match=message):
            bvs.load(path)
    with pytest.raises(bvs.InputError, match="no file"):
        bvs.load(tmp_path / "absent")


def test_a_save_that_fails_leaves_the_old_file(monkeypatch, tmp_path):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "result").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        bvs.load(saved.path_of("exact", 1)).save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["result"])
