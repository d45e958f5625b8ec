import warnings
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax.cli import main
from bvsjax.fitting import batch
from bvsjax.numerics import workers
from bvsjax.runtime import lanes, shelf
from bvsjax.runtime.identity import digest
from tests.helpers import assert_within_error, run_python


def data(count=4, columns=8):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(60, columns))).add_prefix("x")
    return X, (X.iloc[:, :count] + rng.normal(size=(60, count))).add_prefix("on_")


@pytest.mark.parametrize("options", [{}, {"weights": np.arange(1, 61)}, {"adjust": "x7"}])
def test_each_response_gets_its_own_fit_and_spoils_no_other(options, tmp_path):
    X, Y = data()
    Y.iloc[3, 1], Y["flat"], Y["wild"] = np.nan, 1.0, np.inf
    with pytest.warns(bvs.InputWarning) as caught:
        found = bvs.fit_many(X, Y, **options)
    assert "no result for" in str(caught[-1].message)
    assert (list(found), sorted(found.failed)) == (list(Y)[:4], ["flat", "wild"])
    with pytest.warns(bvs.InputWarning, match="Dropped 1 row"):
        alone = {name: bvs.fit(X, Y[name], **options) for name in found}
    for name, post in found.items():
        np.testing.assert_allclose(post.inclusion, alone[name].inclusion, atol=1e-9)
        np.testing.assert_allclose(post.predict(X), alone[name].predict(X), atol=1e-8)
    found["on_x0"].save(tmp_path / "one")
    np.testing.assert_allclose(bvs.load(tmp_path / "one").inclusion, found.inclusion["on_x0"])
    with pytest.raises(KeyError, match="constant"):
        found["flat"]


def test_binary_responses_and_arrays():
    X, Y = data(2, 4)
    found = bvs.fit_many(X.to_numpy(), Y.to_numpy() > 0, family="logistic")
    np.testing.assert_allclose(
        found[1].inclusion, bvs.fit(X, Y["on_x1"] > 0, family="logistic").inclusion
    )


def test_a_checkpoint_keeps_what_is_finished(tmp_path, monkeypatch):
    (X, Y), path = data(), tmp_path / "kept"
    first, solved, solve = bvs.fit_many(X, Y.iloc[:, :3], checkpoint=path), [], batch.solve
    monkeypatch.setattr(batch, "solve", lambda *a, **k: solved.append(1) or solve(*a, **k))
    again = bvs.fit_many(X, Y, checkpoint=path)
    pd.testing.assert_frame_equal(again.inclusion.iloc[:, :3], first.inclusion)
    assert len(solved) == 1
    with pytest.raises(bvs.InputError, match="differs in 'seed'"):
        bvs.fit_many(X, Y, checkpoint=path, seed=1)
    path.write_bytes(b"something else" * 99)
    with pytest.raises(bvs.InputError):
        bvs.fit_many(X, Y, checkpoint=path)
    assert path.read_bytes() == b"something else" * 99


def test_a_checkpoint_knows_the_columns_by_their_names(tmp_path):
    (X, Y), kept = data(1, 3), {"always": "x2", "checkpoint": tmp_path / "kept"}
    swapped = X.rename(columns={"x1": "x2", "x2": "x1"})
    bvs.fit_many(X, Y, **kept)
    truth = bvs.fit(swapped, Y["on_x0"], always="x2").inclusion
    np.testing.assert_allclose(bvs.fit_many(swapped, Y, **kept).inclusion["on_x0"], truth)


@pytest.mark.parametrize(
    ("options", "order", "fits"),
    [
        ({"always": 2}, [0, 2, 1], 0),
        ({"always": "x2"}, [0, 1, 2], 0),
        ({"always": "x2"}, [0, 2, 1], 1),
        *(
            pytest.param({"always": "x2", "method": "informed"}, *case, marks=pytest.mark.long)
            for case in [([0, 1, 2], 0), ([0, 2, 1], 1)]
        ),
        ({"model_prior": bvs.priors.Bernoulli({"x0": 0.5, "x1": 0.9, "x2": 0.1})}, [0, 2, 1], 1),
    ],
)
def test_an_entry_without_names_is_taken_only_if_it_is_right(
    options, order, fits, tmp_path, monkeypatch
):
    def nameless(entry, _):
        model, cases = entry.task.model, entry.task.cases
        return digest([cases.rows, np.array(model.design.widths), None, None, "on_x0"])

    (X, Y), path = data(1, 3), tmp_path / "kept"
    Y = 0.2 * Y + np.random.default_rng(1).normal(size=Y.shape)
    with monkeypatch.context() as patch:
        patch.setattr(shelf, "_VERSION", 1)
        patch.setattr(batch, "_name_of", nameless)
        bvs.fit_many(X, Y, checkpoint=path, **options)
    X = X.set_axis(X.columns[order], axis=1)
    with mock.patch.object(batch, "solve", wraps=batch.solve) as solve:
        found = bvs.fit_many(X, Y, checkpoint=path, **options)
    assert solve.call_count == fits
    post, truth = found["on_x0"], bvs.fit(X, Y.on_x0, **(options | {"method": "exact"}))
    assert_within_error(post.inclusion, truth.inclusion, post.inclusion_se)


def test_every_slice_of_a_batch_makes_progress(tmp_path):
    X, Y = data(8)
    options, done = {"max_time": 1e-9, "checkpoint": tmp_path / "kept", "devices": 1}, 0
    with mock.patch.object(workers, "cores", return_value=2):
        for _ in range(2):
            with pytest.warns(bvs.InputWarning, match="not reached, for max_time"):
                found = bvs.fit_many(X, Y, **options)
            assert len(found) > done
            done = len(found)
    assert found.converged.all()
    assert "runs to its end" in found["on_x0"].diagnostics.skipped["max_time"]


