"""The table of families, and the checks of what a user gives one."""

from typing import Any

import numpy as np

from bvsjax.errors import InputError, check_choice
from bvsjax.model.families.binary import Logistic, Probit
from bvsjax.model.families.counts import NegativeBinomial, Poisson
from bvsjax.model.families.cox import Cox
from bvsjax.model.families.family import Family
from bvsjax.model.families.gaussian import Gaussian
from bvsjax.model.families.positive import Exponential, Gamma
from bvsjax.numerics.arrays import Floats

_KINDS = (
    Gaussian,
    Probit,
    Logistic,
    Poisson,
    NegativeBinomial,
    Exponential,
    Gamma,
    Cox,
)
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in _KINDS}


def resolve_family(name: Any, **extras: Any) -> tuple[Family, Any]:
    """Return a family by name, and the one of `extras` that it takes."""
    for ours in (one for one in FAMILIES.values() if str(name).casefold() in one.other_names):
        extra = " It takes counts of successes with trials=." * (ours.extra == "trials")
        raise InputError(f"Unknown family {name!r}. Did you mean {ours.name!r}?{extra}")
    check_choice("family", name, list(FAMILIES))
    for keyword, value in extras.items():
        owners = [one.name for one in FAMILIES.values() if one.extra == keyword]
        if keyword == "strata":
            owners = [one.name for one in FAMILIES.values() if not one.separable]
        if value is not None and name not in owners:
            theirs = " or ".join(map(repr, owners))
            raise InputError(f"{keyword} is for family={theirs}, not {name!r}.")
    return FAMILIES[name], extras.get(FAMILIES[name].extra or "")


def check_responses(family: Family, y: Floats, extra: Floats, label: str, rows: Any = None) -> None:
    """Name the first row whose response, trials or censoring is impossible."""
    checks = [(label, y, family.supports(y, extra), family.support)]
    if family.extra == "trials":
        checks.insert(0, ("trials", extra, Poisson().supports(extra, y), Poisson.support))
    elif family.extra == "censored":
        checks.insert(0, ("censored", extra, np.isin(extra, (0, 1)), "0 or 1, or a Boolean"))
    for name, values, possible, wanted in checks:
        if not possible.all():
            row = int(np.argmin(possible))
            raise InputError(
                f"{name} is {values[row]:g} in row {row if rows is None else rows[row]}, but in "
                f"this family ({family.description}) it must be {wanted}."
            )
