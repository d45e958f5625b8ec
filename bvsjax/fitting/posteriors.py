"""`Posteriors`: the results of a batch, which stay on the disk until they are asked for."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping

import pandas as pd

from bvsjax.errors import counted
from bvsjax.result import storage
from bvsjax.result.posterior import Posterior
from bvsjax.runtime import archive


class Posteriors(Mapping[Hashable, Posterior]):
    """The result of `bvsjax.fit_many`, which maps each response's name to its `Posterior`.

    Attributes:
        failed: For each response that has no result, the reason.
    """

    def __init__(
        self,
        read: Callable[[Hashable], Posterior],
        converged: dict[Hashable, bool],
        failed: dict[Hashable, str],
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

    def save(self, path: archive.PathLike) -> None:
        """Write every result to one file, which `bvsjax.load` opens without the original data.

        Arrays that the responses share, such as X, are stored once.

        Raises:
            InputError: The formula holds more than a file may, or `path` cannot be written.
        """
        archive.check_writable(file := archive.as_path("path", path))
        contents = storage.Contents.of(self._converged, self.failed)
        parts = (storage.Saved.of(post).folded() for post in self.values())
        storage.FORMAT.write(file, contents, parts)
