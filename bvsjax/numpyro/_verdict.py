"""`inclusion`: the probabilities from a run of the blocks, with their errors and a verdict."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpyro.infer import MCMC, Gibbs

from bvsjax.errors import (
    ConvergenceWarning,
    InputError,
    check_positive,
    counted,
    listed,
    unknown,
    warn,
)
from bvsjax.kernels._block.clock import LEAST_WARMUP
from bvsjax.kernels._block.tuning import Witness
from bvsjax.numpyro._kernel import ODAGibbs, Outline
from bvsjax.numpyro._rounding import about_rounding
from bvsjax.runtime.chains import convergence
from bvsjax.runtime.chains.convergence import LEAST_CHAINS, Assessment
from bvsjax.runtime.chains.replicates import Replicates, Sums

# The share of the steps that may diverge, or that rounding may have spoilt.
_MOST_FAULTY = 0.01
_MOST_NAMED, _MOST_DIGITS = 4, 1e4
# Two probabilities this far apart are of different modes, which matter within these log odds.
_CONTRARY, _MARGIN = 0.98, 8.0


class _BlockDraws(NamedTuple):
    """One outcome's draws, by (chain, draw, term or column)."""

    included: np.ndarray
    inclusion: np.ndarray
    coef: np.ndarray


def inclusion(
    mcmc: MCMC,
    names: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    *,
    tolerance: float = 0.005,
) -> pd.DataFrame:
    """Return each term's inclusion probability from a run of `ODAGibbs`, with its error.

    The run is judged as `bvsjax.fit` judges its own, which takes at least four chains.

    Args:
        mcmc: NumPyro's `MCMC` after `run`. Its kernel is `ODAGibbs`, or a `Gibbs` that holds one.
        names: A name for each term, or a dict of such lists by block. By default they are the
            columns' names if X is a DataFrame, and otherwise x0, x1 and so on.
        tolerance: The largest Monte Carlo error allowed in a probability.

    Returns:
        A DataFrame by `term`, with the columns `probability` and `se`. Its index also has `block`
        if the model has several, and `outcome` if a block is in a plate. `attrs["converged"]` is
        the verdict, and `attrs["problems"]` gives the reasons when that is false.

    Warns:
        ConvergenceWarning: If the run has not converged, or its floats were too coarse.
    """
    check_positive("tolerance", tolerance, below=1)
    if not isinstance(mcmc, MCMC) or mcmc.last_state is None:
        raise InputError("inclusion takes NumPyro's MCMC, after its run.")
    kernels = list(_kernels(mcmc.sampler, mcmc.last_state, ""))
    outlines = {name: own for kernel, *_ in kernels for name, own in kernel._outlines.items()}
    if not outlines:
        raise InputError("inclusion takes a run of ODAGibbs, alone or within NumPyro's Gibbs.")
    names, extra = _by_block(names, outlines), mcmc.get_extra_fields(True)
    tables, problems, doubtful = {}, list[str](), list[str]()
    for kernel, state, path in kernels:
        steps = np.sum(state.clock.age - state.clock.num_warmup)
        if np.mean(diverging := extra.get(f"{path}diverging", 0)) > _MOST_FAULTY:
            problems.append(f"{np.mean(diverging):.0%} of NUTS's steps diverged")
        for block, outline in kernel._outlines.items():
            draws = _draws(mcmc, block, outline, extra.get(f"{path}inclusion", {}).get(block))
            terms = _terms(block, names.get(block, outline.names), draws[0].included.shape[-1])
            if np.sum(state.unresolved[block]) > _MOST_FAULTY * steps:
                problems.append(about_rounding(block, draws[0].coef.dtype))
            witness = state.tunings[block].witness if mcmc.num_warmup >= LEAST_WARMUP else None
            for outcome, own in enumerate(draws):
                found = _assess(own, mcmc.num_warmup // mcmc.thinning, tolerance)
                columns = {"probability": found.inclusion.mean, "se": found.inclusion.se}
                tables[block, outcome] = pd.DataFrame(columns, terms)
                where = {repr(block): len(outlines) > 1, f"outcome {outcome}": len(draws) > 1}
                about = "".join(f"in {place}, " for place, needed in where.items() if needed)
                problems += (about + problem for problem in (*found.unmixed, *found.imprecise))
                if witness and (rival := _rival(witness, found, mcmc.num_chains, outcome, terms)):
                    problems.append(about + rival)
                worst = np.argsort(-found.inclusion.se)[:_MOST_NAMED]
                doubtful += list(terms[worst[found.inclusion.se[worst] > tolerance]])
    if mcmc.num_chains < LEAST_CHAINS:
        problems.append(f"fewer than {LEAST_CHAINS} chains cannot show convergence")
    table = pd.concat(tables, names=["block", "outcome"])
    plain = ["block"] * (len(outlines) == 1)
    table = table.droplevel(plain + ["outcome"] * (not any(o.outcomes for o in outlines.values())))
    table.attrs = {"converged": not problems, "problems": problems}
    if problems:
        warn([_distrust(problems, doubtful, mcmc.num_chains)], ConvergenceWarning)
    return table


def _kernels(kernel: Any, state: Any, path: str) -> Iterator[tuple[ODAGibbs, Any, str]]:
    """Yield each of our kernels, with its last state and the prefix of its extra fields."""
    if isinstance(kernel, ODAGibbs):
        yield kernel, state, path
    elif isinstance(kernel, Gibbs):
        for place, (inner, _) in enumerate(kernel.blocks):
            yield from _kernels(inner, state.block_states[place], f"{path}block_states.{place}.")


def _by_block(names: Any, outlines: dict[str, Outline]) -> Mapping[str, Any]:
    if names is None or isinstance(names, Mapping):
        for block in set(names or ()) - outlines.keys():
            raise unknown("block", block, outlines)
        return names or {}
    if len(outlines) > 1:
        raise InputError(
            f"The model has the blocks {listed(outlines)}. Give names as a dict by block."
        )
    return dict.fromkeys(outlines, names)


def _terms(block: str, names: Any, count: int) -> pd.Index:
    if names is None:
        names = [f"x{j}" for j in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        wanted = counted(count, "term")
        raise InputError(f"names has {counted(len(names), 'name')}, but {block!r} has {wanted}.")
    return pd.Index(names, name="term", tupleize_cols=False)


def _draws(mcmc: MCMC, block: str, outline: Outline, conditional: Any) -> list[_BlockDraws]:
    samples = mcmc.get_samples(True)
    if not {outline.included, outline.coef} <= samples.keys():
        raise InputError(f"The run has not kept {outline.included!r} and {outline.coef!r}.")
    included, coef = samples[outline.included], samples[outline.coef]
    parts = (
        np.asarray(x) for x in (included, included if conditional is None else conditional, coef)
    )
    by_outcome = [np.moveaxis(x.reshape(*x.shape[:2], -1, x.shape[-1]), 2, 0) for x in parts]
    if not np.isfinite(by_outcome[2]).all():
        raise InputError(
            f"The block {block!r} was given a value that is not a number (NaN), and so has no "
            "answer. To leave out the rows that lack a response, pass mask=~jnp.isnan(y)."
        )
    return [_BlockDraws(*own) for own in zip(*by_outcome, strict=True)]


def _assess(draws: _BlockDraws, num_warmup: int, tolerance: float) -> Assessment:
    chains, length, count = draws.included.shape
    # A coefficient that is known to very many digits would lose its variance in a sum of squares.
    centre, reach = draws.coef[0, 0], _MOST_DIGITS * np.ptp(draws.coef, axis=(0, 1))
    if np.any(shift := centre - np.clip(centre, -reach, reach)):
        draws = draws._replace(coef=draws.coef - shift)
    stretches = np.array_split(np.arange(length), min(convergence.least_batches(chains), length))

    def sums(stretch: np.ndarray) -> Sums:
        included, chance, coef = (part[:, stretch[0] : stretch[-1] + 1] for part in draws)
        sizes = np.bincount(included.sum(axis=2).ravel(), minlength=count + 1)
        return {
            "weight": np.full(chains, float(stretch.size)),
            "inclusion": chance.sum(axis=1, dtype=float),
            "frequency": included.sum(axis=(0, 1), dtype=float)[None],
            "size": sizes.astype(float)[None],
            "coef": coef.sum(axis=1, dtype=float),
            "coef_square": np.einsum("cdp,cdp->p", coef, coef, dtype=float)[None],
        }

    about = Replicates(chains, chains), num_warmup, length, tolerance
    uncertain = np.ptp(draws.inclusion, axis=(0, 1)) > 0
    return convergence.assess(list(map(sums, stretches)), *about, uncertain=uncertain)


def _rival(witness: Witness, found: Assessment, chains: int, outcome: int, terms: pd.Index) -> str:
    """Say if some chain had settled early in warm-up on other models, which may be as probable."""
    before, then, now = (
        np.reshape(part, (chains, -1, *shape))[:, outcome]
        for part, shape in zip(witness, [witness.inclusion.shape[-1:], (), ()], strict=True)
    )
    differs = np.abs(before[:, : len(terms)] - found.inclusion.mean) > _CONTRARY
    # A height varies by about the root of the model's size, and omits the other sites' priors.
    margin, gain = _MARGIN + 3 * np.sqrt(found.inclusion.mean.sum()), then - np.median(now)
    rivals = (gain > -margin) & (differs.sum(axis=1) > 1) | (gain > 3 * margin)
    if not rivals.any():
        return ""
    named = listed(terms[differs[rivals].any(axis=0)], _MOST_NAMED) or "their size"
    return (
        f"early in warm-up, some chains held models that may be as probable, and differ in {named}"
    )


def _distrust(problems: list[str], doubtful: list[str], num_chains: int) -> str:
    shown = "; ".join(problems[:_MOST_NAMED])
    more = f"; and {len(problems) - _MOST_NAMED} more" * (len(problems) > _MOST_NAMED)
    held = f" It is held up most by {listed(dict.fromkeys(doubtful))}." * bool(doubtful)
    advice = "If more draws and a longer warm-up do not help, another site may be tied to a term."
    if num_chains < LEAST_CHAINS:
        advice = f"Use num_chains={LEAST_CHAINS} or more."
    return f"The run has not converged: {shown}{more}. Do not rely on these numbers.{held} {advice}"