@pytest.mark.parametrize("terms", ["~ .", ". - x7 - on_x1", "~ x0 * x1 + np.exp(x2) + group"])
@pytest.mark.parametrize("options", [{}, {"adjust": "x3"}])
def test_a_formula_gives_the_fit_of_each_response(terms, options):
    X, Y = data(2)
    table = X.join(Y).assign(group=np.resize(list("abc"), 60))
    named, given = (bvs.fit_many(terms, ys, data=table, **options) for ys in (list(Y), Y))
    for name, other in zip(Y, list(Y)[::-1], strict=True):
        formula = f"{name} ~ {terms.lstrip('~')} - {other}".replace(" - on_x1 - on_x0", " - on_x0")
        with warnings.catch_warnings(action="ignore"):  # Some of those subtractions do nothing.
            truth = bvs.fit(formula, data=table, **options)
        for post in (named[name], given[name]):
            pd.testing.assert_series_equal(post.inclusion, truth.inclusion, atol=1e-9, rtol=0)
            assert post.log_score(table) == pytest.approx(truth.log_score(table))


def test_responses_are_named_in_x_and_never_displace_a_predictor():
    X, Y = data(1, 3)
    assert list(bvs.fit_many(X.join(Y), "on_x0").inclusion.index) == list(X)
    table = X.set_axis(["y", "y0", "a~b"], axis=1)
    found = bvs.fit_many("y + y0 + `a~b`", Y.to_numpy(), data=table)
    np.testing.assert_allclose(found[0].inclusion, bvs.fit(X, Y["on_x0"]).inclusion)


@pytest.mark.parametrize(
    ("X", "Y", "options", "message"),
    [
        ("on_x0 ~ x0", ["on_x0"], {}, "no left side. Write '~ x0'"),
        ("~ x0", ["on_x9"], {}, "Unknown column 'on_x9'"),
        ("~ x9", ["on_x0"], {}, "Unknown column 'x9'"),
        ("~ x0 + on_x0", ["on_x0"], {}, "copy of the response|among the predictors"),
        ("~ x0", ["on_x0"], {"data": None}, "data=frame_or_path"),
        (np.ones((60, 2)), ["on_x0"], {}, "data=frame_or_path"),
        ("~ x0", np.ones((9, 1)), {}, "9 rows, and data has 60"),
        ("~ x0", data()[1][::-1], {}, "in another order"),
        ("~ x0", ["on_x0"], {"dta": 1}, "Did you mean 'data'"),
    ],
)
def test_bad_input_is_named(X, Y, options, message):
    with pytest.raises(bvs.InputError, match=message):
        bvs.fit_many(X, Y, **({"data": pd.concat(data(), axis=1)} | options))


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_a_saved_batch_opens_without_the_data_and_holds_x_once(family, tmp_path, capsys):
    (X, Y), path = data(3, 3), tmp_path / "saved"
    table = X.join(Y if family == "gaussian" else Y > 0).assign(flat=1.0)
    with pytest.warns(bvs.InputWarning, match="no result for 'flat'"):
        found = bvs.fit_many("~ .", [*Y, "flat"], data=table, family=family)
    found.save(path)
    bvs.load(path).save(path)
    again = bvs.load(path)
    assert (again.failed, repr(again)) == (found.failed, repr(found))
    pd.testing.assert_frame_equal(again.inclusion, found.inclusion)
    for name in Y:
        np.testing.assert_array_equal(again[name].predict(X), found[name].predict(X))
    with zipfile.ZipFile(path) as file:
        arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]
    assert sum(np.array_equal(array, X) for array in arrays) == 1
    assert main(["predict", str(path), "hald"]) == 2
    assert "results of fit_many" in capsys.readouterr().err
    path.write_bytes(path.read_bytes().replace(b'{"Saved"', b'{"Sav_d"'))
    with pytest.raises(bvs.InputError, match="damaged"):
        bvs.load(path)["on_x0"]


@pytest.mark.slow
def test_an_imputed_response_has_a_summary():
    X, Y = data(1, 3)
    X.iloc[::7, 1] = np.nan
    post = bvs.fit_many(X, Y, missing="impute", tolerance=0.05)["on_x0"]
    assert "x1 (9)" in post.summary()


@pytest.mark.slow
def test_samplers_are_compiled_once_and_are_right(monkeypatch):
    stores, made = [], lanes._MemoryStore
    monkeypatch.setattr(
        lanes, "_MemoryStore", lambda behind: stores.append(made(behind)) or stores[-1]
    )
    X, Y = data(6, 12)
    found = bvs.fit_many(X, Y, method="informed")
    assert sum("start" in programs for programs in stores[0]._made.values()) == 1
    assert found.converged.all()
    for name, post in found.items():
        assert_within_error(post.inclusion, bvs.fit(X, Y[name]).inclusion, post.inclusion_se)


@pytest.mark.long
def test_the_number_of_devices_changes_no_result():
    program = (
        "from tests.fitting.test_many import *\n"
        "print(*bvs.fit_many(*data(), method='informed').inclusion.to_numpy().ravel())"
    )
    flags = "--xla_force_host_platform_device_count={}".format
    one, three = (run_python("-c", program, XLA_FLAGS=flags(count)).split() for count in (1, 3))
    np.testing.assert_allclose(np.array(one, float), np.array(three, float), atol=1e-12)
