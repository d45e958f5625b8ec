"""A kernel whose step redraws every term once, on that term's own rows."""

from typing import ClassVar, Self

import jax
import numpy as np
from scipy import special

from bvsjax.kernels._jump.columnwise.redrawing import Redrawing
from bvsjax.kernels._jump.columnwise.state import Anchor, Chains
from bvsjax.kernels._jump.columnwise.tiers import Tier, tiers_of
from bvsjax.kernels._jump.columnwise.whole import WholeMoves
from bvsjax.kernels._jump.tuning.fitting import Setting
from bvsjax.kernels._shared.contract import Abilities, Info, Patience, Streams, Uniform
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Frozen

_MOST_CELLS, _MOST_COLUMNS, _WIDEST, _FEW_TIERS = 2**19, 256, 8, 4


@jax.tree_util.register_static
class ColumnwiseKernel(Frozen, eq=False):
    """A `HostKernel`, which is quick where the rows are few or the columns seldom share them."""

    form: ClassVar[str] = "columnwise"

    host: Problem
    anchor: Anchor
    tiers: list[Redrawing]
    whole: WholeMoves
    origin: Floats  # (columns,): where the moves measure them from
    step_seconds: float
    patience: float = np.inf

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Say whether the terms are independent given their rate, and the design is small."""
        small = problem.num_columns <= min(_MOST_COLUMNS, _MOST_CELLS // len(problem.observed.y))
        return bool(small and problem.space.independent and max(problem.widths) <= _WIDEST)

    @classmethod
    @np.errstate(all="ignore")
    def build(cls, host: Problem, most_seconds: float, most_if_dense: float) -> Self | None:
        """Return the kernel, or None if a chain's step would take longer than so many seconds."""
        # A column that is centred could not run along a level direction without the intercept.
        setting, origin = Setting.on_host(host, mostly=0.5)
        X = setting.X if isinstance(setting.X, np.ndarray) else setting.X.toarray()
        tiers, family, setting = tiers_of(host, X), host.law, setting._replace(X=X)
        rows = 9 * sum(tier.rows.size for tier in tiers) + (3 + 2 * family.dispersed) * len(X)
        seconds = 1.5e-9 * (rows * family.row_cost + 1000 * X.shape[1] + 8000 * (len(tiers) + 1))
        if seconds > (most_seconds if _is_sparse(tiers) else most_if_dense):
            return None
        sides = np.zeros(X.shape[1])
        for tier in tiers:
            sides[tier.columns] = tier.partner - np.arange(tier.columns.size)
        absent = [np.zeros(sides.size, bool), *[sides > 0, sides < 0] * bool(sides.any())]
        anchor, *_ = anchors = [Anchor.of(setting.problem, X, setting.barred | x) for x in absent]
        moves = [Redrawing(setting.problem, tier, anchors, host.space.beta) for tier in tiers]
        return cls(host, anchor, moves, WholeMoves(host, setting, tiers, anchor), origin, seconds)

    @property
    def abilities(self) -> Abilities:
        return Abilities(
            step_seconds=self.step_seconds,
            num_rows=len(self.host.observed.y),
            least_warmup=32,
            form=self.form,
            num_chains=64,
            patience=Patience(self.patience),
            on_host=True,
        )

    @property
    def sparse(self) -> bool:
        """Whether the terms seldom share rows, so that each is nearly independent of the rest."""
        return _is_sparse([moves.tier for moves in self.tiers])

    def init(self, uniform: Uniform) -> Chains:
        """Start at models of any size, with the anchor's coefficients."""
        space, anchor, family = self.host.space, self.anchor, self.host.law
        rate, dispersion = uniform(2).T
        included = (uniform(space.free.size) < 1.5 * rate[:, None] - 0.25) & ~space.barred()
        included |= space.required
        return Chains(
            included,
            anchor.coef * included[:, self.host.term_of_column],
            np.full(rate.size, anchor.level),
            anchor.log_dispersion + 2 * dispersion * family.dispersed,
            special.logit(rate) * (space.beta is not None),
        )

    @np.errstate(all="ignore")
    def advance(self, state: Chains, streams: Streams, steps: np.ndarray) -> tuple[Chains, Info]:
        """Take the steps with these numbers. What comes back has axes (step, chain)."""
        taken = []
        for step in steps:
            state, uniform = Chains._make(map(np.array, state)), streams.together(step)
            inclusion = state.included.astype(float)
            for tier in self.tiers:
                inclusion[:, tier.tier.terms] = tier.move(state, uniform, self.host.space.free)
            state = self.whole.move(state, uniform, step)
            taken.append((state, inclusion))
        states, inclusion = jax.tree.map(lambda *parts: np.stack(parts), *taken)
        draw = {
            "coef": states.coef,
            "level": states.level - states.coef @ self.origin,
            "variance": np.exp(states.log_dispersion),
        }
        weight = np.ones_like(states.level)
        return states, Info(inclusion, weight, states.coef, 0 * states.coef, draw)


def _is_sparse(tiers: list[Tier]) -> bool:
    return len(tiers) <= min(sum(tier.counts.shape[1] for tier in tiers) / 3, _FEW_TIERS)
