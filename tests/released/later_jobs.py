"""The kinds of job that the second release added, and the program that saves them.

`python -m tests.released.later_jobs FOLDER`, with that release first on the path, writes what
`tests.released.jobs` does, and the same for these.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

import bvsjax as bvs
from bvsjax import cli, priors
from bvsjax.methods import enumerating
from bvsjax.prediction import weighed
from bvsjax.runtime import weighing
from tests.helpers import ROOT, masked
from tests.released import jobs


def _tables():
    known, rows = jobs.TABLES, np.arange(40)
    X, y = masked(120, 12, 4, family="logistic", strength=2.0)
    sets = pd.DataFrame(X.round(3)).add_prefix("x")
    tables = {
        "holes": known["small"].assign(a=known["small"].a.mask(rows % 7 == 0)),
        "binary holes": known["binary"].assign(a=known["binary"].a.mask(rows % 7 == 0)),
        "binary ten": known["ten"].assign(y=known["ten"].y > 0),
        "binary wide": known["wide"].iloc[:, :60].assign(y=known["wide"].y > 0),
        "separated": known["small"].assign(y=(known["small"].g == "w") & (rows % 2 == 0)),
        "sets": sets.assign(y=masked(120, 12, 4)[1].round(3)),
        "binary sets": sets.assign(y=y),
    }
    return known | tables


TABLES = _tables()
_JUMP = {"method": "jump", "family": "logistic"}
_COX = {"family": "cox", "censored": np.arange(40) % 5 == 0, "strata": np.arange(40) % 2}
# The table and the options. `run_chains` can do those that neither adjust nor impute.
SAMPLED = {
    "cox": ("times", _JUMP | _COX),
    "maximised": ("binary", _JUMP | {"prior": priors.CCH()}),
    "near": ("binary wide", _JUMP),
    "rays": ("separated", _JUMP | {"prior": priors.StudentT(3)}),
    "jump hops": ("binary sets", _JUMP),
    "fixed": ("small", {"method": "jump", "prior": priors.FixedNormal(1)}),
    "hops": ("sets", {"method": "informed"}),
    "robust": ("small", {"method": "informed", "prior": priors.Robust()}),
    "adjusted": ("small", {"method": "informed", "adjust": "g"}),
    "adjusted jump": ("counts", _JUMP | {"family": "poisson", "adjust": "b"}),
    "imputed": ("holes", {"missing": "impute"}),
    "imputed probit": ("binary holes", {"missing": "impute", "family": "probit"}),
    "gram": ("ten", {"method": "informed"}),
    "summary": ("ten", {"method": "informed"}),
}
KERNELS = list(SAMPLED)[:8]
# Those of the table "ten", written out because BLAS rounds them in another way on each processor.
Z_SCORES = [
    4.792660062264871,
    -1.3991832803314659,
    -1.2432045476519207,
    1.4578966831795044,
    -0.027965317207822745,
    1.7071255663019715,
    -0.717432661556269,
    -0.8477438349595293,
    0.715591510531371,
    -0.35230697487289603,
]
WEIGHED = {
    "weighed": ("binary ten", {"family": "logistic"}),
    "weighed bic": ("binary ten", {"method": "exact", "family": "logistic", "prior": priors.BIC()}),
    "weighed cox": ("times", {"method": "exact"} | _COX),
}


def fit(name, **options):
    table, own = (SAMPLED | WEIGHED)[name]
    X, y = TABLES[table].drop(columns="y"), TABLES[table].y
    options = own | ({"num_chains": jobs.CHAINS} if name in SAMPLED else {}) | options
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(weighing, "_BATCHES_A_BLOCK", 1),
    ):
        if name == "gram":
            X, y = X - X.mean(), y - y.mean()
            return bvs.fit_gram(X.T @ X, X.T @ y, y @ y, len(y), **options)
        if name == "summary":
            return bvs.fit_summary(pd.Series(Z_SCORES, X.columns), X.corr(), 40, **options)
        return bvs.fit(X, y, **options)


def kernel_of(name):
    table, options = SAMPLED[name][0], dict(SAMPLED[name][1])
    return jobs.kernel_for(TABLES[table], options.pop("method"), None, options)


def fit_many(count, **options):
    """The first `count` responses of a batch: one enumerated, and one sampled."""
    X, y = TABLES["ten"].drop(columns="y"), TABLES["ten"].y
    Y = pd.DataFrame({"u": y, "v": y + X.x3, "w": y - X.x7}).iloc[:, :count]
    with warnings.catch_warnings(action="ignore"):
        return [
            bvs.fit_many(X, Y, method=method, **{k: f"{v}.{method}" for k, v in options.items()})
            for method in ("exact", "informed")
        ]


def finemap(folder, count, *flags):
    """The variants' table for the first `count` of two regions."""
    shutil.copytree(ROOT / "tests/files/plink", folder, dirs_exist_ok=True)
    lines = ["region,summary,ld", "a,two.PHENO1.glm.linear,one.ld", "b,one.assoc.linear,one.ld"]
    (folder / "regions.csv").write_text("\n".join(lines[: 1 + count]) + "\n")
    words = "finemap", "--regions", folder / "regions.csv", "--out", folder / "out", *flags
    assert cli.main(list(map(str, words))) == 0
    return pd.read_csv(folder / "out.variants.csv")


def write(folder):
    for name in [*WEIGHED, *SAMPLED]:
        if name in WEIGHED:
            with mock.patch.object(weighed, "num_draws", return_value=256):
                for _ in range(2):
                    fit(name, checkpoint=folder / f"{name}.fit", max_time=1e-9)
                post = whole = fit(name)
        else:
            with jobs.stopping("Sampling", 3):
                post = fit(name, checkpoint=folder / f"{name}.fit")
            whole = fit(name)
        post.save(folder / f"{name}.bvs")
        notes = {"whole": (whole.inclusion.tolist(), whole.inclusion_se.tolist())}
        (folder / f"{name}.json").write_text(json.dumps(notes | {"answers": jobs.answers(post)}))
        if name in KERNELS:
            with jax.enable_x64(True), jobs.stopping("Warming up", 3):
                jobs.run(kernel := kernel_of(name), checkpoint=folder / f"{name}.run")
            jobs.save_problem(folder / f"{name}.npz", kernel)
    with mock.patch.object(enumerating, "num_draws", return_value=256):
        found = [batch.inclusion.to_numpy().tolist() for batch in fit_many(3)]
        fit_many(2, checkpoint=folder / "many")
    (folder / "many.json").write_text(json.dumps(found))
    finemap(scratch := folder / "scratch", 1, "--checkpoint", folder / "finemap.batch")
    finemap(scratch, 2).to_json(folder / "finemap.json")
    shutil.rmtree(scratch)


if __name__ == "__main__":
    jobs.write(Path(sys.argv[1]), [], release=2)
    write(Path(sys.argv[1]))
