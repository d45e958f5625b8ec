import re
from xml.etree import ElementTree

import numpy as np

import bvsjax as bvs
from bvsjax import priors
from tests.helpers import factor_table


def test_the_summary_states_priors_method_and_verdict(table):
    options = {"model_prior": priors.Bernoulli(0.2), "noise_prior": priors.InverseGamma(1, 2)}
    post = bvs.fit("y ~ .", data=table, always="d", method="oda", **options)
    text = post.summary()
    for fact in ("Normal(precision=1.0)", *map(repr, options.values()), "always 'd'", "collapsed"):
        assert fact in text
    assert "Verdict      converged" in text
    assert f"{post.inclusion['b']:.3f}" in text
    assert repr(text) == str(text)
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 100


def test_the_summary_of_an_enumeration(table):
    post = bvs.fit("y ~ a * b", data=table, prior=priors.HyperG(), heredity=True, max_size=2)
    text = post.summary()
    for fact in ("HyperG(a=3.0)", "heredity; max_size 2", "4 models", f"{post.log_evidence:.4f}"):
        assert fact in text
    assert "Verdict      exact" in text
    assert "R-hat" not in text


def test_a_long_summary_shows_the_most_probable_terms(post):
    lines = post.summary(max_terms=1).splitlines()
    assert "Inclusion (the 1 most probable of 4)" in lines
    assert [line.split()[0] for line in lines if line[:4] in ("  a ", "  b ")] == ["a", "a"]


def test_a_notebook_gets_tables_in_which_names_stay_text(table):
    name = "<b>a & b</b>"
    post = bvs.fit("y ~ .", data=table.rename(columns={"a": name}))
    page = ElementTree.fromstring(post.summary()._repr_html_())
    assert len(page.findall("table")) == 4
    assert name in [cell.text for cell in page.iter("td")]


def test_the_summary_gives_the_fit_the_references_and_the_odds():
    table = factor_table()
    post = bvs.fit("y ~ x + C(group, Treatment('mid')) + z", data=table, prior=priors.BIC())
    text = " ".join(post.summary().split())
    r_squared = 1 - np.var(table.y - post.predict(table)) / np.var(table.y)
    sigma = post.sample(post.diagnostics.num_draws).sigma.mean()
    assert f"R^2 {r_squared:.3f}; sigma {sigma:.4g}" in text
    assert "Reference C(group, Treatment('mid')) = mid" in text
    assert f"Median model: {', '.join(post.median_model)} Fit" in text
    assert f"{post.inclusion['z']:.3f} # 0.5 {post.inclusion_bayes_factor['z']:.3g}" in text
    assert "Reference group = low" in " ".join(bvs.fit("y ~ .", data=table).summary().split())


def test_top_models_can_be_told_apart_however_long_their_names(table):
    post = bvs.fit("y ~ .", data=table.rename(columns={c: 70 * "n" + c for c in "abcd"}))
    lines = post.summary().partition("Most probable models")[2].strip().splitlines()[1:]
    for line, terms in zip(lines, post.top_models(5)["terms"], strict=True):
        changed = set(re.findall(r"n{70}\w", line))
        assert set(post.median_model) ^ changed == set(terms)
