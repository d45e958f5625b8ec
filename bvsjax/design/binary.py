"""Turn a binary response that is given as two labels into 0 and 1."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bvsjax.errors import InputError, listed
from bvsjax.model.families.family import Family


def encode(
    values: Any, label: str, family: Family, known: list[Any] | None = None
) -> tuple[Any, list[Any]]:
    """Return the response as numbers, and any labels that it has. The later is the event."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) != 1 or getattr(values, "dtype", np.dtype(object)).kind in "iuf":
        return values, []
    column = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values).tolist())
    kind, present = types.infer_dtype(column), column.dropna()
    if not family.binary:
        found = present.unique() if kind in ("string", "categorical") else []
        if len(found) == 2 and np.isnan(pd.to_numeric(list(found), errors="coerce")).any():
            raise InputError(
                f"{label} holds two labels, {listed(found)}, and not numbers. For a binary "
                "response, use family='logistic'."
            )
        return values, []
    if kind == "boolean":
        return values, [False, True]
    if kind not in ("string", "categorical", "mixed", "mixed-integer"):
        return values, []
    labels = known or list(present.unique())
    if not known and len(labels) <= 2:
        order = list(column.cat.categories) if kind == "categorical" else sorted(labels, key=str)
        labels = sorted(labels, key=order.index)
    elif not known:
        labels = list(present.value_counts().index[:2])
    if (stray := present[~present.isin(labels)]).size:
        raise InputError(
            f"{label} is {stray.iloc[0]!r} in row {stray.index[0]}, but a binary response has only "
            f"two labels, here {listed(labels)}."
        )
    labels = [x if isinstance(x, str | int | float) else np.asarray(x).item() for x in labels]
    codes = {name: float(code) for code, name in enumerate(labels)}
    return column.astype(object).map(codes).astype(float), labels
