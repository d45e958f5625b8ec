"""`load` reads a saved result. Those of a batch stay on the disk until they are asked for."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import counted
from bvsjax.fitting.solving import refit
from bvsjax.methods.choice import METHODS
from bvsjax.methods.imputing import Imputing
from bvsjax.result.posterior import Posterior
from bvsjax.result.storage import FORMAT, Contents, Saved
from bvsjax.runtime import packing
from bvsjax.runtime.archive import PathLike, as_path, check_writable


class Posteriors(Mapping[Hashable, Posterior]):
    """The result of `bvsjax.fit_many`, which maps each response's name to its `Posterior`.

    Attributes:
        failed: For each response that has no result, the reason.
    """

    def __init__(
        self, read: Callable[[Any], Posterior], converged: dict[Any, bool], failed: dict[Any, str]
    ) -> None:
        self._read, self._converged, self.failed = functools.lru_cache(1)(read), converged, failed

    def __getitem__(self, name: Hashable) -> Posterior:
        if name not in self:
            reason = self.failed.get(name)
            raise KeyError(f"{name!r} has no result. {reason}" if reason else name)
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._converged

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._converged)

    def __len__(self) -> int:
        return len(self._converged)

    def __repr__(self) -> str:
        done = f"{counted(len(self), 'response')}, {self.converged.sum():,} converged"
        return f"<Posteriors of {done}, and {len(self.failed):,} more failed>"

    @property
    def converged(self) -> pd.Series:
        """A Series that says whether each response's fit passed every check."""
        return pd.Series(list(self._converged.values()), list(self), bool)

    @property
    def inclusion(self) -> pd.DataFrame:
        """A table of inclusion probabilities, with a row a term and a column a response."""
        return pd.DataFrame({name: post.inclusion for name, post in self.items()})

    def save(self, path: PathLike) -> None:
        """Write every result to one file, which `bvsjax.load` opens without the original data.

        Arrays that the responses share, such as X, are stored once.

        Raises:
            InputError: The formula holds more than a file may, or `path` cannot be written.
        """
        check_writable(file := as_path("path", path))
        contents = Contents.of(self._converged, self.failed)
        parts = (Saved.of(post).folded() for post in self.values())
        FORMAT.write(file, contents, parts)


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
        if not isinstance(content, Contents):
            return rebuild(content.restored())
        reader = packing.Reader(file)
        places = {name: place for place, name in enumerate(content.converged)}

    def read(name: Hashable) -> Posterior:
        with FORMAT.blaming(file):
            return rebuild(reader.part(places[name], FORMAT.records).unfolded().restored())

    return Posteriors(read, content.converged, content.failed)


def rebuild(saved: Saved) -> Posterior:
    """Compute a result's findings again from what was saved of them."""
    method = (METHODS | {Imputing.name: Imputing})[saved.setup.method](**saved.setup.method_options)
    dtype = np.dtype(saved.diagnostics.dtype)
    findings = method._findings(saved.problem, saved.seed, dtype, saved.record)
    if saved.marginals is not None:
        findings.marginals = saved.marginals
    parts = saved.design, saved.cases, saved.setup, findings, saved.diagnostics, saved.warnings
    return Posterior(*parts, refit)
