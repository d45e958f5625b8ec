"""Nothing that a formula says is lost or reread in silence, and R's habits work."""

import functools
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bvsjax as bvs
from bvsjax import priors
from bvsjax.design.building import build
from bvsjax.design.new_rows import read_new

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.uniform(1, 3, (60, 5)), columns=["x", "z", "after", "t", "y"]).assign(
    g=np.resize(list("uvw"), 60),
    flag=RNG.random(60) < 0.5,
    o=pd.Categorical(RNG.choice(["lo", "hi"], 60), ["lo", "mid", "hi"], ordered=True),
    when=pd.Timestamp("2020-01-31") + pd.to_timedelta(np.arange(60) % 4 * 200, "D"),
    s=RNG.integers(0, 9, 60),
    f=RNG.integers(1, 9, 60),
)
T, DAYS = TABLE, 18292.0 + np.arange(60) % 4 * 200


def built(formula, table=TABLE, **options):
    design, cases, notes = build(formula, None, table, **options)
    return design, cases.rows, notes


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x + x^2", "I(x**2)"),
        ("x**3", "I(x**3)"),
        ("log(x)^2", "I(log(x)**2)"),
        ("x*x", "I(x**2)"),
        ("x + x:x", "I(x**2)"),
        ("(x + z)*(x + t)", "I(x**2)"),
        ("x/z", "I(x/z)"),
        ("z + x:1", "inside I("),
        ("x - z", "I(a - z)"),
        ("-z + x", "- z' takes out nothing"),
        ("x*z - x:t", "- x:t' takes out nothing"),
        (". - when - After", "Did you mean 'after'"),
        (". - when - 'after'", "- `after`"),
        (". - when - c(after, z)", "- after - z"),
    ],
)
def test_a_reading_that_a_program_could_rely_on_is_kept_with_a_warning(terms, advice):
    (note,) = built(f"y ~ {terms}")[2]
    assert advice in note


