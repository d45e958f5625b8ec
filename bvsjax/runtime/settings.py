"""The options that a user gives a run of chains."""

from bvsjax.errors import check_count, check_flag, check_positive
from bvsjax.numerics.records import Frozen
from bvsjax.runtime.identity import Identity

MOST_STEPS = 2**30


class Settings(Frozen):
    """How long and how wide to run. `run_chains` documents the fields."""

    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    tolerance: float = 0.005
    max_time: float | None = None
    progress: bool | None = None
    in_lane: bool = False  # it is one of many jobs, which should be short and share their shapes

    def __post_init__(self) -> None:
        for name, least in (("num_chains", 1), ("num_warmup", 0), ("num_samples", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, MOST_STEPS)
        check_positive("tolerance", self.tolerance, below=1)
        if self.max_time is not None:
            check_positive("max_time", self.max_time)
        if self.progress is not None:
            check_flag("progress", self.progress)

    @property
    def describes_chains(self) -> bool:
        return (self.num_chains, self.num_warmup, self.num_samples) != (None, None, None)

    @property
    def identity(self) -> Identity:
        """What a resumed run must share, which leaves out `max_time` and the progress bar."""
        names = "num_chains", "num_warmup", "num_samples", "tolerance"
        return {name: str(getattr(self, name)) for name in names}
