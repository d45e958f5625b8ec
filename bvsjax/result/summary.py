"""What the summary of a result says."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bvsjax.errors import counted, listed
from bvsjax.estimators.chains import Sampled
from bvsjax.estimators.expected_posterior import ExpectedFindings
from bvsjax.model.prior.training import training_of
from bvsjax.result.rendering import Summary, Table

if TYPE_CHECKING:
    from bvsjax.result.posterior import Posterior

_TOP_MODELS, _MOST_IN_A_SET = 5, 6
_BAR_WIDTH, _MODEL_WIDTH, _MOST_NAMES, _MOST_LEVELS = 10, 64, 60, 12
_STOPS = {
    "completion": "all that are admissible",
    "tolerance": "stopped at the tolerance",
    "num_samples": "as asked",
    "step_cap": "stopped at the step cap",
    "max_time": "cut short by max_time",
    "interrupt": "cut short by Ctrl-C",
}


def summarise(post: "Posterior", max_terms: int) -> Summary:
    """Return the facts of a fit, and then its leading terms, coefficients and models."""
    terms = post.inclusion.sort_values(ascending=False, kind="stable").index[:max_terms]
    tables = [_of_terms(post, terms), *_of_sets(post, max_terms), _of_coefficients(post, terms)]
    return Summary.of(_facts(post), [*tables, _of_models(post)])


def _of_terms(post: "Posterior", terms: pd.Index) -> Table:
    inclusion, by_term = post.inclusion, post.diagnostics.by_term.loc[terms]
    cells = {"term": list(terms), "probability": [f"{value:.3f}" for value in inclusion[terms]]}
    cells[""] = ["#" * round(_BAR_WIDTH * value) for value in inclusion[terms]]
    if isinstance(post._found, Sampled) or post.diagnostics.max_se:
        cells["error"] = [f"{value:.4f}" for value in by_term["se"]]
    cells |= _against_prior(post, terms)
    if isinstance(post._found, Sampled):
        cells["ESS"] = [f"{value:,.0f}" for value in by_term["ess"]]
        cells["R-hat"] = [f"{value:.3f}" for value in by_term["rhat"]]
    if isinstance(post._found, ExpectedFindings) and post._found.expected.num_samples > 1:
        sd = pd.Series(post._found.inclusion_by_sample.std(axis=0, ddof=1), inclusion.index)
        cells["sd over samples"] = [f"{value:.3f}" for value in sd[terms]]
    cut = f" (the {len(terms)} most probable of {len(inclusion):,})" * (len(terms) < len(inclusion))
    return Table(f"Inclusion{cut}", cells, ("term", ""))


def _of_coefficients(post: "Posterior", terms: pd.Index) -> Table:
    design, widths = post._design, post._design.widths
    rank = terms.get_indexer(pd.Index(np.repeat(design.terms, widths)))
    within = np.arange(rank.size) - np.repeat(np.cumsum(widths) - widths, widths)
    rank[within >= _MOST_LEVELS] = -1
    order = np.argsort(rank, kind="stable")[np.sum(rank < 0) :]
    total, flat = len(design.coefficients), design.adjusted.owners if design.adjusted else []
    # The levels of a large factor would crowd out the rest.
    few = pd.Series(flat, dtype=object).map(pd.Series(flat).value_counts()) <= _MOST_LEVELS
    lead = int(design.family.intercept)
    places = [*range(lead), *(order + lead), *(total - len(flat) + np.flatnonzero(few))]
    coef = post.coef.iloc[places]
    if not lead:
        ratios = post.hazard_ratios().iloc[places]
        coef = coef.join(ratios.set_axis(["hazard ratio", "from", "to"], axis=1))
    cut = f" ({len(coef):,} of {total:,})" * (len(coef) < total)
    cells = {"column": list(coef.index), **{k: [f"{x + 0:.4g}" for x in coef[k]] for k in coef}}
    return Table(f"Coefficients over all models, with 95% intervals{cut}", cells, ("column",))


def _of_models(post: "Posterior") -> Table:
    top = post.top_models(_TOP_MODELS)
    cells = {"probability": [f"{value:#.3g}" for value in top["probability"]]}
    if isinstance(post._found, Sampled) or post.diagnostics.max_se:
        cells["error"] = [f"{post.model_probability(model).se:.1g}" for model in top["terms"]]
    cells["size"] = [str(size) for size in top["size"]]
    heading, lines = _told_apart(list(top["terms"]), post.median_model)
    return Table("Most probable models", cells | {heading: lines}, (heading,))


def _of_sets(post: "Posterior", most: int) -> list[Table]:
    """List the sets only if correlated terms share a signal, which their probabilities hide."""
    sets = post.credible_sets()
    if not any(len(terms) > 1 for terms in sets["terms"]):
        return []
    # Sets of one are plain from the table above, and give way first.
    single = sets["terms"].map(len).eq(1)
    shown = sets.loc[single.sort_values(kind="stable").index[:most]].sort_index()
    cells = {"probability": [f"{value:.3f}" for value in shown["probability"]]}
    if shown["se"].any():
        cells["error"] = [f"{value:.4f}" for value in shown["se"]]
    cells["purity"] = [f"{value:.2f}" for value in shown["purity"]]
    cells["terms"] = [listed(terms, _MOST_IN_A_SET, str) for terms in shown["terms"]]
    cut = f" ({len(shown)} of {len(sets):,})" * (len(shown) < len(sets))
    title = f"95% credible sets, each of which holds an included term{cut}"
    return [Table(title, cells, ("terms",))]


def sensitivity_table(table: pd.DataFrame, max_terms: int = 20) -> Table:
    """Lay out a table of `sensitivity` for the terms that are most probable under some prior."""
    top = table.loc[table.max(axis=1).nlargest(max_terms).index]
    cut = f" ({len(top)} of {len(table):,} terms)" * (len(top) < len(table))
    cells = top.map("{:.3f}".format).reset_index()
    return Table(f"Inclusion under other priors{cut}", cells, ("term",))


def _against_prior(post: "Posterior", terms: pd.Index) -> dict[str, list[str]]:
    if (prior := post._found.marginals.inclusion) is None:
        return {}
    # Rounding, or a sampler's error, leaves no meaning in odds beyond this.
    most = 1000 if isinstance(post._found, Sampled) else 10**6

    def shown(factor: float) -> str:
        if factor > most:
            return f">{most:,}"
        return "" if np.isnan(factor) else f"{factor:,.0f}" if factor >= 100 else f"{factor:.3g}"

    return {
        "prior": [f"{x:.3g}" for x in pd.Series(prior, post.inclusion.index)[terms]],
        "Bayes factor": list(map(shown, post.inclusion_bayes_factor[terms])),
    }


def _told_apart(models: list[tuple[str, ...]], median: tuple[str, ...]) -> tuple[str, list[str]]:
    """Return a heading and each model's terms, or if they are long, its changes from the median."""
    whole = [", ".join(model) or "(intercept only)" for model in models]
    if max(map(len, whole), default=0) <= _MODEL_WIDTH or not median:
        return "terms", whole
    lines = []
    for model in models:
        changes = [f"+ {term}" for term in model if term not in median]
        changes += [f"- {term}" for term in median if term not in model]
        lines.append(" ".join(changes) or "(the median model)")
    return "beside the median model", lines


