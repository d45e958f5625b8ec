"""Imports point one way, and nothing is public by accident."""

import ast
import importlib

import pytest

from tests.helpers import ROOT

LAYERS = "errors numerics model priors kernels exact search runtime data datasets posterior"
LAYERS = [
    *LAYERS.split(),
    "methods",
    "checks",
    "refitting",
    "fitting",
    "loading",
    "numpyro",
    "__init__",
    "cli",
    "__main__",
]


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
        named = package in ("pandas", "formulaic") and LAYERS.index(layer) < LAYERS.index("data")
        if upward or named or not package or name.startswith("jax._src"):
            yield name


def test_each_layer_imports_only_from_those_before_it():
    for file in (ROOT / "bvsjax").rglob("*.py"):
        layer = file.relative_to(ROOT / "bvsjax").parts[0].removesuffix(".py")
        assert not list(faults(layer, file.read_text(encoding="utf-8"))), file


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
