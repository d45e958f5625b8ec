"""Tables as people have them, for fitting and for predicting."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bvsjax as bvs
from bvsjax.design import building
from tests.helpers import factor_table, small_table, split

TABLE = factor_table().assign(count=np.arange(60) % 7, flag=np.arange(60) % 4 == 0)
NAMES = ["a b", "a.b", "a+b", "1", "C", "рост", "`", "print(1/0)", "x:y", "$_^"]


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda t: pl.from_pandas(t).with_columns(pl.col("group").cast(pl.Categorical)).lazy(),
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: pa.table(t.astype({"group": "category"})).to_pandas(types_mapper=pd.ArrowDtype),
        lambda t: dict(t) | {"count": jnp.asarray(t["count"].to_numpy())},
    ],
)
def test_other_frames_give_the_same_fit_and_predictions(convert):
    clean, post = bvs.fit("y ~ .", data=TABLE), bvs.fit("y ~ .", data=convert(TABLE))
    pd.testing.assert_frame_equal(post.coef, clean.coef)
    np.testing.assert_allclose(clean.predict(convert(TABLE)), clean.predict(TABLE))


def test_arrays_and_columns_of_other_libraries():
    X, y = (part.astype(np.float32) for part in split(small_table()))
    clean = bvs.fit(X, y)
    for given in ((jnp.asarray(X), jnp.asarray(y)), (X, pl.Series("y", y)), (X, pa.array(y))):
        assert bvs.fit(*given).inclusion.equals(clean.inclusion)
    np.testing.assert_array_equal(clean.predict(jnp.asarray(X)), clean.predict(X))


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("who", [f"p{i}" for i in range(60)], "an identifier"),
        ("patient_id", np.arange(60) * 3 + 100, "an identifier"),
        ("code", pd.Categorical([f"p{i}" for i in range(60)]), "an identifier"),
        ("seen", pd.date_range("2020-01-01", periods=60), "a date"),
        ("seen", ["31/01/2024", "01/02/2024", None] * 20, "a date"),
        ("visit date", 45000 + np.arange(60) % 9, "a date"),
        ("notes", np.nan, "empty"),
    ],
)
def test_a_dot_leaves_out_what_is_no_predictor(name, values, kind):
    table, clean = TABLE.assign(**{name: values}), bvs.fit("y ~ .", data=TABLE).inclusion
    for given in (("y ~ .", table), (table, "y")):
        with pytest.warns(bvs.InputWarning, match=f"Left out '{name}', as {kind}"):
            assert bvs.fit(*given).inclusion.equals(clean)
    assert bvs.fit(f"y ~ . - `{name}`", data=table).inclusion.equals(clean)


def test_positions_still_count_a_column_that_was_left_out():
    X, y = split(small_table())
    with pytest.warns(bvs.InputWarning, match="'x0', as empty"):
        assert bvs.fit(np.insert(X, 0, np.nan, axis=1), y, always=[3]).inclusion["x3"] == 1


def test_a_column_that_is_named_or_could_be_a_trend_is_kept():
    table = small_table().assign(id=np.arange(40), year=1980 + np.arange(40))
    assert list(bvs.fit("y ~ . + id", data=table).inclusion.index[-2:]) == ["id", "year"]


@pytest.mark.parametrize(
    "cells", [["0", "1"] * 19 + ["?!", "oops"], [f"{i}%" for i in range(40)], [*range(39), "oops"]]
)
def test_a_stray_word_never_makes_a_factor(cells):
    with pytest.raises(bvs.InputError, match=r"'d' must hold numbers, but row \d+ has"):
        bvs.fit("y ~ .", data=small_table().assign(d=cells))


def test_levels_that_look_like_numbers_match_in_a_file_that_holds_only_those():
    post = bvs.fit("y ~ a + C(d)", data=small_table().assign(d=["1", "2", "3+", "1"] * 10))
    new = io.StringIO("extra,d,a\nx,2,0.5\n")
    assert post.predict(new) == post.predict({"a": 0.5, "d": "2"})


def test_odd_names_come_back_unchanged_and_are_never_evaluated(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 11)), columns=[*NAMES, "y"]).assign(g=["u", "v"] * 20)
    table.to_csv(tmp_path / "t.csv", index=False)
    post = bvs.fit("y ~ . + C(g):`1`", data=tmp_path / "t.csv", max_size=2)
    assert list(post.inclusion.index[:10]) == NAMES
    np.testing.assert_allclose(post.predict(table.iloc[:1, ::-1]), post.predict(table)[:1])


def test_transforms_of_names_that_differ_only_in_punctuation_keep_apart():
    table = small_table().rename(columns={"a": "a b", "b": "a.b", "c": "a_b"})
    post = bvs.fit("y ~ center(`a b`) + center(`a.b`) + a_b", data=table)
    assert list(post.coef.index[1:3]) == ["center(`a b`)", "center(`a.b`)"]
    np.testing.assert_allclose(post._cases.rows.X[:, :2].mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(post.predict(table[:2]), post.predict(table)[:2])


def test_every_absent_column_is_named():
    with pytest.raises(bvs.InputError, match=r"Unknown column 'a'.*Also absent: 'c'"):
        bvs.fit("y ~ .", data=small_table()).predict(small_table()[["b", "d"]])


def test_plain_columns_never_reach_formulaic(monkeypatch):
    monkeypatch.setattr("formulaic.ModelSpec", None)
    values = np.random.default_rng(0).normal(size=(12, 2000))
    table = pd.DataFrame(values).assign(g=["u", "v", "w"] * 4, y=values[:, 0])
    built, cases, _ = building.build("y ~ . - `0`", table, None)
    assert built.columns[-3:] == ["1999", "g[T.v]", "g[T.w]"]
    np.testing.assert_array_equal(cases.rows.X[:, -2:], pd.get_dummies(table.g).iloc[:, 1:])


def test_a_formula_too_large_to_expand_is_refused():
    table = pd.DataFrame(np.zeros((5, 3000))).assign(y=range(5))
    with pytest.raises(bvs.InputError, match="at least 4,498,500 terms"):
        bvs.fit("y ~ (.)**2", data=table)
