"""How a result varies with the training sample (Fouskakis and Ntzoufras 2013, §6)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bvsjax.errors import InputError
from bvsjax.numerics.arrays import Frozen, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Spread(Frozen, repr=False, eq=False):
    """Probabilities under each training sample of an `ExpectedPosterior` prior.

    Attributes:
        rows: The samples' row numbers, as `training_samples` takes them.
        inclusion_by_sample, models_by_sample: A row for each sample, and a column for each term
            or leading model.
        method: What computed them.
    """

    rows: Indices
    inclusion_by_sample: pd.DataFrame
    models_by_sample: pd.DataFrame
    method: str
    _verdict: str = ""

    @property
    def inclusion(self) -> pd.DataFrame:
        """A table by term of `mean`, `median`, `sd`, `2.5%`, `97.5%` and the mean's error `se`."""
        return _describe(self.inclusion_by_sample)

    @property
    def models(self) -> pd.DataFrame:
        """The table of `inclusion` by model, with `odds`: the first model's median over each."""
        table = _describe(self.models_by_sample)
        return table.assign(odds=table["median"].iloc[0] / table["median"])

    def __repr__(self) -> str:
        tables = (table.to_string(float_format="%.3f") for table in (self.inclusion, self.models))
        return "\n\n".join([f"Over {len(self.rows):,} training samples", *tables])

    def plot_inclusion(self, ax: "Axes | None" = None, *, beside: "Spread | None" = None) -> "Axes":
        """Return axes with box plots of inclusion, and those of another fit `beside` them."""
        return self._plot("inclusion_by_sample", "Inclusion probability", ax, beside)

    def plot_models(self, ax: "Axes | None" = None, *, beside: "Spread | None" = None) -> "Axes":
        """Return axes with box plots of the leading models' probabilities."""
        return self._plot("models_by_sample", "Model probability", ax, beside)

    def _plot(self, name: str, label: str, ax: "Axes | None", beside: "Spread | None") -> "Axes":
        from bvsjax.plots import drawing

        if beside is not None and not isinstance(beside, Spread):
            raise InputError("beside must be the spread() of another fit.")
        fits = [self] if beside is None else [self, beside]
        ax = drawing.boxes([(fit.method, getattr(fit, name)) for fit in fits], label, ax)
        return drawing.stamped(ax, "; ".join(dict.fromkeys(fit._verdict for fit in fits)))


def _describe(values: pd.DataFrame) -> pd.DataFrame:
    sd = values.std().fillna(0)
    columns = {"mean": values.mean(), "median": values.median(), "sd": sd}
    columns |= {f"{level:.1%}": values.quantile(level) for level in (0.025, 0.975)}
    return pd.DataFrame(columns | {"se": sd / np.sqrt(len(values))})
