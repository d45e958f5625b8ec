"""Work out how many chains there is room for."""

import contextlib
import math
import os
from pathlib import Path

import jax

from bvsjax.errors import InputError
from bvsjax.runtime.hosts import GATHERED_BYTES, Hosts

_USABLE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_bytes() -> float:
    """Return the machine's memory, or its container's."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_bytes(device: jax.Device) -> float | None:
    """Return an accelerator's own memory, or None for a CPU, which uses the host's."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def size(tree: object) -> int:
    """Return the bytes of a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Budget:
    """What chains hold between blocks must fit at once. Their work is done in groups that fit."""

    def __init__(
        self, devices: list[jax.Device], hosts: Hosts, kernel: object, step: tuple, neighbours: int
    ) -> None:
        """`step` is one chain's state, draw and sums. `neighbours` processes share the machine."""
        state, draw, sums = map(size, step)
        own = [device_bytes(device) for device in devices]
        self._shared, self._copies = None in own, len(devices) * hosts.count
        gathered = 2 * GATHERED_BYTES * (hosts.count > 1)  # its pieces, and their copies
        self._device = min(limit or math.inf for limit in own) * _USABLE - size(kernel) - gathered
        self._host = host_bytes() * _USABLE / neighbours
        self._host -= (size(kernel) + gathered) * len(devices) * self._shared
        # A device holds the block's first state, and the states before and after a run of steps.
        self._on_device = (3 * state + 2 * draw + sums) / self._copies
        # Every process ends with every chain's state and draws, in several copies on the way.
        self._on_host: float = (2 + 2 * (hosts.count > 1)) * (state + 2 * draw) + 64
        self._on_host += self._shared * (self._on_device + 2 * sums / self._copies) * len(devices)

    @property
    def most_chains(self) -> int:
        most = min(self._device / self._on_device, self._host / self._on_host, 2**40)
        return max(int(0.9 * most), 0)

    def check(self, num_chains: int) -> None:
        """Refuse too many chains, with the number that would fit."""
        if num_chains > self.most_chains:
            where = "host" if num_chains * self._on_host > 0.9 * self._host else "device"
            need = num_chains * (self._on_host if where == "host" else self._on_device)
            raise InputError(
                f"{num_chains:,} chains would hold {need / 1e9:,.1f} GB, which is more than the "
                f"{where} has room for. At most num_chains={self.most_chains} would fit."
            )

    def spare(self, num_chains: int, groups_at_once: int) -> float:
        """Return the bytes left for the work of one group on one device."""
        if self._shared:
            return (self._host - num_chains * self._on_host) / groups_at_once
        return self._device - num_chains * self._on_device