@pytest.mark.parametrize(
    "terms",
    ["(x + z)^2", "g/x", "x*z - x:z", "x:(1 + z)", "(x + z + t)^2 - z:x", ". - when - t - y"],
)
def test_the_usual_idioms_are_silent(terms):
    assert built(f"y ~ {terms}", weights="t")[2] == []


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ z + 1/x", "I(1/x)"),
        ("y^2 ~ x", "I(y**2)"),
        ("y - z ~ x", "I(y - z)"),
        ("y/z ~ x", "I(y/z)"),
        ("-y ~ x", "I(-y)"),
        ("y ~ x/2", "inside I("),
        ("y ~ x^0.5", "inside I("),
        ("y ~ np.log(x, z)", "too many arguments"),
        ("y ~ x + (1|g)", "adjust="),
        ("y ~ x | g", "adjust="),
        ("y ~ ns(x, 3)", "cr(x, df=4)"),
        ("y ~ relevel(g, ref='v')", "Treatment("),
        ("y ~ I(!flag)", "I(~flag)"),
        ("y ~ x + ~flag", "I(~flag)"),
        ("y ~ I(x > 2 and z > 2)", "(x > 1) & (z > 2)"),
        ("y ~ I(max(x, 2))", "pmax"),
        ("y ~ x:offset(t)", "must stand alone"),
        ("y ~ I(o > 'low')", "Did you mean 'lo'"),
        ("y ~ I(when > 'soon')", "2024-01-31"),
        ("Surv(t, flag) ~ x", "censored="),
        ("cbind(s, f) ~ x", "family='logistic'"),
        ("g ~ x", "must hold numbers"),
        ("o ~ x", "family='logistic'"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_the_spelling_that_works(formula, advice):
    with pytest.raises(bvs.InputError, match=re.escape(advice)):
        built(formula)


def expand(tree):
    """A formula's text, its terms by R's rules, and whether each of its parts has an effect."""
    if isinstance(tree, str):
        return tree, {frozenset([tree])}, tree != "absent"
    first, left, sound = expand(tree[1])
    if tree[0] == "^":
        terms = {a | b for a, b in itertools.product(left, left)}
        return f"({first})^2", terms, sound and terms != left
    second, right, also = expand(tree[2])
    products = {a | b for a, b in itertools.product(left, right)}
    terms = {"+": left | right, "-": left - right, ":": products, "*": left | right | products}
    idle = {"+": False, "-": not left & right}.get(tree[0], all(a & b for a in left for b in right))
    return f"({first}){tree[0]}({second})", terms[tree[0]], sound and also and not idle


TREES = st.recursive(
    st.sampled_from(["x", "z", "t", "x", "z", "t", "g", "absent"]),
    lambda part: st.tuples(st.sampled_from("++-:*^"), part, part),
    max_leaves=6,
)


@settings(max_examples=150)
@given(TREES)
def test_every_name_and_operator_affects_the_design_or_is_reported(tree):
    text, terms, sound = expand(("+", "after", tree))
    try:
        design, _, notes = built(f"y ~ {text}")
    except bvs.InputError:
        assert not sound
        return
    assert {frozenset(name.split(":")) for name in design.stated_terms} == terms
    assert sound or notes


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(x^2)", T.x**2),
        ("I(z + (x + 1)^2)", T.z + (T.x + 1) ** 2),
        ("I((x > 2) ^ (z > 2))", (T.x > 2) ^ (T.z > 2)),
        ("sqrt(x)", np.sqrt(T.x)),
        ("log(x, 2)", np.log2(T.x)),
        ("exp10(x)", 10**T.x),
        ("ifelse(g == 'u', x, pmin(z, 2))", np.where(T.g == "u", T.x, np.minimum(T.z, 2))),
        ("I(~flag)", ~T.flag),
        ("I(flag & (x > 2))", T.flag & (T.x > 2)),
        ("I(o >= 'mid')", T.o == "hi"),
        ("when", DAYS),
        ("I(when >= '2020-08-18')", DAYS[0] < DAYS),
        ("I(when.dt.year)", T.when.dt.year),
        ("as.factor(flag)", T.flag),
        ("I(x - x.mean())", T.x - T.x.mean()),
        ("I((x - mean(x)) / sd(x))", (T.x - T.x.mean()) / T.x.std()),
        ("I(x > np.median(x))", T.x > T.x.median()),
        ("I(x / max(x) - z[g == 'u'].min())", T.x / T.x.max() - T.z[T.g == "u"].min()),
        (
            "I(center(x) / scale(z).max())",
            (T.x - T.x.mean()) * T.z.std() / (T.z - T.z.mean()).max(),
        ),
        ("I(x - x.iloc[0])", T.x - T.x[0]),
    ],
)
def test_a_term_has_its_values_in_any_company_and_after_saving(tmp_path, term, values):
    values, some = np.asarray(values, float), [41, 7]
    design, rows, notes = built(f"y ~ {term}")
    assert notes == []
    np.testing.assert_allclose(rows.X[:, 0], values)
    if "^ (" not in term:  # which is no arithmetic
        bvs.fit(f"y ~ {term}", data=TABLE, prior=priors.BIC()).save(tmp_path / "result")
        design = bvs.load(tmp_path / "result")._design
    np.testing.assert_allclose(read_new(design, TABLE.iloc[some], None).X[:, 0], values[some])


def test_quantiles_are_frozen_too():
    design, rows, _ = built("y ~ C(np.digitize(x, np.quantile(x, [0.3, 0.6])))")
    np.testing.assert_array_equal(read_new(design, TABLE[5:6], None).X, rows.X[5:6])


@pytest.mark.parametrize(
    "term",
    ["x.rank()", "np.cumsum(x)", "I(x - x.groupby(g).transform('mean'))", "np.arange(len(x))"],
)
def test_a_term_that_ties_rows_together_is_refused_for_other_rows(term):
    design, rows, _ = built(f"y ~ {term}")
    np.testing.assert_array_equal(read_new(design, TABLE, None).X, rows.X)
    with pytest.raises(bvs.InputError, match=r"depends on the other rows.*center\(\)"):
        read_new(design, TABLE[::-1], None)


def test_dates_are_days_however_new_rows_write_them():
    design, rows, _ = built("y ~ when + C(when)")
    assert design.columns[1] == "C(when)[T.2020-08-18]"
    for dates in (T.when.astype(str), T.when.dt.date, T.when.dt.tz_localize("UTC")):
        np.testing.assert_array_equal(read_new(design, T.assign(when=dates), None).X, rows.X)
    with pytest.raises(bvs.InputError, match="must hold dates"):
        read_new(design, T.assign(when=2020), None)
    daily = T.assign(when=pd.date_range("1970-01-02", periods=60).astype(str))
    np.testing.assert_array_equal(built("y ~ when", daily)[1].X[:, 0], np.arange(1, 61))


