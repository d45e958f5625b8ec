"""The package as it reaches a user: installed elsewhere, and as its manual describes it."""

import json
import re
import subprocess
import sys
import venv

import pytest

import bvsjax as bvs
from tests.helpers import ROOT


def test_the_public_names_are_those_of_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    members = [name for name in dir(bvs.Posterior) if not name.startswith("_")]
    for name in [*bvs.__all__, *bvs.priors.__all__, *bvs.kernels.__all__, *members]:
        assert re.search(rf"`[\w.]*\b{name}\b", manual), name


@pytest.mark.slow
def test_the_examples_in_the_manual_run():
    count = 0
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        names = {"__name__": __name__}
        for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            exec(compile(code, page.name, "exec"), names)
            count += 1
    assert count >= 5


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_runs_outside_the_checkout(tmp_path, source):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    venv.create(tmp_path / "env", with_pip=True)
    run(tmp_path / "env/bin/pip", "install", requirement)
    command = ["fit", "hald", "--response", "y", "--model-prior", "Bernoulli(0.5)", "--json"]
    printed = json.loads(run(tmp_path / "env/bin/bvsjax", *command))
    assert printed["inclusion"]["x3"] == pytest.approx(0.426948, abs=0.02)