def _of_fit(post: "Posterior") -> list[tuple[str, str]]:
    problem, family, sigma = post._problem, post._design.family, post._found.predictive.draws.sigma
    if not family.dispersed:
        return []
    mean = (sigma := sigma ** (1 if family.linear else 2)).mean()
    low, high = np.quantile(sigma, [0.025, 0.975])
    noise = f"{mean:.4g} (95% interval {low:.4g} to {high:.4g})"
    if not family.linear:
        return [("Fit", f"dispersion {noise}")]
    spread = problem.holes.spread if problem.holes else 1
    coef = post._found.coef_mean / problem.coef_unit * spread
    left = problem.correlations.square(np.append(-coef, 1))
    explained = f"{1 - left:.3f}"
    if problem.flat is not None:
        explained = f"{1 - left / problem.flat.spread[-1] ** 2:.3f}, or {explained} after adjust"
    return [("Fit", f"R^2 {explained}; sigma {noise}")]


def _facts(post: "Posterior") -> list[tuple[str, str]]:
    setup, design, run = post._setup, post._design, post.diagnostics
    data = [counted(int(post._problem.data.num_rows), "row"), counted(len(design.terms), "term")]
    data += [counted(len(design.columns), "column")] * (design.widths != (1,) * len(design.terms))
    data += ["weighted"] * bool(design.weights) + ["with an offset"] * design.has_offset
    limits = [f"always {listed(setup.always)}"] * bool(setup.always) + ["heredity"] * setup.heredity
    limits += [f"max_size {setup.max_size}"] * (setup.max_size is not None)
    family, flat, sizes = design.family, design.adjusted, post.size_distribution
    binary = family.binary and not design.has_extra
    event = f"; the event is {(design.outcomes or [1])[-1]!r}" * binary
    if not family.separable:
        data[1:1] = [counted(int(np.sum(post._problem.observed.extra == 0)), "event")]
    data += [f"{family.extra} given"] * (design.has_extra and family.separable)
    data += [f"{len(design.strata.levels):,} strata"] if design.strata else []
    noise = "1/sigma^2" if post._problem.law.linear else "log dispersion ~ Normal(0, 5^2)"
    has_noise = family.dispersed and post._problem.evidence in ("conjugate", "fitted")
    mean_size = f"mean size {sizes.to_numpy() @ sizes.index.to_numpy():.1f}"
    method = f"{setup.method} ({setup.method_details}), {run.dtype}, seed {post._found.seed}"
    prior = _short(setup.prior)
    if post._problem.evidence == "expected":
        training = training_of(post._problem.slab)
        samples = counted(training.num_samples, "sample")
        prior += f": {samples} of {training.positions.shape[1]:,} rows"
    elif not post._problem.slab.by_design:
        prior += " on standardised columns" if setup.standardize else " on columns as given"
    elif not family.linear:
        prior += "; each model's evidence is an approximation, about its maximum likelihood"
    references = [f"{name} = {level}" for name, level in design.references.items()]
    return [
        ("Response", f"{design.response} ({family.description}{event}); {', '.join(data)}"),
        *([("Adjusted", listed(flat.terms, _MOST_NAMES, str))] if flat else []),
        *[("Reference", listed(references, _MOST_NAMES, str))] * bool(references),
        *_of_missing(post),
        ("Prior", prior),
        ("Model prior", "; ".join([_short(setup.model_prior), *limits])),
        *[("Noise prior", setup.noise_prior or noise)] * has_noise,
        ("Method", method),
        *(_of_chains if isinstance(post._found, Sampled) else _of_enumeration)(post, mean_size),
        ("", f"Median model: {listed(post.median_model, _MOST_NAMES, str) or '(intercept only)'}"),
        *_of_fit(post),
        *(("Skipped", f"{name}: {reason}") for name, reason in run.skipped.items()),
        *(("Warning", text) for text in post.warnings),
    ]


