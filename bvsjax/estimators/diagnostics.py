"""The record of what ran and whether to trust it."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

from bvsjax.design.design import Design
from bvsjax.numerics.arrays import Frozen
from bvsjax.runtime.chains.policy import StopReason


class Diagnostics(Frozen, eq=False):
    """What ran, and how far to trust it.

    Attributes:
        problems: Why the result is not converged; empty if it is.
        stopped_by: `"tolerance"`, `"num_samples"`, `"step_cap"`, `"max_time"`, `"interrupt"`,
            or for an enumeration `"completion"`.
        max_se, min_ess: The worst Monte Carlo error and effective sample size of a term.
        max_rhat: The worst nested R-hat, over terms, coefficients and the model's size.
        num_chains, num_warmup, num_samples: What ran; steps are counted for one chain.
        num_draws: The number of draws kept, on which intervals rest.
        num_models: The number of models enumerated; 0 for a sampler.
        seconds: Time in the method, with compilation.
        by_term: `se`, `ess` and `rhat` of each inclusion probability.
        by_column: The same for each coefficient's mean, without the intercept.
        skipped: For each guarantee that could not apply, such as `"checks"`, the reason.
    """

    problems: tuple[str, ...]
    stopped_by: StopReason | Literal["completion"]
    max_se: float
    min_ess: float
    max_rhat: float
    tolerance: float
    num_chains: int
    num_warmup: int
    num_samples: int
    num_draws: int
    num_models: int
    dtype: str
    seconds: float
    by_term: pd.DataFrame = dataclasses.field(repr=False)
    by_column: pd.DataFrame = dataclasses.field(repr=False)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def _verdict(self) -> str:
        """The verdict in the words that a plot shows."""
        if self.problems:
            return "NOT CONVERGED" if self.num_chains else "APPROXIMATE"
        return "Converged" if self.num_chains or self.max_se else "Exact"

    @property
    def cut_short(self) -> bool:
        """Whether Ctrl-C or `max_time` ended the run."""
        return self.stopped_by in ("interrupt", "max_time")


def tables(design: Design, by_term: Iterable[ArrayLike], by_column: Iterable[ArrayLike]) -> dict:
    """Make the tables `by_term` and `by_column`, from errors, effective sample sizes and R-hats."""

    def table(values: Iterable[ArrayLike], index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(("se", "ess", "rhat"), values, strict=True)), index)

    return {
        "by_term": table(by_term, pd.Index(design.terms, name="term")),
        "by_column": table(by_column, pd.Index(design.columns, name="column")),
    }
