"""The package as it reaches a user: installed elsewhere, and as its manual describes it."""

import json
import re
import subprocess
import sys
import venv

import jax
import pytest
from matplotlib import pyplot as plt

import bvsjax as bvs
from benchmarks import devices
from docs import generate
from tests.helpers import ROOT, SHARED, tiered


@pytest.fixture
def as_a_user(monkeypatch, tmp_path):
    """In an empty folder, under JAX's default settings."""
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
    plt.close("all")


def test_the_generated_parts_of_the_manual_are_current():
    for page, content in generate.pages().items():
        assert page.read_text(encoding="utf-8") == content, "run python -m docs.generate"


def test_every_link_in_the_manual_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(
            r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            titles = (
                re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else []
            )
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert not anchor or anchor in slugs, (page, anchor)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("data_sets", tiered([1, 2], slow=[1]))
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_was_saved_with_a_figure(monkeypatch, as_a_user, path, data_sets):
    monkeypatch.setenv("BVSJAX_DATA", str(SHARED))
    cells = [c for c in json.loads(path.read_text(encoding="utf-8"))["cells"] if "outputs" in c]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    code, found = re.subn(r"(RUNS, DATA_SETS, SPLITS =).*", rf"\1 10, {data_sets}, 1", code)
    if data_sets > 1 and not found:
        pytest.skip("this notebook has no repeats to vary")
    exec(code, {"__name__": __name__})
    assert plt.get_fignums()
    assert any("image/png" in output.get("data", {}) for c in cells for output in c["outputs"])


@pytest.mark.slow
def test_the_benchmark_for_devices_writes_its_files(as_a_user, tmp_path):
    devices.main(f"--kernels informed --chains 8 --steps 64 --out {tmp_path / 'out'}".split())
    report = json.loads((tmp_path / "out.json").read_text())
    assert report["runs"][0]["steps_a_second"] > 0
    assert (tmp_path / "out.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_examples_in_the_manual_run_and_print_what_it_shows(as_a_user, capsys):
    count = 0
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        names = {"__name__": __name__}
        example = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
        for code, shown in re.findall(example, page.read_text(encoding="utf-8"), re.DOTALL):
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
            assert not shown or printed.split() == shown.split(), page.name
            count += bool(shown)
    assert count >= 12


@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", tiered(["wheel", "git"], slow=["wheel"]))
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
    run(tmp_path / "env/bin/pip", "install", "--no-compile", requirement)
    command = ["fit", "hald", "--response", "y", "--model-prior", "Bernoulli(0.5)", "--json"]
    printed = json.loads(run(tmp_path / "env/bin/bvsjax", *command))
    assert printed["inclusion"]["x3"] == pytest.approx(0.426948, abs=1e-6)
    run(tmp_path / "env/bin/bvsjax", *command, "--save", "result", "--plots", "plots")
    for name in ("new.xlsx", "new.parquet"):
        table = bvs.datasets.load("hald")
        (table.to_excel if name == "new.xlsx" else table.to_parquet)(tmp_path / name)
        assert len(run(tmp_path / "env/bin/bvsjax", "predict", "result", name).splitlines()) == 14
