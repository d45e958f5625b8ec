"""Results for other programs: ArviZ, JSON and spreadsheets."""

import csv
import dataclasses
import io
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvsjax.design.design import INTERCEPT

if TYPE_CHECKING:
    from bvsjax.result.posterior import Posterior

_JSON_MODELS, _INDEPENDENT_CHAINS = 10, 4


def to_arviz(post: "Posterior") -> Any:
    """Return the kept draws for ArviZ. They are in order of chain, and then of step."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install bvsjax with its extra 'arviz'.") from None
    draws = post._found.predictive.draws
    chains = post.diagnostics.num_chains or _INDEPENDENT_CHAINS
    while chains > max(len(draws) // chains, 1):  # ArviZ would take the axes for swapped
        chains = chains // 2
    coef = post._coefficients.draws(np.arange(len(draws)))
    variables: dict[str, np.ndarray] = {"included": draws.included.astype(np.int8), "coef": coef}
    variables["size"] = draws.included.sum(axis=1)
    if post._design.family.dispersed:
        variables["sigma"] = draws.sigma
    shape = chains, len(draws) // chains
    kept = math.prod(shape)
    posterior = {k: v[:kept].reshape(*shape, *v.shape[1:]) for k, v in variables.items()}
    coords = {"term": post._design.terms, "column": post._design.coefficients}
    dims = {"included": ["term"], "coef": ["column"]}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)


def as_json(post: "Posterior") -> dict[str, Any]:
    """Return the main results as JSON's types, with null for what is not finite."""
    run = post.diagnostics
    names = [*(field.name for field in dataclasses.fields(run) if field.repr), "cut_short"]
    scalars = {name: getattr(run, name) for name in names}
    factors = post.inclusion_bayes_factor.items()
    return {
        "inclusion": post.inclusion.to_dict(),
        "inclusion_se": post.inclusion_se.to_dict(),
        "inclusion_bayes_factor": {k: x if math.isfinite(x) else None for k, x in factors},
        "coef": post.coef.to_dict("index"),
        "top_models": post.top_models(_JSON_MODELS).to_dict("records"),
        "credible_sets": post.credible_sets().to_dict("records"),
        "median_model": post.median_model,
        "size_distribution": post.size_distribution.tolist(),
        "unsampled_mass": post.unsampled_mass,
        "log_evidence": post.log_evidence,
        "method": post.method,
        "converged": post.converged,
        "diagnostics": {k: None if value == math.inf else value for k, value in scalars.items()},
        "warnings": post.warnings,
    }


def by_column(post: "Posterior") -> pd.DataFrame:
    """Return a table that has each coefficient beside its term's probability."""
    terms = np.repeat(np.arange(len(post._design.terms)), post._design.widths)
    flat = post._design.adjusted.owners if post._design.adjusted else []
    lead = int(post._design.family.intercept)
    first = {
        "term": [*[INTERCEPT] * lead, *post.inclusion.index[terms], *flat],
        "column": post._design.coefficients,
        "inclusion": np.pad(post.inclusion.iloc[terms], (lead, len(flat)), constant_values=1),
        "inclusion_se": np.pad(post.inclusion_se.iloc[terms], (lead, len(flat))),
    }
    return pd.DataFrame(first).join(post.coef.reset_index(drop=True))


def as_csv(table: pd.DataFrame) -> str:
    """Write a table, with an apostrophe before text that a spreadsheet would take for a formula."""

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return "" if value != value else value
        risky = value.lstrip()[:1] in [*"=+-@＝＋－＠"] or value[:1] in [*"\t\r\n"]
        return f"'{value}" if risky else value

    rows, text = [table.columns, *table.itertuples(index=False)], io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()
