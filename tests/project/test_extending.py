"""Follow the manual's steps for adding a sampler, a prior and a family, in a copy."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from tests.helpers import ROOT, assert_within_error, small_table, split, tiered
from tests.reference import rejection
from tests.reference.brute import under_normal

PROGRAM = """
import json, sys, bvsjax as bvs
options = eval(f"dict({sys.argv[1]})")
options |= {} if "family" in options else {"noise_prior": bvs.priors.InverseGamma(1, 1)}
bvs.fit("y ~ .", data="table.csv", **options).save("saved")
post = bvs.load("saved")
print(json.dumps([post.converged, list(post.inclusion), list(post.inclusion_se)]))
"""
TABLE = small_table(20).apply(stats.zscore)


def fit_in_a_copy(folder, options, table=TABLE):
    shutil.copytree(ROOT / "bvsjax", folder / "bvsjax")
    text = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    for name, code in re.findall(r"```py\n# (bvsjax/\S+)\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(code, encoding="utf-8")
    for name, change in re.findall(r"```diff\n--- (\S+)\n(.*?)```", text, re.DOTALL):
        source = (folder / name).read_text(encoding="utf-8")
        for kept, added in re.findall(r"^ (.*\n)\+(.*\n)", change, re.MULTILINE):
            assert source.count(kept) == 1
            source = source.replace(kept, kept + added)
        (folder / name).write_text(source, encoding="utf-8")
    table.to_csv(folder / "table.csv", index=False)
    output = subprocess.check_output([sys.executable, "-c", PROGRAM, options], cwd=folder)
    converged, inclusion, se = json.loads(output)
    assert converged
    return inclusion, se


@pytest.mark.slow
def test_the_new_sampler_finds_the_truth(tmp_path):
    inclusion, se = fit_in_a_copy(tmp_path, "method='random_scan'")
    assert_within_error(inclusion, under_normal(*split(TABLE), noise=(1, 1)).inclusion, se)


@pytest.mark.slow
def test_the_new_prior_gives_its_posterior(tmp_path, monkeypatch):
    inclusion, se = fit_in_a_copy(tmp_path, "prior=bvs.priors.LogNormalScale(2)")
    monkeypatch.setitem(rejection.MIXING, "new", lambda rng, size: rng.lognormal(0, 2, size))
    setting = np.arange(4), (), None, (1, 1), (1, 1), 400_000
    drawn = rejection.posterior_draws(*split(TABLE), "new", *setting)["included"]
    assert_within_error(inclusion, drawn.mean(0), np.hypot(se, stats.sem(drawn.astype(float))))


@pytest.mark.parametrize("method", tiered(["jump", "exact", "geweke"], slow=["jump"]))
def test_the_new_family_gives_its_posterior(tmp_path, method):
    x, y = TABLE["a"].to_numpy(), np.floor(np.exp(0.4 * TABLE["y"].to_numpy()))
    options = f"family='geometric', method={method!r}"
    inclusion, se = fit_in_a_copy(tmp_path, options, TABLE[["a"]].assign(y=y))
    grid = np.linspace(-6, 6, 241)
    means = np.exp(grid[:, None, None] + np.outer(grid, x))
    mass = stats.geom.pmf(y + 1, 1 / (1 + means)).prod(axis=2).sum(axis=0)
    slab = 0.05 * stats.norm.pdf(grid) @ mass
    assert_within_error(inclusion, [slab / (slab + mass[120])], se)
