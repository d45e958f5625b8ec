"""Every way in gives every guarantee, or says in its result why it cannot.

A way takes a table, a response and options. To add one, write it and give it a line in `WAYS`.
"""

import contextlib
import functools
import io
import itertools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import cli, priors
from bvsjax.result import export
from bvsjax.runtime.watch import Watch
from bvsjax.sklearn import BVSClassifier, BVSRegressor, BVSSelector
from tests.helpers import masked, tiered


class Seen(NamedTuple):
    """What a user can see of a result."""

    inclusion: np.ndarray
    converged: bool
    kept: str  # the warnings that stay with the result


def seen(post):
    return Seen(post.inclusion.to_numpy(), post.converged, " ".join(post.warnings))


def scores(X, y):
    r = X.corrwith(y)
    return r * np.sqrt((len(y) - 2) / (1 - r * r))


def by_fit(X, y, **options):
    return seen(bvs.fit(X, y, **options))


def by_imputing(X, y, **options):
    X.iloc[0, -2] = np.nan
    return by_fit(X, y, missing="impute", **options)


def by_many(X, y, **options):
    return seen(bvs.fit_many(X, y.to_frame(), **options)["y"])


def by_gram(X, y, **options):
    X, y = X - X.mean(), y - y.mean()
    return seen(bvs.fit_gram(X.T @ X, X.T @ y, y @ y, len(y), **options))


def by_summary(X, y, **options):
    return seen(bvs.fit_summary(scores(X, y), X.corr(), len(y), in_sample=True, **options))


def by_finemap(files, X, y, **options):
    z = scores(X, y).to_numpy()
    table = pd.DataFrame({"rsid": X.columns, "allele1": "A", "allele2": "G", "beta": z, "se": 1})
    table.to_csv("a.z", sep=" ", index=False)
    np.savetxt("a.ld", X.corr())
    Path("list.csv").write_text("summary,ld\na.z,a.ld\n")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    with contextlib.redirect_stderr(stream := io.StringIO()):
        status = cli.main(["finemap", *files, f"--n={len(y)}", "--in-sample", "--no-cache", *flags])
    if status:
        raise bvs.InputError(stream.getvalue())
    for line in stream.getvalue().splitlines():  # The command issues its warnings by printing them.
        warnings.warn(line, stacklevel=1)
    found = pd.read_csv("finemap.variants.csv")
    return Seen(found["probability"].to_numpy(), found["converged"].all(), stream.getvalue())


def by_refit(X, y, prior, checkpoint=None, **options):
    with warnings.catch_warnings(action="ignore"), mock.patch.object(Watch, "advance"):
        post = bvs.fit(X, y, prior=priors.Normal(0.5), **options)
    table = post.sensitivity({"other": prior}, checkpoint=checkpoint)
    converged, kept = (table.attrs[key]["other"] for key in ("converged", "warnings"))
    return Seen(table["other"].to_numpy(), converged, " ".join(kept))


def by_estimator(kind, X, y, seed=0, **options):
    return seen(kind(random_state=seed, **options).fit(X, y).posterior_)


class Way(NamedTuple):
    fit: Callable[..., Seen]
    family: str = "gaussian"


WAYS = {
    "fit": Way(by_fit),
    "imputed": Way(by_imputing),
    "fit_many": Way(by_many),
    "fit_gram": Way(by_gram),
    "fit_summary": Way(by_summary),
    "finemap": Way(functools.partial(by_finemap, ["a.z", "a.ld"])),
    "finemap regions": Way(functools.partial(by_finemap, ["--regions", "list.csv"])),
    "sensitivity": Way(by_refit),
    "regressor": Way(functools.partial(by_estimator, BVSRegressor)),
    "selector": Way(functools.partial(by_estimator, BVSSelector)),
    "classifier": Way(functools.partial(by_estimator, BVSClassifier), "logistic"),
}
SAMPLED = {"prior": priors.Normal(0.01), "model_prior": priors.Bernoulli(0.01), "tolerance": 0.02}


