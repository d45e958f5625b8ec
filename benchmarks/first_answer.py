"""Whole processes with nothing cached, against one that only starts JAX and pandas."""

import os
import subprocess
import sys
import time

from benchmarks.common import describe_machine, verdict

FIT, ROUNDS = ["-m", "bvsjax", "fit"], 5
COMMANDS = {
    "import": (["-c", "import jax, pandas; jax.devices()"], None),
    "crime": ([*FIT, "uscrime", "--formula", "log(y) ~ ."], 2.5),
    "growth": ([*FIT, "growth", "--response", "y"], 5),
}


def seconds(arguments: list[str]) -> float:
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=uncached, capture_output=True, check=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    describe_machine()
    rounds = [[seconds(command) for command, _ in COMMANDS.values()] for _ in range(ROUNDS)]
    best, met = dict(zip(COMMANDS, map(min, zip(*rounds, strict=True)), strict=True)), True
    for name, (_, target) in COMMANDS.items():
        ratio = best[name] / best["import"]
        met &= ratio <= (target or 1)
        judged = (
            f"; ratio {ratio:.2f}, target {target} {verdict(ratio <= target)}" if target else ""
        )
        print(f"{name}: {best[name]:.2f} s{judged}")
    sys.exit(not met)