def test_a_spline_goes_on_beyond_its_range_and_warns_when_far():
    post = bvs.fit("y ~ bs(x, df=4)", data=TABLE, always=0)
    steps = np.diff(post.predict({"x": T.x.max() + np.array([-1e-4, 0, 1e-4])}))
    assert steps[1] == pytest.approx(steps[0], rel=0.01)
    with pytest.warns(bvs.InputWarning, match="extended to 9"):
        post.predict({"x": 9})


def test_an_offset_in_the_formula_is_the_keywords():
    ours = bvs.fit("y ~ . + offset(log(t)) + offset(z)", data=T[["x", "z", "t", "y"]])
    theirs = bvs.fit("y ~ x", data=T, offset=np.log(T.t) + T.z)
    pd.testing.assert_frame_equal(ours.coef, theirs.coef)
    np.testing.assert_allclose(ours.predict(T), theirs.predict(T, offset=np.log(T.t) + T.z))
    with pytest.raises(bvs.InputError, match="pass offset=, or give new 't', 'z'"):
        ours.predict(T[["x"]])


def test_the_trials_may_be_a_cbind_or_one_number():
    table, logistic = T.assign(f=T.f * (T.s > 0)), functools.partial(built, family="logistic")
    design, rows, _ = logistic("cbind(s, f) ~ x", table)
    np.testing.assert_array_equal([rows.y, rows.extra], [T.s[T.s > 0], (T.s + T.f)[T.s > 0]])
    np.testing.assert_array_equal(read_new(design, T, None, scored=True).extra, T.s + T.f)
    for trials in (20, "20"):
        design, rows, _ = logistic("s ~ x", trials=trials)
        assert set(rows.extra) == set(read_new(design, T, None, noisy=True).extra) == {20}
    with pytest.raises(bvs.InputError, match="Did you mean 'logistic'"):
        bvs.fit("s ~ x", data=T, family="binomial")


@pytest.mark.parametrize("always", ["name", 0, ["name"]])
def test_a_term_in_always_is_kept_though_it_looks_unfit(always):
    for names in ([f"u{i // 2}" for i in range(1, 61)], T.when.astype(str), T.when):
        design, _, notes = built(
            "y ~ .", T[["x", "y"]].assign(name=names)[["name", "x", "y"]], always=always
        )
        assert (design.terms, notes) == (["name", "x"], [])


@pytest.mark.parametrize("empty", ["au", "aw", "cu", "cw", "bv"])
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_an_empty_cell_costs_its_interaction_one_column_wherever_it_lies(empty):
    cells = [(a, b) for a in "abc" for b in "uvw" if a + b != empty] * 6
    table = pd.DataFrame(cells, columns=["A", "B"]).assign(
        y=np.random.default_rng(1).normal(size=48)
    )
    post = bvs.fit("y ~ A*B", data=table, prior=priors.GPrior(), heredity=True)
    left = np.var(table.y - table.groupby(["A", "B"]).y.transform("mean")) / np.var(table.y)
    truth = (47 - 7) / 2 * np.log(49) - 47 / 2 * np.log1p(48 * left)
    assert post.log_bayes_factor(["A", "B", "A:B"]) == pytest.approx(truth, abs=1e-9)
    (note,) = post.warnings
    assert re.search(r"Left out 1 .*'A\[T.\w\]:B\[T.\w\]'", note)
    usual = bvs.fit("y ~ A*B", data=table, heredity=True)
    np.testing.assert_allclose(usual.sensitivity(priors.GPrior()).iloc[:, 0], post.inclusion)


def test_aliased_columns_are_dropped_only_within_a_term_and_only_under_a_g_prior():
    table = T.assign(k=np.arange(60) % 3, twice=2 * T.x)
    design, _, (note,) = built("y ~ x + twice + poly(k, 3, raw=TRUE)", table, full_rank=True)
    assert design.widths == (1, 1, 2)
    assert "1 aliased column" in note
    assert built("y ~ poly(k, 3, raw=TRUE)", table)[0].widths == (3,)
