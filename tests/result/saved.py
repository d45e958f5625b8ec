"""Fits of every kind, and what a user can ask of one. Run this to add a new format's files."""

import json
import warnings

import numpy as np
import pandas as pd

import bvsjax as bvs
from bvsjax import priors
from bvsjax.result import storage
from tests.helpers import ROOT, factor_table

TABLE = (
    factor_table(30).rename(columns={"z": "z $1"}).assign(w=np.linspace(1, 3, 30), k=[1, 2] * 15)
)
TABLE = TABLE.assign(ill=np.where(TABLE.y > 0, "yes", "no"), band=pd.cut(TABLE.w, 2))
FORMULA = "log(y + 9) ~ bs(x, df=3) + group * scale(`z $1`) + C(k, contr.sum) + band + {w**2}"
PLAIN, SHORT = "y ~ x + group + `z $1`", {"num_chains": 8, "num_warmup": 20, "num_samples": 20}
FITS = {
    "exact": (FORMULA, {"heredity": True, "weights": "w", "prior": priors.ZellnerSiow()}),
    "custom": (PLAIN, {"model_prior": priors.Custom(lambda model: -1.0 * model.sum() ** 2)}),
    "screen": (PLAIN, {"method": bvs.Screen(window=2), "prior": priors.TwoNormal(1, 100)}),
    "expected": (PLAIN, {"prior": priors.ExpectedPosterior(3), "offset": "k"}),
    "informed": (PLAIN, SHORT),
    "oda": (PLAIN, SHORT | {"prior": priors.StudentT(3), "method": "oda"}),
    "mc3": (PLAIN, SHORT | {"prior": priors.ExpectedPosterior(3)}),
    "jump": ("ill ~ x + group", SHORT | {"family": "logistic", "prior": priors.FixedNormal(2)}),
}
# What format 1 could not hold.
LATER = {
    "adjusted": ("y ~ I(x - x.mean()) + `z $1` + offset(k)", {"adjust": ["group", "log(w)"]}),
    "counts": (
        "cbind(k, 3 - k) ~ x + factor(group)",
        SHORT | {"family": "logistic", "adjust": "w"},
    ),
}


def fit(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bvs.ConvergenceWarning)
        formula, options = (FITS | LATER)[name]
        return bvs.fit(formula, data=TABLE, **options)


def answers(post):
    """Those that do not rest on fresh random numbers, which a library may change."""
    top = post.top_models(3)
    numbers = [post.inclusion, post.inclusion_se, post.coef["mean"], post.size_distribution]
    numbers += [top["probability"], post.predict(TABLE[:3]), [post.log_score(TABLE[:3])]]
    numbers += [[post.model_probability(top["terms"][0]), post.any_included([0, 1])]]
    numbers += [post.diagnostics.by_term["se"], [post.unsampled_mass, post.log_evidence or 0]]
    words = [*post.coef.index, *post.median_model, *post.warnings, post.method, str(post.converged)]
    return np.concatenate(numbers).tolist(), words


def path_of(name, version):
    return ROOT / "tests" / "files" / f"{name}-{version}.bvs"


if __name__ == "__main__":
    from bvsjax.methods import enumerating

    enumerating.num_draws = lambda _: 256  # to keep the files small
    for name in LATER:
        if not (path := path_of(name, storage.FORMAT.version)).exists():
            (post := fit(name)).save(path)
            path.with_suffix(".json").write_text(json.dumps(answers(post)) + "\n")
