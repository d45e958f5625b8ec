"""A message never advises an option that the same call would refuse."""

import itertools
import re

import numpy as np
import pytest

import bvsjax as bvs
from bvsjax import priors
from bvsjax.fitting.options import Options, completed_advice
from bvsjax.methods import choice
from bvsjax.model.families.table import FAMILIES
from docs.generate import job_of
from tests.helpers import tiered
from tests.methods.test_combinations import OPTIONS, PRIORS, table_of

SLABS = PRIORS | {"covariance": priors.FixedNormal(covariance=np.eye(3) + 0.5)}
MISSING = "whole", "drop", "impute"


def advised(message):
    """Each change that a message suggests, as keywords. None leaves a keyword out."""
    cause = re.match(r"\w+='\w+' cannot be used", message)
    message = message[cause.end() if cause else 0 :]
    message, unless, _ = message.partition(" If your method does not take that")
    dropped = re.search(r"For that, leave out (.*) too", message)
    also = dict.fromkeys(re.findall(r"'(\w+)'", dropped[1])) if dropped else {}
    also |= {"method": "auto"} if unless else {}
    for keyword, value in re.findall(r"(method|missing|family)='(\w+)'", message):
        yield also | {keyword: value}
    for name, value in re.findall(r"(?:prior=|[Uu]se )([A-Z]\w+)\(([\d.e+-]*)\)", message):
        yield also | {"prior": getattr(priors, name)(*map(float, value.split()))}
    if "InverseGamma noise_prior" in message:
        yield also | {"noise_prior": priors.InverseGamma(1, 1)}
    for keyword in re.findall(r"Leave out (noise_prior|method)", message):
        yield {keyword: None}


def refusal(formula, options):
    options = {name: value for name, value in options.items() if value is not None}
    try:
        choice.choose(
            Options.of({"method": options.pop("method", "auto")}).asked, job_of(formula, **options)
        )
    except bvs.InputError as error:
        return str(error)
    return None


def said(formula, options):
    """The refusal, or else the warnings about the table and the advice to an unconverged run."""
    if message := refusal(formula, options):
        return [message]
    given = dict(options)
    table, chosen = given.pop("data"), Options.of(given)
    method = choice.choose(chosen.asked, job_of(formula, table, **given))
    return [*chosen.build(formula, None, table)[2], getattr(method, "_advice", "")]


@pytest.mark.parametrize("family", tiered(FAMILIES, slow=["gaussian", "cox"]))
def test_over_the_table_of_combinations(family):
    followed, methods = 0, itertools.cycle(choice.METHODS)
    extras = [{}, OPTIONS["weights"], OPTIONS["noise_prior"], {"adjust": "b"}]
    for prior, extra, missing in itertools.product(SLABS.values(), extras, MISSING):
        table = table_of(family)
        table = table.assign(a=table.a.mask((np.arange(len(table)) < 3) & (missing != "whole")))
        options = {"data": table, "family": family, "prior": prior, **extra}
        options |= {"missing": "impute"} if missing == "impute" else {}
        # A method is judged last, so it matters only where all else is accepted.
        plain = refusal("y ~ a * b", options)
        for method in ["auto"] if plain else ["auto", *itertools.islice(methods, 3)]:
            call = options | {"method": method}
            for message in said("y ~ a * b", call):
                for change in advised(message):
                    after, followed = refusal("y ~ a * b", call | change), followed + 1
                    # A call with two faults may then be told of the other, which it had already.
                    assert after is None or (plain and is_another(after, message, change)), (
                        f"{call | {'data': ...}}\n{message}\n{change}\n{after}"
                    )
    assert followed > 50


def is_another(after, before, change):
    return after != before and not any(
        str(value) in after.split(". ")[0] for value in change.values()
    )


WARNINGS = {
    "gaussian": [
        "Use prior=ZellnerSiow().",
        "Use prior=BIC().",
        "Give an InverseGamma noise_prior.",
    ],
    "poisson": ["Use family='negative_binomial'.", "Use prior=Normal(0.1)."],
    "logistic": ["Use prior=StudentT(4)."],
}


@pytest.mark.parametrize("family", WARNINGS)
def test_a_warning_names_what_else_its_advice_needs(family):
    table, needed = table_of(family), 0
    holed = {"missing": "impute", "data": table.assign(a=table.a.mask(table.index < 3))}
    extras = [{}, OPTIONS["noise_prior"], holed, {"method": "geweke"}, {"method": "informed"}]
    for prior, extra in itertools.product(PRIORS.values(), extras):
        call = {"data": table, "family": family, "prior": prior, **extra}
        if refusal("y ~ a + b", call):
            continue
        chosen = Options.of({name: value for name, value in call.items() if name != "data"})
        for warning in WARNINGS[family]:
            (bare,), (whole,) = advised(warning), advised(completed_advice(warning, chosen))
            needed += refusal("y ~ a + b", call | bare) is not None
            assert refusal("y ~ a + b", call | whole) is None, (warning, prior, extra)
    assert needed


def test_a_fit_completes_its_advice():
    counts = np.random.default_rng(0).negative_binomial(1, 0.05, 60)
    with pytest.warns(bvs.InputWarning, match="negative_binomial'. For that, leave out 'prior'"):
        bvs.fit(np.arange(60) % 2, counts, family="poisson", prior=priors.GPrior())


def test_a_call_is_not_advised_the_method_that_it_has():
    for method, advised_auto in ("oda", True), ("auto", False):
        message = completed_advice(bvs.ODA._advice, Options.of({"method": method}))
        assert ("method='auto'" in message) == advised_auto