def study(way, columns=100):
    """The first four columns matter only together, and the last matters alone."""
    X, y = masked(500, columns, 4, strength=2, family=way.family)
    return pd.DataFrame(X).add_prefix("x"), pd.Series(y, name="y")


def the_search(way):
    found = way.fit(*study(way), **SAMPLED)
    assert found.converged
    assert found.inclusion[:4].min() > 0.99


def the_checks(way):
    """With this many columns a region is padded, and with a model of one it is enumerated."""
    with pytest.warns(UserWarning, match="The prior, and not the data, decides 'x32'"):
        way.fit(*study(way, 33), prior=priors.Normal(1e6), max_size=1)


def the_warnings(way):
    """What the method itself warns of is issued, and stays with the result."""
    X, y = study(way, 5)
    X["x1"] = X["x0"] if way.family == "gaussian" else y
    message = "models have probability 0"
    with pytest.warns(UserWarning, match=message):
        found = way.fit(X, y, prior=priors.GPrior())
    assert message in found.kept


def the_seed(way):
    first, again, other = (way.fit(*study(way), **SAMPLED, seed=s).inclusion for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.any(first != other)


def the_time_limit(way):
    # Independent draws need no warm-up, and would meet the usual tolerance in their first block.
    options = SAMPLED | ({} if way.family == "gaussian" else {"tolerance": 0.001})
    with pytest.warns(UserWarning, match="not converged.*max_time"):
        assert not way.fit(*study(way), **options, max_time=1e-6).converged


def the_checkpoint(way):
    def run(**options):
        with mock.patch.object(Watch, "advance") as advance:
            found = way.fit(*study(way), **SAMPLED, checkpoint="kept", **options)
        return found.inclusion, sum(call.args[0] for call in advance.call_args_list)

    (first, steps), (again, steps_again) = run(), run()
    assert steps_again <= 1 < steps  # A batch counts one for its entry.
    np.testing.assert_array_equal(first, again)
    with pytest.raises(bvs.InputError, match="differs in 'seed'"):
        run(seed=1)


GUARANTEES = {
    "search": the_search,
    "checks": the_checks,
    "warnings": the_warnings,
    "seed": the_seed,
    "max_time": the_time_limit,
    "checkpoint": the_checkpoint,
}
# The warning that is tried is a g-prior's, which cannot be imputed under.
CASES = [case for case in itertools.product(WAYS, GUARANTEES) if case != ("imputed", "warnings")]
QUICK = [case for case in CASES if case[1] in ("checks", "warnings") or case[0] == "fit"]
QUICK.remove(("imputed", "checks"))
SLOW = [case for case in CASES if case[1] in ("search", "max_time")]


@pytest.mark.parametrize(("way", "guarantee"), tiered(CASES, QUICK, SLOW))
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning", "ignore:bvsjax. warning")
def test_every_way_in_gives_every_guarantee(way, guarantee, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GUARANTEES[guarantee](WAYS[way])


def test_a_guarantee_that_cannot_apply_is_named_wherever_the_result_goes(tmp_path):
    X, y = study(WAYS["fit"], 5)
    fit = functools.partial(bvs.fit_summary, scores(X, y), X.corr(), 500, prior=priors.GPrior())
    own = fit(in_sample=True)
    with warnings.catch_warnings(action="ignore"):
        panel = fit(in_sample=False)
    assert own.diagnostics.skipped == {}
    assert "Skipped" not in own.summary()
    panel.save(tmp_path / "saved")
    post = bvs.load(tmp_path / "saved")
    assert list(skipped := post.diagnostics.skipped) == ["checks"]
    assert "checks: ld is not" in post.summary()
    assert json.loads(json.dumps(export.as_json(post)))["diagnostics"]["skipped"] == skipped
    assert post.sensitivity({"other": priors.Normal(1e6)}).attrs["skipped"] == {"other": skipped}
