"""Where a method runs, and in what precision."""

import jax
import numpy as np
from numpy.typing import DTypeLike

from bvsjax.errors import check_choice
from bvsjax.numerics.records import Frozen
from bvsjax.numerics.workers import cores
from bvsjax.runtime.hosts import Devices, check_precision, resolve_devices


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
