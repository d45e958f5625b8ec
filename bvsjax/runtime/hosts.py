"""Which devices and processes share a job, and the one way that the processes talk."""

import contextlib
import io
import os
import socket
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from bvsjax.errors import InputError, check_choice, check_count
from bvsjax.numerics import jax_internals
from bvsjax.numerics.arrays import Frozen
from bvsjax.numerics.workers import cores
from bvsjax.runtime import packing

Devices = int | Sequence[jax.Device] | None

GATHERED_BYTES = 2**27  # the most that a gather puts on a device

_started_in: list[int] = []  # the first process in which we found JAX running
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC, among a process's flags


class Hosts(Frozen):
    """The processes of a job, each of which works on its own devices."""

    count: int = 1
    index: int = 0

    def gather(self, value: object, records: packing.Records | None = None) -> list[Any]:
        """Return every process's value, in order. All of them must call this together."""
        if self.count == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        packing.write(stream := io.BytesIO(), {}, value, records or {})
        data = np.frombuffer(stream.getvalue(), np.uint8)
        sizes = process_allgather(np.array([divmod(data.size, 2**30)], np.int32), tiled=True)
        sizes = np.asarray(sizes, np.int64) @ [2**30, 1]
        # Every device holds the whole of a gather, so a long one goes in pieces. They have a few
        # lengths, so that few are compiled.
        length = min(2 ** max(int(sizes.max() - 1).bit_length(), 12), GATHERED_BYTES // self.count)
        pieces = np.pad(data, (0, -(-sizes.max() // length) * length - data.size))
        pieces = pieces.reshape(-1, length)
        rows = np.hstack([process_allgather(piece[None], tiled=True) for piece in pieces])
        streams = (io.BytesIO(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True))
        return [packing.Reader(stream).content(records or {}) for stream in streams]

    def neighbours(self) -> int:
        """Count the processes that share this one's machine. All must call this together."""
        return self.gather(name := socket.gethostname()).count(name)

    def together(self, action: Callable[[], object]) -> Any:
        """Call `action` on each process, and if it refuses its input on one, refuse on all."""
        result = refusal = None
        try:
            result = action()
        except InputError as error:
            if self.count == 1:
                raise
            refusal = str(error)
        for message in filter(None, self.gather(refusal)):
            raise InputError(message)
        return result


def resolve_devices(devices: Devices) -> list[jax.Device]:
    """Return this process's devices: all of them, the first few, or those that were given."""
    available = jax.local_devices()
    _started_in[:] = _started_in or [os.getpid()]
    if devices is None:
        return available
    if isinstance(devices, int | np.integer):
        return available[: check_count("devices", devices, 1, len(available))]
    chosen = _as_list(devices)
    if not all(isinstance(device, type(available[0])) for device in chosen) or (
        len(set(chosen)) != len(chosen) or len({device.platform for device in chosen}) != 1
    ):
        raise InputError(
            "devices must be a count, or a list of different JAX devices of one kind such as "
            f"jax.local_devices(), not {devices!r}."
        )
    owners = {device.process_index for device in chosen}
    if owners not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise InputError("devices must be this process's own, or hold some of every process's.")
    return [device for device in chosen if device.process_index == jax.process_index()]


def resolve_hosts(devices: Devices) -> Hosts:
    """Return every process of `jax.distributed`, unless the devices asked for are all local."""
    owners = (getattr(device, "process_index", None) for device in _as_list(devices))
    if devices is not None and len(set(owners)) == 1:
        return Hosts()
    return Hosts(jax.process_count(), jax.process_index())


def is_cpu(device: jax.Device) -> bool:
    """Return whether work is laid out for a CPU, rather than for an accelerator."""
    return device.platform == "cpu"


def check_compiling(devices: list[jax.Device], dtype: DTypeLike | None = None) -> None:
    """Refuse compiled work that would hang, or that the devices have no arithmetic for."""
    if _started_in not in ([], [os.getpid()]) or _has_lost_threads():
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'), or use joblib."
        )
    if dtype is not None:
        check_precision(devices, dtype)


def check_precision(devices: list[jax.Device], dtype: DTypeLike) -> None:
    if devices[0].platform == "tpu" and np.dtype(dtype) == np.float64:
        raise InputError("A TPU has no float64. Use dtype='float32', or pass CPU devices.")


def _has_lost_threads() -> bool:
    """Return whether Linux shows that a fork has left JAX's CPU backend without its threads."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC or not jax.local_devices(backend="cpu"):
            return False
    except (OSError, RuntimeError):  # this is not Linux, or JAX was told to leave out the CPU
        return False
    for _ in range(200):  # a new thread takes its name only once it has had a turn on a core
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(OSError):  # a thread may end at any time
                if jax_internals.THREAD_MARK in (thread / "comm").read_bytes():
                    return False
        time.sleep(0.01)
    return True


def _as_list(devices: Devices) -> list[jax.Device]:
    return list(devices) if isinstance(devices, list | tuple) else [devices]


class Hardware(Frozen):
    devices: list[jax.Device]
    dtype: np.dtype

    @classmethod
    def of(cls, devices: Devices, dtype: DTypeLike | None) -> "Hardware":
        """Check `fit`'s arguments, and fill in their defaults."""
        local = resolve_devices(devices)
        on_tpu = local[0].platform == "tpu"
        try:
            name = np.dtype(("float32" if on_tpu else "float64") if dtype is None else dtype).name
        except TypeError:
            name = str(dtype)
        check_choice("dtype", name, ("float64", "float32"))
        check_precision(local, name)
        return cls(local, np.dtype(name))

    @property
    def cores(self) -> int:
        """The number of CPU cores that it is worth. For an accelerator that is a guess."""
        return cores() if self.devices[0].platform == "cpu" else 16 * len(self.devices)

    def in_float64(self) -> "Hardware":
        """Return the same devices in float64, or the CPU if they have none."""
        on_tpu = self.devices[0].platform == "tpu"
        devices = jax.local_devices(backend="cpu") if on_tpu else self.devices
        return Hardware(devices, np.dtype(float))
