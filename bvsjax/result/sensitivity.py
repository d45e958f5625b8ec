"""Inclusion probabilities under several priors, side by side."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bvsjax.errors import ConvergenceWarning, InputError, InputWarning, check_positive, warn
from bvsjax.estimators.diagnostics import Diagnostics
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import default_model_prior
from bvsjax.model.prior.zellner import GPrior, ZellnerSiow
from bvsjax.numerics.arrays import Floats
from bvsjax.runtime import archive
from bvsjax.runtime.checkpoint import CheckpointError
from bvsjax.runtime.identity import digest

if TYPE_CHECKING:
    from bvsjax.result.posterior import Posterior

Prior: TypeAlias = priors.CoefficientPrior | priors.ModelPrior
Priors: TypeAlias = Prior | Iterable[Prior] | Mapping[str, Prior]

_GAUSSIAN = priors.Normal(1), priors.Normal(0.01), GPrior(), ZellnerSiow()
_OTHERS = priors.Normal(10), priors.Normal(1), priors.Normal(0.1)


class Refit(NamedTuple):
    """This is what the table needs of the fit under one prior."""

    inclusion: Floats
    se: Floats
    diagnostics: Diagnostics
    warnings: list[str]  # those about the input that the result's own fit did not give


def table(
    post: "Posterior", given: Priors | None, max_time: float | None, checkpoint: object
) -> pd.DataFrame:
    """Return the table that `Posterior.sensitivity` describes, and issue its warnings."""
    limit = None if max_time is None else check_positive("max_time", max_time)
    named = None if given is None else _named(given)
    folder = None if checkpoint is None else _made_folder(checkpoint)
    own = Refit(post._found.inclusion, post._found.inclusion_se, post.diagnostics, [])

    def under(name: Hashable, prior: Prior) -> Refit:
        stated = post._setup.prior, post._setup.model_prior
        if repr(prior) in stated and not isinstance(prior, priors.Custom):
            return own
        known = post._refits.get(prior)
        if known is None or (known.diagnostics.cut_short and (limit or folder)):
            file = folder and folder / digest(repr((name, prior)))[:16]
            post._refits[prior] = post._refit(post, prior, limit, file)
        return post._refits[prior]

    if named is None:
        columns = {post._setup.prior: own} | _standard(post, under)
    else:
        columns = {name: under(name, prior) for name, prior in named.items()}
    said = {}
    for name, found in columns.items():
        said[name] = warn([f"Under {name}: {note}" for note in found.warnings], InputWarning)
        if (problems := found.diagnostics.problems) and found is not own:
            message = f"The fit under {name} has not converged: {'; '.join(problems)}."
            said[name] += warn([message], ConvergenceWarning)
    terms = post.diagnostics.by_term.index
    result = pd.DataFrame({name: found.inclusion for name, found in columns.items()}, terms)
    result.attrs = {
        "se": {name: float(found.se.max()) for name, found in columns.items()},
        "converged": {name: not found.diagnostics.problems for name, found in columns.items()},
        "warnings": said,
        "skipped": {name: found.diagnostics.skipped for name, found in columns.items()},
    }
    return result.rename_axis(columns="prior")


def _standard(post: "Posterior", under: Callable[[str, Prior], Refit]) -> dict[str, Refit]:
    """Fit under slabs of other widths and kinds, and under one other prior on models."""
    problem, columns = post._problem, {}
    on_models = default_model_prior(problem.space.log_odds == np.inf, problem.freedom + 1)
    if repr(on_models) == post._setup.model_prior:
        wide = on_models != priors.BetaBinomial(1, 1)
        on_models = priors.BetaBinomial(expected_size=1) if wide else priors.Bernoulli(0.5)
    for prior in (*(_GAUSSIAN if problem.law.linear else _OTHERS), on_models):
        try:
            columns[repr(prior)] = under(repr(prior), prior)
        except CheckpointError:
            raise
        except InputError:  # A g-prior, for one, is refused if `always` has dependent terms.
            continue
    return columns


def _made_folder(path: object) -> Path:
    with contextlib.suppress(OSError):
        (folder := archive.as_path("checkpoint", path)).mkdir(exist_ok=True)
    if not folder.is_dir():
        raise InputError(f"checkpoint must be a folder for the refits, and {folder} cannot be one.")
    return folder


def _named(given: Priors) -> dict[str, Prior]:
    """Give each prior the name of its column."""
    if not isinstance(given, Mapping):
        several = list(given) if isinstance(given, Iterable) else [given]
        names = [repr(prior) for prior in several]
        numbered = (f"{n} #{j + 1}" if names.count(n) > 1 else n for j, n in enumerate(names))
        given = dict(zip(numbered, several, strict=True))
    if not given or not all(isinstance(prior, Prior) for prior in given.values()):
        raise InputError(
            "priors must hold priors on coefficients or on models, from bvsjax.priors, as in "
            "[Normal(0.1), GPrior(), Bernoulli(0.2)]."
        )
    return dict(given)
