"""This advances any number of chains a block at a time, over hosts, devices and cores."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.contract import Guidance, State, abilities_of
from bvsjax.numerics.arrays import Indices, Marks, Numeric
from bvsjax.numerics.variates import split_words
from bvsjax.runtime import hosts
from bvsjax.runtime.chains import block, memory, replicates
from bvsjax.runtime.chains.groups import Groups, HostGroups, Numbers, Source, like_of, place
from bvsjax.runtime.chains.migration import is_outdated, saved_chains
from bvsjax.runtime.chains.policy import Facts, Settings
from bvsjax.runtime.chains.programs import Like
from bvsjax.runtime.chains.replicates import Sums
from bvsjax.runtime.identity import digest
from bvsjax.runtime.watch import Watch

USUAL_CHAINS = {True: 128, False: 4096}  # on a CPU, and on accelerators
_IN_A_LANE = {True: 32, False: 1024}
_MOST_MARKS = {True: 2**18, False: 2**24}
_MOST_STEP_SECONDS = 0.008
# The search is shown the draws of at most this many chains.
_MOST_SHOWN = 2048


class Ensemble:
    """The chains of one run. Each process holds an equal stretch of them.

    A chain's variates depend only on the key, its number and the step, so the layout changes
    nothing but rounding. `saved` is a `snapshot` to carry on from. Without one, the kernel is given
    `guidance` and room for `slots` columns, if it takes them.
    """

    like: Like
    _kernel: Any  # which has the optional methods that its `abilities` name

    def __init__(
        self,
        key: jax.Array,
        kernel: Kernel,
        settings: Settings,
        devices: list[jax.Device],
        watch: Watch,
        saved: dict[str, Any] | None = None,
        guidance: Guidance | None = None,
        slots: int | None = None,
    ) -> None:
        self._watch, self._devices, self.on_cpu = watch, devices, hosts.is_cpu(devices[0])
        self._settings, self._neighbours = settings, watch.hosts.neighbours()
        self.steps, self._unguided, self.guidance, self._slots = 0, kernel, guidance, slots
        num_chains, self._enlargements = settings.num_chains, 0
        # The kernel's leaves that adaptation changed: by name, or from format 1 by number.
        self._tuned: dict[str | int, np.ndarray] = {}
        if saved is not None:
            num_chains = saved["num_chains"]
            self._tuned = {} if is_outdated(kernel, saved) else saved["tuned"]
            self.guidance = saved.get("guidance", guidance)
            self._slots, self._enlargements = saved.get("slots"), saved["enlargements"]
        self._use(self._built())
        self.num_terms = self.like.state.included.size

        num_chains = num_chains or (_IN_A_LANE[self.on_cpu] if settings.in_lane else None)
        self.num_chains = min(watch.hosts.gather(num_chains or self._usual_chains()))
        self.replicates = self.like.replicates(self.num_chains)
        self.num_slots = self.like.num_slots(self.num_chains, self.abilities.width)
        length = -(-self.num_chains // watch.hosts.count)
        self._chains = range(watch.hosts.index * length, (watch.hosts.index + 1) * length)
        layout = HostGroups if self.abilities.on_host else Groups
        where = (devices[:1], True) if self.abilities.on_host else (devices, self.on_cpu)
        self._groups = layout(*where, self.num_chains, self._chains)
        start_key, self._key = self._groups.place(split_words(key))
        self.forget_draws()
        if saved is None:
            self._arrange(start_key)
            return
        self.steps, self._offered, self._step_in_slot = saved["counts"]
        self._arrange(self._resuming(*saved_chains(self._kernel, self.like, saved)))
        if is_outdated(kernel, saved):
            self.adapt()

    @property
    def hops(self) -> bool:
        return self.guidance is not None and self.guidance.hops is not None

    def facts(self, used: int) -> Facts:
        """Return what the policy needs to know, when the present window holds so many steps."""
        layout = self.num_chains, self.num_slots, self.on_cpu
        return Facts(self._settings, self.abilities, *layout, self.steps, used)

    def block_length(self, seconds: float) -> int:
        """Return how many steps take about so long, and outlast the copying of their sums."""
        seconds = max(seconds, self.on_cpu * 1.5e-6 * self.num_terms * self.num_chains)
        # An accelerator takes its chains side by side, in the time that a core takes for a few.
        step = self.abilities.step_seconds * (max(self.num_chains, 32) if self.on_cpu else 8)
        return int(np.clip(seconds / step, 4 if step < 2 else 1, block.LENGTH))

    def forget_draws(self) -> None:
        """Start the sample of kept draws afresh."""
        self._offered = 0
        self._step_in_slot = np.full(self.num_slots, -1)

    def advance(self, steps: int) -> Sums | None:
        """Run at most `block.LENGTH` steps, and return the replicates' weighted sums over them.

        If the chains outgrow their kernel, they are left where they were with a larger one.
        """
        states, *part = self._groups.advance(self._kernel, self._key, self._schedule(steps))
        sums = replicates.joined(self._watch.exchange(part), 0, self.replicates.number)
        if not np.isfinite(sums["weight"]).all() and self._enlarge(states):
            self._step_in_slot[self._step_in_slot >= self.steps] = -1
            # The attempt has written over some kept draws. If over all, the next steps refill them.
            self._offered = (self._offered - steps) * bool(np.any(self._step_in_slot >= 0))
            return None
        for group, state in zip(self._groups.all, states, strict=True):
            group.state = state
        self.steps += steps
        return sums

    def adapt(self) -> None:
        """Let the kernel tune itself to the present states of some chains, if it can."""
        if not self.abilities.adapts:
            return
        states = self._join([group.state for group in self._groups.all], every=self._stride)
        before, after = self._kernel, self._kernel.adapted(states)
        pairs = zip(jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True)
        for (path, old), new in pairs:
            if new is not old:
                self._tuned[jax.tree_util.keystr(path)] = np.asarray(new)
        self._hold(after)

    def guide(self, guidance: Guidance) -> None:
        """Give the kernel new guidance. Only a change in its shape is compiled."""
        if digest(guidance) == digest(self.guidance):
            return
        self.guidance = guidance
        if _outline(kernel := self._built()) == _outline(self._kernel):
            self._hold(kernel)
        else:
            self._change_to(kernel)

    def relocate(self, terms: Indices, marks: Marks, values: dict[str, Numeric]) -> None:
        """Set these fields of each state whose model mostly differs from `marks` on `terms`."""
        for group in self._groups.all:
            state = jax.tree.map(np.array, group.state)
            stuck = np.mean(state.included[:, terms] != marks, axis=1) >= 0.5
            for name, value in values.items():
                getattr(state, name)[stuck] = value
            group.state = self._groups.place(state, block.BY_CHAIN)

    def draws(self, *names: str) -> dict[str, np.ndarray]:
        """Return the kept draws in order, by (draw, chain). Given `names`, some chains will do."""
        order = np.argsort(self._step_in_slot)[np.sum(self._step_in_slot < 0) :]
        kept = [{name: g.kept[name] for name in names or g.kept} for g in self._groups.all]
        found = self._join(kept, axis=1, every=self._stride if names else 1)
        return {name: value[order] for name, value in found.items()}

    def state(self) -> State:
        """Return every chain's present state, with a leading chain axis."""
        return self._join([group.state for group in self._groups.all])

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to carry on, under any layout."""
        return {
            "num_chains": self.num_chains,
            "counts": (self.steps, self._offered, self._step_in_slot.copy()),
            "state": jax.tree.leaves(self.state()),
            "kept": self._kept(),
            "slots": self._slots,
            "enlargements": self._enlargements,
            "guidance": self.guidance,
            "tuned": dict(self._tuned),
            "pooled": True,
            "visits": True,
        }

    @property
    def _stride(self) -> int:
        """The gap between the chains that stand for all. It is odd, to cover every superchain."""
        return -(-self.num_chains // _MOST_SHOWN) | 1

    def _built(self) -> Kernel:
        kernel: Any = guided(self._unguided, self.guidance, self._slots)
        for _ in range(self._enlargements):
            kernel = kernel.enlarged()
        leaves, structure = jax.tree.flatten_with_path(kernel)
        tuned = (
            self._tuned.get(jax.tree_util.keystr(path), self._tuned.get(number, leaf))
            for number, (path, leaf) in enumerate(leaves)
        )
        return jax.tree.unflatten(structure, tuned)

    def _hold(self, kernel: Kernel) -> None:
        self._kernel = place(self._devices, kernel)
        self.abilities = abilities_of(self._kernel)

    def _use(self, kernel: Kernel) -> None:
        self._hold(kernel)
        self.like = like_of(self._kernel) if self.abilities.on_host else Like.of(self._kernel)
        processes, neighbours = self._watch.hosts, self._neighbours
        self._budget = memory.Budget(self._devices, processes, self._kernel, self.like, neighbours)

    def _usual_chains(self) -> int:
        """Choose the number of chains, which is less where their arrays would crowd the cache."""
        if self.abilities.num_chains is not None:
            return self.abilities.num_chains
        usual, marks = USUAL_CHAINS[self.on_cpu], _MOST_MARKS[self.on_cpu]
        marks *= 1 if self.on_cpu else len(self._devices) * self._watch.hosts.count
        each = self.num_terms, (self.abilities.num_rows or 0) // 8
        room = min(marks // max(each), usual)
        if self.on_cpu:  # where every chain's warm-up is paid for in full
            room = min(room, int(_MOST_STEP_SECONDS / self.abilities.step_seconds))
        wanted = max(room // self.abilities.width // 32 * 32, 32)
        return max(min(wanted, self._budget.most_chains), 1)

    def _resuming(self, state: State, kept: block.Arrays, adopt: bool) -> Source:
        def resume(numbers: Numbers) -> tuple[State, block.Arrays]:
            rows = numbers % self.num_chains
            mine = jax.tree.map(lambda leaf: leaf[rows], state)
            mine = block.adopt(self._kernel, mine) if adopt and self.abilities.adopts else mine
            return mine, {name: value[:, rows] for name, value in kept.items()}

        return resume

    def _arrange(self, origin: Numeric | Source) -> None:
        def lay_out() -> None:
            self._budget.check(self.num_chains)
            spare = self._budget.spare(self.num_chains, self._groups.threads * len(self._devices))
            self._groups.lay_out(self._kernel, self.like, spare, origin)

        self._watch.hosts.together(lay_out)

    def _enlarge(self, reached: Sequence[State]) -> bool:
        """If the chains outgrew their kernel on the way to these states, make room to try again."""
        if not (self.abilities.enlarges and self._join([one.overflowed for one in reached]).any()):
            return False
        self._enlargements += 1
        self._change_to(self._kernel.enlarged())
        return True

    def _change_to(self, kernel: Kernel) -> None:
        state, kept = self.state(), self._kept()
        self._use(kernel)
        self._arrange(self._resuming(state, kept, adopt=True))

    def _schedule(self, steps: int) -> block.Schedule:
        slots = np.full(block.LENGTH, block.SKIP, np.int32)
        slots[:steps] = keeping_slots(self._offered, steps, self.num_slots)
        numbers = np.arange(self.steps, self.steps + block.LENGTH, dtype=np.uint32)
        self._step_in_slot[slots[slots >= 0]] = numbers[slots >= 0]
        self._offered += steps
        return block.Schedule(numbers, slots)

    def _kept(self) -> dict[str, np.ndarray]:
        return self._join([group.kept for group in self._groups.all], axis=1)

    def _join(self, trees: list[Any], axis: int = 0, every: int = 1) -> Any:
        """Join each group's pytree, on all processes, keeping one in `every` so many chains."""
        end, parts = min(self._chains.stop, self.num_chains), []
        for group, tree in zip(self._groups.all, trees, strict=True):
            first = int(group.numbers[0])
            rows = (*(slice(None),) * axis, slice(-first % every, max(end - first, 0), every))
            leaves = jax.tree.leaves(tree)
            whole = self.on_cpu or every == 1  # or else only those rows leave the device
            parts.append([np.asarray(x)[rows] if whole else np.asarray(x[rows]) for x in leaves])

        def joined(lists: list[list[np.ndarray]]) -> list[np.ndarray]:
            return [np.concatenate(some, axis) for some in zip(*lists, strict=True)]

        shared = self._watch.exchange(joined(parts))
        leaves = shared[0] if len(shared) == 1 else joined(shared)
        return jax.tree.unflatten(jax.tree.structure(trees[0]), leaves)


def guided(kernel: Any, guidance: Guidance | None, slots: int | None) -> Kernel:
    """Return the kernel with the search's guidance and slots, if it takes them."""
    if guidance is not None and abilities_of(kernel).guided:
        kernel = kernel.guided(guidance)
    return kernel if slots is None or slots == abilities_of(kernel).slots else kernel.resized(slots)


def _outline(kernel: Kernel) -> tuple[object, ...]:
    return jax.tree.structure(kernel), [np.shape(leaf) for leaf in jax.tree.leaves(kernel)]


def keeping_slots(offered: int, steps: int, num_slots: int) -> NDArray[np.int64]:
    """Return the slots of the next draws, so that a fixed buffer spans a run of any length.

    Draw m is kept if it is a multiple of the least power of two s with m ≤ s · num_slots. As
    `num_slots` is odd, slot (m − 1) mod num_slots then holds an odd multiple of the last stride,
    which is just the draw that thinning would drop.
    """
    draw = np.arange(offered + 1, offered + steps + 1)
    stride = 2 ** np.frexp((draw - 1) // num_slots)[1].astype(np.int64)
    return np.where(draw % stride == 0, (draw - 1) % num_slots, block.DISCARD)