def _of_missing(post: "Posterior") -> list[tuple[str, str]]:
    if (found := post._design.incomplete) is None or not found.counts:
        return []
    worst = sorted(found.counts.items(), key=lambda item: -item[1])
    cells = listed([f"{name} ({count:,})" for name, count in worst], _MOST_LEVELS, str)
    model = (
        "These are jointly normal given the complete predictors and any offset or strata, with a "
        "latent normal for each level of a factor. They are assumed missing at random: whether a "
        "cell is missing may depend on what was seen, but not on its own value."
    )
    return [("Imputed", f"{cells}. {model}")]


def _of_chains(post: "Posterior", mean_size: str) -> list[tuple[str, str]]:
    run, mass, kept = post.diagnostics, post.unsampled_mass, len(post._found.weighted()[0])
    steps = f"{run.num_warmup:,} warm-up and {run.num_samples:,} sampling steps"
    verdict = "converged" if post.converged else "NOT CONVERGED"
    mixing = f"nested R-hat {run.max_rhat:.3f}, least ESS {run.min_ess:,.0f}"
    unsampled = f"unsampled mass {mass:.3f} (error {mass.se:.3f})"
    return [
        ("Run", f"{counted(run.num_chains, 'chain')} of {steps}, {_STOPS[run.stopped_by]}"),
        ("Verdict", f"{verdict}: largest error {run.max_se:.4f}, {mixing}"),
        ("Models", f"{mean_size}; {kept:,} in the kept draws; {unsampled}"),
    ]


def _of_enumeration(post: "Posterior", mean_size: str) -> list[tuple[str, str]]:
    run, evidence = post.diagnostics, post.log_evidence
    reach = _STOPS[run.stopped_by] if run.cut_short or evidence is not None else "after screening"
    exact = f"exact; only the intervals rest on draws ({run.num_draws:,})"
    if run.max_se:
        exact = f"converged: largest error {run.max_se:.4f}"
    elif not post._problem.law.linear:
        exact = exact.replace("exact", "exact for that approximation")
    elif post._problem.evidence == "expected":
        exact = exact.replace("exact", "exact for these training samples")
    stated = "" if evidence is None else f"; log evidence {evidence:.4f}"
    stated += f" (error {error:.4f})" if (error := getattr(evidence, "se", 0)) else ""
    return [
        ("Run", f"{counted(run.num_models, 'model')}, {reach}"),
        ("Verdict", exact if post.converged else "APPROXIMATE: see the warning"),
        ("Models", mean_size + stated),
    ]


def _short(text: str) -> str:
    return textwrap.shorten(text, 160, placeholder=" ...")
