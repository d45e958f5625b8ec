"""What to tell someone whose run has not converged: which terms hold it up, and what would help."""

import math

import numpy as np

from bvsjax.design.design import Design
from bvsjax.errors import listed
from bvsjax.estimators.diagnostics import Diagnostics
from bvsjax.runtime.chains.convergence import LEAST_CHAINS, MOST_RHAT

_MOST_NAMED = 4
# An error is itself only an estimate, so a rerun is given this much more than it seems to need.
_MARGIN = 1.6


def distrust(design: Design, run: Diagnostics, mixed: bool, otherwise: str) -> str:
    """Return the warning for a run with problems.

    `mixed` is whether its only fault is that its errors are still large. `otherwise` says what to
    try when a longer run is not enough.
    """
    said = f"The run has not converged: {'; '.join(run.problems)}. Do not rely on these numbers."
    errors, owner = run.by_term["se"].to_numpy(), np.repeat(range(len(design.terms)), design.widths)
    rhat = run.by_term["rhat"].to_numpy(copy=True)
    np.maximum.at(rhat, owner, run.by_column["rhat"].to_numpy())
    excess = np.maximum((errors / run.tolerance) ** 2, (rhat - 1) / (MOST_RHAT - 1))
    worst = np.argsort(-excess, kind="stable")[: min(np.sum(excess > 1), _MOST_NAMED)]
    if worst.size:
        said += f" It is held up most by {listed(design.terms[term] for term in worst)}."
    if run.num_chains < LEAST_CHAINS:
        return f"{said} Use num_chains={LEAST_CHAINS} or more, or leave it out."
    times = _MARGIN * max(excess.max(), 1 if mixed else 3)
    longer = f"max_time={_round_up(times * max(run.seconds, 10)):g}"
    if run.stopped_by == "num_samples":
        longer = f"num_samples={_round_up(times * run.num_samples):.0f}"
    if mixed:
        looser = f", or tolerance={_round_up(1.2 * run.max_se):g} would accept errors of this size"
        return f"{said} About {longer} should be enough{looser * (run.max_rhat <= MOST_RHAT)}."
    warm = "" if run.stopped_by != "num_samples" else ", with no num_warmup,"
    drop = " Fixing those terms with always=, or leaving them out, takes away that choice."
    return f"{said} A run with {longer}{warm} may be enough. {otherwise}{drop * bool(worst.size)}"


def _round_up(value: float) -> float:
    """Round up to two significant figures."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
