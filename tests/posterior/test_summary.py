from xml.etree import ElementTree

import bvsjax as bvs
from bvsjax import priors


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
