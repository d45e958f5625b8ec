"""Chain-steps a second and efficiency, against chains and devices, on whatever JAX finds.

On a cluster, start it on every host with --distributed. The first writes the JSON and the plot.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bvsjax as bvs
from benchmarks.common import EVEN_ODDS, load

KERNELS = {
    "informed": bvs.kernels.informed,
    "oda": lambda problem: bvs.kernels.oda(problem, form="collapsed"),
    "uncollapsed": lambda problem: bvs.kernels.oda(problem, form="uncollapsed"),
}


def device_sets() -> list[list[Any]]:
    """Doubling numbers of each host's own devices, and then those of all hosts together."""
    local = jax.local_devices()
    counts = sorted({*(2**k for k in range(len(local).bit_length())), len(local)})
    return [local[:count] for count in counts] + [jax.devices()] * (jax.process_count() > 1)


def measure(
    kernel: Any, devices: list[Any], chains: int, warmup: int, steps: int
) -> dict[str, Any]:
    """Two runs that differ only in length, so that their difference is all sampling."""

    def run(samples: int) -> Any:
        options = {"num_chains": chains, "num_warmup": warmup, "num_samples": samples}
        return bvs.run_chains(jax.random.key(0), kernel, devices=devices, progress=False, **options)

    first, long = run(2), run(steps + 2)
    short = run(2)
    seconds = max(long.seconds - short.seconds, 1e-6)
    return {
        "devices": len(devices),
        "chains": chains,
        "steps_a_second": chains * steps / seconds,
        "efficiency": 1 / (np.sum(long.inclusion_se**2) * seconds),
        "converged": long.converged,
        "compile_seconds": first.seconds - short.seconds,
    }


def plot(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {"steps_a_second": "Chain-steps a second", "efficiency": "Efficiency"}
    for ax, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for (kernel, devices), rows in table.groupby(["kernel", "devices"]):
            ax.loglog(rows["chains"], rows[column], "o-", label=f"{kernel} on {devices}")
        ax.set(xlabel="Chains", ylabel=label)
    ax.legend(frameon=False, title=jax.devices()[0].device_kind)
    figure.savefig(path, dpi=150)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, nargs="+", help="by default, to suit the platform")
    parser.add_argument("--kernels", nargs="+", choices=KERNELS, default=list(KERNELS))
    parser.add_argument("--steps", type=int, default=1024)
    parser.add_argument("--dtype", choices=("float32", "float64"), help="float32 on a TPU")
    parser.add_argument("--out", type=Path, default=Path("devices"), help="gets .json and .png")
    parser.add_argument(
        "--distributed",
        nargs="*",
        metavar="HOST:PORT COUNT INDEX",
        help="or none, on Slurm or a TPU pod",
    )
    options = parser.parse_args(arguments)
    if (given := options.distributed) is not None:
        jax.distributed.initialize(*given[:1], *map(int, given[1:]))
    platform, leads = jax.default_backend(), jax.process_index() == 0
    dtype = options.dtype or ("float32" if platform == "tpu" else "float64")
    counts = options.chains or (
        [64, 256, 1024] if platform == "cpu" else [2**10, 2**12, 2**14, 2**16]
    )

    rows = []
    with jax.enable_x64(dtype == "float64"):
        problem = bvs.prepare(*load("growth"), model_prior=EVEN_ODDS)
        for name in options.kernels:
            kernel = KERNELS[name](problem)
            for devices, chains in ((d, c) for d in device_sets() for c in counts):
                rows.append(
                    {"kernel": name}
                    | measure(kernel, devices, chains, options.steps // 2, options.steps)
                )
    if leads:
        table = pd.DataFrame(rows)
        print(table.to_string(index=False, float_format="{:,.1f}".format))
        machine = {"device": jax.devices()[0].device_kind, "hosts": jax.process_count()}
        report = machine | {"jax": jax.__version__, "dtype": dtype, "runs": rows}
        options.out.with_suffix(".json").write_text(json.dumps(report, indent=2) + "\n")
        plot(table, options.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
