"""Imports point one way, and nothing is public by accident."""

import ast
import collections
import graphlib
import importlib
import re

import pytest

from bvsjax import priors
from bvsjax.model.families.table import FAMILIES
from tests.helpers import ROOT

LAYERS = """errors numerics model evidence priors kernels exact search runtime reading formula
design datasets prediction estimators plots result methods checks fitting numpyro sklearn
__init__ cli __main__"""
LAYERS = LAYERS.split()
PACKAGE = ROOT / "bvsjax"


def imports_of(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def faults(layer, source):
    for name in imports_of(source):
        package, target = [*name.split("."), ""][:2]
        target = target if target in LAYERS else "__init__"
        upward = package == "bvsjax" and LAYERS.index(target) > LAYERS.index(layer)
        named = package in ("pandas", "formulaic") and LAYERS.index(layer) < LAYERS.index("reading")
        if upward or named or not package or name.startswith("jax._src"):
            yield name


def test_each_layer_imports_only_from_those_before_it():
    for file in (ROOT / "bvsjax").rglob("*.py"):
        layer = file.relative_to(ROOT / "bvsjax").parts[0].removesuffix(".py")
        assert not list(faults(layer, file.read_text(encoding="utf-8"))), file


def test_no_imports_run_in_a_circle():
    def name_of(file):
        return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")

    def as_run(file):
        return re.sub(r"if TYPE_CHECKING:\n(    .*\n|\n)+", "", file.read_text(encoding="utf-8"))

    sources = {name_of(file): as_run(file) for file in PACKAGE.rglob("*.py")}
    graph = {
        module: {name if name in sources else name.rpartition(".")[0] for name in imports_of(text)}
        for module, text in sources.items()
    }
    assert "bvsjax.fitting.solving" in graph["bvsjax.fitting.fit"]
    graphlib.TopologicalSorter(graph).prepare()


def test_every_folder_is_small_and_on_the_map():
    text = (ROOT / "ARCHITECTURE.md").read_text(encoding="utf-8")
    for folder in (file.parent for file in PACKAGE.rglob("__init__.py")):
        assert len(list(folder.glob("*.py"))) <= 16, folder
        assert f"{folder.name}/" in text


def test_the_tests_mirror_the_package():
    folders = {file.parent.name for file in (ROOT / "tests").rglob("test_*.py")}
    assert folders - set(LAYERS) == {"project", "released"}


def test_the_check_notices_each_kind_of_fault():
    source = (
        "import pandas\nfrom bvsjax import fit\nfrom bvsjax.runtime import run\nfrom .x import y"
    )
    assert len(list(faults("kernels", source))) == 4


@pytest.mark.parametrize("name", ["bvsjax", "bvsjax.priors", "bvsjax.kernels", "bvsjax.numpyro"])
def test_a_public_module_shows_only_what_it_lists(name):
    module = importlib.import_module(name)
    shown = {key for key in vars(module) if not key.startswith("_")}
    assert shown - set(LAYERS) == set(module.__all__) - set(LAYERS)


# What each adapter alone may use, as patterns of dotted names and of text in the code.
UNDOCUMENTED = {
    "numerics/jax_internals.py": r"jax\.(_src|core|extend|interpreters|lib\b|const|config\.values)"
    r"|enable_x64\.value|\.(node_data|args_info|client)\b|^xla_[a-z]",
    "numpyro/_internals.py": r"numpyro\.(ops|util)|\b_(init_strategy|sample_fn)\b",
    "formula/internals.py": r"formulaic\.(parser|utils|materializers)|__formulaic|__wrapped__"
    r"|\.(eval_method|encoder_state|transform_state)\b",
}


def adapters_needed(source):
    names = list(imports_of(source))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            names.append(ast.unparse(node))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            names.append(node.value)
    return {file for file, used in UNDOCUMENTED.items() if any(map(re.compile(used).search, names))}


def test_only_a_librarys_adapter_uses_its_undocumented_parts():
    for file in PACKAGE.rglob("*.py"):
        own = {file.relative_to(PACKAGE).as_posix()} & UNDOCUMENTED.keys()
        assert adapters_needed(file.read_text(encoding="utf-8")) == own, file


def askings(source):
    """The lines that compare with a family's name, or test for a class of prior or family."""
    kinds = {*priors.__all__, *(type(family).__name__ for family in FAMILIES.values())}
    kinds -= {"Bernoulli", "BetaBinomial", "Custom", "SizeWeights", "InverseGamma"}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            if FAMILIES.keys() & {c.value for c in ast.walk(node) if isinstance(c, ast.Constant)}:
                yield node.lineno
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
            named = re.findall(r"\w+", ast.unparse(node.args[1]))
            if any(name in kinds or re.fullmatch(r"\w+(Slab|Mixture)", name) for name in named):
                yield node.lineno


def test_only_its_own_files_ask_which_family_or_prior_a_problem_has():
    # Old files know each prior by a field, and the NumPyro block has families of its own.
    own = "model/families/", "model/prior/", "model/stored.py", "first_release.py", "numpyro/"
    files = (f for f in PACKAGE.rglob("*.py") if not any(part in f.as_posix() for part in own))
    found = {file: list(askings(file.read_text(encoding="utf-8"))) for file in files}
    assert not {file: lines for file, lines in found.items() if lines}
    source = "a == 'cox'\nisinstance(a, b | priors.BIC)\nisinstance(a, HeavySlab)"
    assert sorted(askings(source)) == [1, 2, 3]


def test_no_two_classes_have_one_name():
    texts = (file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py"))
    names = collections.Counter(n for t in texts for n in re.findall(r"^class _?(\w+)", t, re.M))
    assert not [name for name, count in names.items() if count > 1]
