"""Whole default fits of real tables, and the samplers' efficiency, beside the first release.

    python -m benchmarks.release [whole] [efficiency] [rate] [golub] [spectra]

Each side runs in processes of its own, and they take turns. The release is read from git.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import SHARED, describe_machine, verdict
from benchmarks.first_answer import COMMANDS, seconds

RELEASE, ROOT = "33e2bf3", Path(__file__).resolve().parents[1]
WHOLE = """
import json, sys, time, warnings, pandas as pd, bvsjax as bvs
from bvsjax.priors import *
warnings.simplefilter("ignore")
table, options = pd.read_csv(sys.argv[1], keep_default_na=False), eval(f"dict({sys.argv[2]})")
wall, cpu = time.perf_counter(), time.process_time()
post = bvs.fit(table, "y", progress=False, **options)
wall, cpu, run = time.perf_counter() - wall, time.process_time() - cpu, post.diagnostics
print(json.dumps({"wall": wall, "cpu": cpu, "converged": post.converged, "by": run.stopped_by}))
"""
# Every second of a compiled fit counts, the search's too. The variance is that between chains,
# without the allowance for unseen models that a stated error now holds.
STEPS = """
import json, sys, numpy as np, bvsjax as bvs
from bvsjax.priors import *
from benchmarks.common import load, timed_fit
(convergence,) = (m for k, m in sys.modules.items() if k.endswith(".convergence") and "bvsjax" in k)
count = 6 if "replicates" in convergence.assess.__code__.co_varnames[:2] else 5
convergence.assess = lambda *given, whole=convergence.assess: whole(*given[:count])
convergence.widened = lambda found, *_: found
data, options = load(sys.argv[1]), eval(f"dict({sys.argv[2]})")
timed_fit(data, **(options | {"num_warmup": 0, "num_samples": 2}))
fits = [timed_fit(data, seed=seed, **options) for seed in range(int(sys.argv[3]))]
variance = np.mean([np.sum(post.inclusion_se**2) for post, _ in fits])
print(json.dumps({"variance": variance, "wall": min(taken for _, taken in fits)}))
"""
SPARSE = "model_prior=Bernoulli(expected_size=5), num_warmup=500"
EFFICIENCY = {
    "growth": ("prior=GPrior(), num_warmup=1000, num_samples=4000", 8),
    "eyedata": (f"{SPARSE}, num_samples=2000", 6),
    "riboflavin": (f"{SPARSE}, num_samples=1000", 2),
}
RATE = "method=bvs.ODA(form='collapsed'), num_chains=1024, num_warmup=200, num_samples=600"
CAP_SECONDS = 300


def run(package: Path, program: str, *arguments: object) -> dict[str, Any]:
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=package, env=environment))


def table(name: str) -> Path:
    return SHARED / "data" / f"{name}.csv.gz"


def import_seconds(folder: Path) -> float:
    return min(seconds(COMMANDS["import"][0], str(folder)) for _ in range(5))


def described(found: dict[str, Any]) -> str:
    state = "converged" if found["converged"] else f"not converged ({found['by']})"
    return f"{found['wall']:.1f} s and {found['cpu']:.0f} core-s, {state}"


def whole(release: Path) -> list[bool]:
    met, imported = [], import_seconds(release)
    for name, options, measure, target in (
        ("ames", "", "wall", 10),
        ("tecator", "prior=GPrior()", "cpu", 5),
    ):
        old, new = (run(package, WHOLE, table(name), options) for package in (release, ROOT))
        ratio = old[measure] / new[measure]
        met.append(new["converged"] and ratio >= target)
        print(
            f"{name} {options}: release {described(old)}; now {described(new)}; "
            f"{ratio:.1f} times quicker by {measure}, target {target} {verdict(met[-1])}"
        )
    old, new = (
        run(package, WHOLE, table("tecator"), "prior=Cauchy()") for package in (release, ROOT)
    )
    met.append(new["converged"] and new["wall"] <= 30 * imported)
    print(
        f"tecator prior=Cauchy(): release {described(old)}; now {described(new)}; "
        f"{new['wall'] / imported:.0f} times the import ({imported:.2f} s), "
        f"target 30 {verdict(met[-1])}"
    )
    return met


def efficiency(release: Path) -> list[bool]:
    met = []
    for name, arguments in EFFICIENCY.items():
        turns = [
            [run(package, STEPS, name, *arguments) for package in (release, ROOT)] for _ in "ab"
        ]
        old, new = (
            1 / (side[0]["variance"] * np.min([found["wall"] for found in side]))
            for side in zip(*turns, strict=True)
        )
        met.append(new >= old)
        print(
            f"{name}: efficiency {old:,.0f} in the release and {new:,.0f} now; ratio "
            f"{new / old:.2f}, target 1 {verdict(met[-1])}"
        )
    return met


def rate(release: Path) -> list[bool]:
    old, new = (run(package, STEPS, "growth", RATE, 2)["wall"] for package in (release, ROOT))
    print(
        f"ODA on growth: {old / new:.2f} times the release's rate, target 1 {verdict(new <= old)}"
    )
    return [new <= old]


def golub(_: Path) -> list[bool]:
    """The release is left out, as it gives no answer in eleven minutes."""
    found = run(ROOT, WHOLE, table("golub"), "family='logistic'")
    met = found["wall"] <= CAP_SECONDS
    print(f"golub, logistic: {described(found)}; cap {CAP_SECONDS} s {verdict(met)}")
    return [met]


def spectra(folder: Path) -> list[bool]:
    """Heavy tails on 401 wavelengths. The table is `gasoline`, from R's package pls."""
    file, imported = folder / "gasoline.csv", import_seconds(folder)
    write = f"with(pls::gasoline, write.csv(cbind(y = octane, NIR), '{file}', row.names = FALSE))"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", write]).returncode:
        print("skipped spectra: install R and its package pls")
        return []
    found = run(ROOT, WHOLE, file, "prior=Cauchy()")
    met = found["converged"] and found["wall"] <= 40 * imported
    print(
        f"gasoline prior=Cauchy(): {described(found)}; {found['wall'] / imported:.0f} times the "
        f"import ({imported:.2f} s), target 40 {verdict(met)}"
    )
    return [met]


if __name__ == "__main__":
    describe_machine()
    if not table("ames").exists():
        sys.exit(print(f"skipped: the tables are not in {SHARED / 'data'}"))
    parts = {part.__name__: part for part in (whole, efficiency, rate, golub, spectra)}
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", RELEASE, "bvsjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=source, check=True)
        results = [met for name in sys.argv[1:] or parts for met in parts[name](Path(folder))]
    sys.exit(not all(results))
