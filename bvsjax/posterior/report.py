"""What the summary of a result says."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bvsjax.errors import counted, listed
from bvsjax.posterior.diagnostics import Diagnostics
from bvsjax.posterior.summary import Summary, Table

if TYPE_CHECKING:
    from bvsjax.posterior.result import Posterior

_TOP_MODELS = 5
_BAR_WIDTH = 10
_STOPS = {
    "tolerance": "stopped at the tolerance",
    "num_samples": "as asked",
    "step_cap": "stopped at the step cap",
    "max_time": "cut short by max_time",
    "interrupt": "cut short by Ctrl-C",
}


@dataclasses.dataclass(frozen=True)
class Setup:
    """What was asked for, with the defaults filled in."""

    prior: object
    model_prior: object
    noise_prior: object
    always: list[str]
    standardize: bool
    method: str
    method_details: str
    seed: int


def not_converged(diagnostics: Diagnostics) -> str:
    """The warning for a run that failed its checks."""
    return (
        f"The run has not converged: {'; '.join(diagnostics.problems)}. Do not rely on these "
        "numbers. A larger num_warmup, num_samples or max_time may be enough, but ODA moves "
        "slowly when many predictors are strongly correlated."
    )


def summarise(post: "Posterior", max_terms: int) -> Summary:
    """The facts of a fit, then its leading terms, coefficients and models."""
    inclusion, design = post.inclusion, post._design
    terms = inclusion.sort_values(ascending=False, kind="stable").index[:max_terms]
    shown = f" (the {len(terms)} most probable of {len(inclusion):,})" * (
        len(terms) < len(inclusion)
    )
    by_term = post.diagnostics.by_term.loc[terms]
    term_cells = {
        "term": list(terms),
        "probability": [f"{value:.3f}" for value in inclusion[terms]],
        "": ["#" * round(_BAR_WIDTH * value) for value in inclusion[terms]],
        "error": [f"{value:.4f}" for value in by_term["se"]],
        "ESS": [f"{value:,.0f}" for value in by_term["ess"]],
        "R-hat": [f"{value:.3f}" for value in by_term["rhat"]],
    }
    rank = terms.get_indexer(pd.Index(np.repeat(design.terms, design.widths)))
    order = np.argsort(rank, kind="stable")[np.sum(rank < 0) :]
    coef = post.coef.iloc[[0, *(order + 1)]]
    coef_cells = {
        "column": list(coef.index),
        **{k: [f"{x + 0:.4g}" for x in coef[k]] for k in coef},
    }
    top = post.top_models(_TOP_MODELS)
    model_cells = {
        "probability": [f"{value:#.3g}" for value in top["probability"]],
        "error": [f"{post.model_probability(model).se:.1g}" for model in top["terms"]],
        "size": [str(size) for size in top["size"]],
        "terms": [_short(", ".join(model) or "(intercept only)", 64) for model in top["terms"]],
    }
    tables = [
        Table(f"Inclusion{shown}", pd.DataFrame(term_cells), ("term", "")),
        Table(
            "Coefficients over all models, with 95% intervals",
            pd.DataFrame(coef_cells),
            ("column",),
        ),
        Table("Most probable models", pd.DataFrame(model_cells), ("terms",)),
    ]
    return Summary.of(_facts(post), tables)


def _facts(post: "Posterior") -> list[tuple[str, str]]:
    setup, design, run = post._setup, post._design, post.diagnostics
    data = [counted(int(post._problem.data.num_rows), "row"), counted(len(design.terms), "term")]
    data += [counted(len(design.columns), "column")] * (design.widths != (1,) * len(design.terms))
    data += ["weighted"] * bool(design.weights) + ["with an offset"] * bool(design.offset)
    columns = "standardised columns" if setup.standardize else "columns as given"
    always = f"; always {listed(setup.always)}" if setup.always else ""
    sizes, mass = post.size_distribution, post.unsampled_mass
    return [
        ("Response", f"{design.response} (Gaussian); {', '.join(data)}"),
        ("Prior", f"{setup.prior!r} on {columns}"),
        ("Model prior", _short(repr(setup.model_prior), 160) + always),
        ("Noise prior", "1/sigma^2" if setup.noise_prior is None else repr(setup.noise_prior)),
        ("Method", f"{setup.method} ({setup.method_details}), {run.dtype}, seed {setup.seed}"),
        (
            "Run",
            f"{counted(run.num_chains, 'chain')} of {run.num_warmup:,} warm-up and "
            f"{run.num_samples:,} sampling steps, {_STOPS[run.stopped_by]}",
        ),
        (
            "Verdict",
            f"{'converged' if post.converged else 'NOT CONVERGED'}: largest error "
            f"{run.max_se:.4f}, nested R-hat {run.max_rhat:.3f}, least ESS {run.min_ess:,.0f}",
        ),
        (
            "Models",
            f"mean size {sizes.to_numpy() @ sizes.index.to_numpy():.1f}; "
            f"{len(post._visited.models):,} in the kept draws; "
            f"unsampled mass {mass:.3f} (error {mass.se:.3f})",
        ),
        *(("Warning", text) for text in post.warnings),
    ]


def _short(text: str, width: int) -> str:
    return textwrap.shorten(text, width, placeholder=" ...")
