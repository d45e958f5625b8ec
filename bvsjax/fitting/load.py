"""`load`: from a file to a posterior, or to those of a batch."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np

from bvsjax.fitting.posteriors import Posteriors
from bvsjax.fitting.solving import refit
from bvsjax.methods.choice import METHODS
from bvsjax.methods.imputing import Imputing
from bvsjax.result.posterior import Posterior
from bvsjax.result.storage import FORMAT, Contents, Saved
from bvsjax.runtime import packing
from bvsjax.runtime.archive import PathLike, as_path


def load(path: PathLike) -> Posterior | Posteriors:
    """Read a result that `save` wrote, in this or any earlier release.

    The file holds only JSON and arrays, and no code from it is run.

    Returns:
        The `Posterior`, or for a result of `fit_many` the mapping of them. That keeps the file
        open, and reads each response when it is asked for.

    Raises:
        InputError: The file is absent, damaged, or from a newer release.
    """
    file = as_path("path", path)
    content = FORMAT.read(file)
    with FORMAT.blaming(file):
        if isinstance(content, Contents):
            return _open_batch(file, content)
        return rebuild(content.restored())


def rebuild(saved: Saved) -> Posterior:
    """Compute a result's findings again from what was saved of them."""
    method = (METHODS | {Imputing.name: Imputing})[saved.setup.method](**saved.setup.method_options)
    dtype = np.dtype(saved.diagnostics.dtype)
    findings = method._findings(saved.problem, saved.seed, dtype, saved.record)
    if saved.marginals is not None:
        findings.marginals = saved.marginals
    parts = saved.design, saved.cases, saved.setup, findings, saved.diagnostics, saved.warnings
    return Posterior(*parts, refit)


def _open_batch(file: Path, contents: Contents) -> Posteriors:
    reader = packing.Reader(file)
    places = {name: place for place, name in enumerate(contents.converged)}

    def read(name: Hashable) -> Posterior:
        with FORMAT.blaming(file):
            return rebuild(reader.part(places[name], FORMAT.records).unfolded().restored())

    return Posteriors(read, contents.converged, contents.failed)
