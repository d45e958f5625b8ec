"""What the summary of a result says."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvsjax.errors import counted, listed
from bvsjax.posterior.expected import ExpectedFindings
from bvsjax.posterior.sampled import Sampled
from bvsjax.posterior.summary import Summary, Table

if TYPE_CHECKING:
    from bvsjax.posterior.result import Posterior

_TOP_MODELS = 5
_BAR_WIDTH = 10
_STOPS = {
    "completion": "all that are admissible",
    "tolerance": "stopped at the tolerance",
    "num_samples": "as asked",
    "step_cap": "stopped at the step cap",
    "max_time": "cut short by max_time",
    "interrupt": "cut short by Ctrl-C",
}


@dataclasses.dataclass(frozen=True)
class Setup:
    """What was asked for, with the defaults filled in."""

    prior: str
    model_prior: str
    noise_prior: str | None
    always: list[str]
    heredity: bool
    max_size: int | None
    standardize: bool
    method: str
    method_options: dict[str, Any]
    method_details: str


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
    sampled = isinstance(post._found, Sampled)
    if isinstance(post._found, ExpectedFindings) and post._found.expected.num_samples > 1:
        sd = pd.Series(post._found.inclusion_by_sample.std(axis=0, ddof=1), inclusion.index)
        term_cells["sd over samples"] = [f"{value:.3f}" for value in sd[terms]]
    if not sampled:
        del term_cells["ESS"], term_cells["R-hat"]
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
    if not (sampled or post.diagnostics.max_se):
        del term_cells["error"], model_cells["error"]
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
    limits = [f"always {listed(setup.always)}"] * bool(setup.always) + ["heredity"] * setup.heredity
    limits += [f"max_size {setup.max_size}"] * (setup.max_size is not None)
    family, sizes = design.family, post.size_distribution
    event = f"; the event is {(design.outcomes or [1])[-1]!r}" * (
        family.binary and not design.extra
    )
    data += [f"{family.extra} given"] * bool(design.extra)
    noise = "1/sigma^2" if post._problem.family == "gaussian" else "log dispersion ~ Normal(0, 5^2)"
    noise = setup.noise_prior or noise
    mean_size = f"mean size {sizes.to_numpy() @ sizes.index.to_numpy():.1f}"
    method = f"{setup.method} ({setup.method_details}), {run.dtype}, seed {post._found.seed}"
    training, prior = post._problem.training, _short(setup.prior, 160)
    if training is not None:
        prior += f": {counted(training.num_samples, 'sample')} of {training.length:,} rows"
    elif post._problem.zellner is None:
        prior += f" on {columns}"
    return [
        ("Response", f"{design.response} ({family.description}{event}); {', '.join(data)}"),
        ("Prior", prior),
        ("Model prior", "; ".join([_short(setup.model_prior, 160), *limits])),
        *[("Noise prior", noise)] * (family.dispersed and training is None),
        ("Method", method),
        *(_of_chains if isinstance(post._found, Sampled) else _of_enumeration)(post, mean_size),
        *(("Warning", text) for text in post.warnings),
    ]


def _of_chains(post: "Posterior", mean_size: str) -> list[tuple[str, str]]:
    run, mass = post.diagnostics, post.unsampled_mass
    return [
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
            f"{mean_size}; {len(post._found.weighted()[0]):,} in the kept draws; "
            f"unsampled mass {mass:.3f} (error {mass.se:.3f})",
        ),
    ]


def _of_enumeration(post: "Posterior", mean_size: str) -> list[tuple[str, str]]:
    run, evidence = post.diagnostics, post.log_evidence
    reach = _STOPS[run.stopped_by] if run.cut_short or evidence is not None else "after screening"
    exact = f"exact; only the intervals rest on draws ({run.num_draws:,})"
    if run.max_se:
        exact = f"converged: largest error {run.max_se:.4f}"
    elif post._problem.training is not None:
        exact = exact.replace("exact", "exact for these training samples")
    return [
        ("Run", f"{counted(run.num_models, 'model')}, {reach}"),
        ("Verdict", exact if post.converged else "APPROXIMATE: see the warning"),
        ("Models", mean_size + ("" if evidence is None else f"; log evidence {evidence:.4f}")),
    ]


def _short(text: str, width: int) -> str:
    return textwrap.shorten(text, width, placeholder=" ...")
