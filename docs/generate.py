"""Rewrite the parts of the manual that follow from the code: `python -m docs.generate`."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import bvsjax as bvs
import bvsjax.numpyro
from bvsjax import priors
from bvsjax.methods import choice
from bvsjax.model.families.table import FAMILIES
from bvsjax.result.spread import Spread

HERE = Path(__file__).parent
SLABS = [
    *(priors.Normal(), priors.TwoNormal(1, 100), priors.GPrior(), priors.ZellnerSiow()),
    *(priors.HyperG(), priors.BIC(), priors.StudentT(4), priors.Cauchy(), priors.Laplace()),
    *(priors.Horseshoe(), priors.FixedNormal(1), priors.ExpectedPosterior(3)),
    *(priors.HyperGN(), priors.CCH(), priors.Robust(), priors.AIC(), priors.Intrinsic()),
    *(priors.PowerExpectedPosterior(), priors.EmpiricalBayes()),
]
RESTRICTIONS = {
    "SizeWeights": {"model_prior": priors.SizeWeights([1, 2, 2, 1])},
    "Custom": {"model_prior": priors.Custom(lambda model: -1.0 * model.sum())},
    "heredity": {"heredity": True},
    "max_size": {"max_size": 2},
    "weights": {"weights": np.linspace(1, 2, 20)},
}


def job_of(*arguments: Any, **options: Any) -> Any:
    """What `fit` would hand to a method."""
    with mock.patch.object(choice, "choose", side_effect=LookupError) as choose:
        try:
            bvs.fit(*arguments, **options)
        except LookupError:
            return choose.call_args.args[1]
    raise AssertionError("fit chose no method")


def methods_for(family: str, **options: Any) -> list[str]:
    rng = np.random.default_rng(0)
    table = {"a": rng.normal(size=20), "b": rng.normal(size=20), "y": np.arange(20) % 2}
    table["y"] = table["y"] + (not FAMILIES[family].binary)
    try:
        job = job_of("y ~ a * b", data=table, family=family, **options)
    except bvs.InputError:
        return []
    return [name for name, method in choice.METHODS.items() if not method()._objection(job)]


def combinations() -> str:
    """Families that take the same methods share a row, and so do priors."""
    cells: dict[tuple[str, str], dict[str, list[str]]] = {}
    for family in FAMILIES:
        for prior in SLABS:
            if plain := methods_for(family, prior=prior):
                lost: dict[str, list[str]] = {}
                for name, options in RESTRICTIONS.items():
                    for method in set(plain) - set(methods_for(family, prior=prior, **options)):
                        lost.setdefault(method, []).append(name)
                limits = "; ".join(f"`{m}` takes no {_listed(lost[m])}" for m in sorted(lost))
                by_family = cells.setdefault((_listed(plain), limits), {})
                by_family.setdefault(family, []).append(type(prior).__name__)
    rows = []
    for (methods, limits), by_family in cells.items():
        for names in dict.fromkeys(map(tuple, by_family.values())):
            families = [family for family in by_family if tuple(by_family[family]) == names]
            rows.append(f"| {_listed(families)} | {_listed(names)} | {methods} | {limits} |")
    return "\n".join(["| `family` | `prior` | `method` | Limits |", "| --- " * 4 + "|", *rows])


def api() -> str:
    modules = {"bvs": bvs, "bvs.priors": priors, "bvs.kernels": bvs.kernels}
    modules |= {"bvs.datasets": bvs.datasets, "bvsjax.numpyro": bvsjax.numpyro}
    # The benchmarks import this file, and need not have that extra.
    modules |= {"bvsjax.sklearn": importlib.import_module("bvsjax.sklearn")}
    owners: dict[str, Any] = modules | {"Posterior": bvs.Posterior, "Spread": Spread}
    parts = []
    for title, owner in owners.items():
        rows = [f"## `{title}`", "", "| Name | What it is |", "| --- | --- |"]
        for name in getattr(owner, "__all__", None) or [n for n in dir(owner) if n[0] != "_"]:
            if not inspect.ismodule(member := getattr(owner, name)):
                summary = (inspect.getdoc(member) or "").partition("\n\n")[0].replace("\n", " ")
                rows.append(f"| `{name}{_parameters(member)}` | {summary.replace('|', '∣')} |")
        parts.append("\n".join(rows))
    return "\n\n".join(parts)


def _parameters(member: Any) -> str:
    made_for_you = member in (bvs.Posterior, bvs.kernels.Kernel)
    if not callable(member) or made_for_you or BaseException in getattr(member, "__mro__", ()):
        return ""
    signature = inspect.signature(member)
    given = (p for p in signature.parameters.values() if p.name not in ("self", "misspelt"))
    bare = [parameter.replace(annotation=parameter.empty) for parameter in given]
    return str(inspect.Signature(bare))


def _listed(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names)


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    result = {}
    for name, make in (("methods.md", combinations), ("api.md", api)):
        text = (HERE / name).read_text(encoding="utf-8")
        before, after = re.split(
            r"(?<=<!-- generated -->\n).*(?=<!-- end -->)", text, flags=re.DOTALL
        )
        result[HERE / name] = f"{before}{make()}\n{after}"
    return result


if __name__ == "__main__":
    for page, content in pages().items():
        page.write_text(content, encoding="utf-8")
