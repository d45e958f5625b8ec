"""What an accelerator's own compiler makes of the programs that `fit` would run there.

    python -m benchmarks.compiled --target h100|v5e [--hlo DIR] [--chains N] [NAME...]

It needs no device, only the target's plug-in: see docs/accelerators.md. Rates are projections from
the compiled text, and not measurements.
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Before JAX starts. Without the second, the TPU's library would ask a cloud's metadata server.
os.environ |= {"JAX_PLATFORMS": "cpu", "TPU_SKIP_MDS_QUERY": "1"}
os.environ |= {"TPU_ACCELERATOR_TYPE": "v5litepod-4", "TPU_WORKER_HOSTNAMES": "localhost"}

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies
from jax.sharding import Mesh, SingleDeviceSharding
from numpyro.infer import NUTS

import bvsjax as bvs
from benchmarks.common import EVEN_ODDS, verdict
from bvsjax import priors
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.exact.device_plan import DevicePlan
from bvsjax.exact.engines import cast
from bvsjax.exact.plan import HostPlan
from bvsjax.exact.reduction import reduce_block
from bvsjax.methods import choice
from bvsjax.numpyro import ODAGibbs, regression
from bvsjax.prediction.draws import num_draws
from bvsjax.runtime.chains import block, ensemble, forms
from bvsjax.runtime.chains.programs import Like, Programs
from bvsjax.search.scout import Scout
from docs.generate import job_of

H100 = """
gpu_device_info {
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98  cuda_compute_capability { major: 9 }
  device_memory_size: 85049802752  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
platform_name: "CUDA"  runtime_version { major: 13 }  dnn_version_info { major: 9 minor: 22 }
"""
PIMA = {"table": "pima", "family": "logistic"}
SAMPLERS: dict[str, dict[str, Any]] = {
    "informed": {"method": bvs.Informed(form="swept")},
    "informed-active": {"method": bvs.Informed(form="active")},
    "gibbs": {"method": bvs.Gibbs(form="swept")},
    "metropolis": {"method": bvs.Metropolis(form="swept")},
    "oda-uncollapsed": {"method": bvs.ODA(form="uncollapsed")},
    "oda-collapsed": {"method": bvs.ODA(form="collapsed")},
    "oda-interleaved": {"method": bvs.ODA(form="interleaved"), "prior": priors.Cauchy()},
    "oda-probit": PIMA | {"method": "oda", "family": "probit"},
    "jump": PIMA | {"method": "jump"},
    "jump-cch": PIMA | {"method": "jump", "prior": priors.CCH()},
    "jump-cox": {"table": "uscrime", "family": "cox", "method": "jump"},
    "impute": {"table": "holed", "missing": "impute"},
    "geweke": PIMA | {"method": "geweke"},
    "kuo-mallick": PIMA | {"method": "kuo_mallick"},
    "mc3": {"table": "hald", "method": "mc3", "prior": priors.ExpectedPosterior(8)},
}
# Programs that differ from a sampler's only in their chains and devices.
VARIANTS = {"oda-uncollapsed-65536": ("oda-uncollapsed", 65536, 1), "mesh": ("informed", 16384, 4)}
ENUMERATIONS = {"enumeration": {}, "enumeration-max-size": {"max_size": 8}}
FAMILIES = "logistic", "probit", "poisson", "negative_binomial"
BLOCKS = {"numpyro": "gaussian"} | {f"numpyro-{family}": family for family in FAMILIES}
OTHERS = (*ENUMERATIONS, *BLOCKS)
# On an H100 with 4,096 chains: the most launches and waits in a step.
TARGETS = {
    "informed": (25, 0),
    "oda-uncollapsed": (25, 0),
    "oda-collapsed": (120, 0),
    "jump": (200, 2),
}
LEAST_RATE = {"oda-uncollapsed-65536": 1e8}


class Target:
    """Four devices that are only described."""

    def __init__(self, name: str) -> None:
        self.dtype, self._options = np.dtype("float32" if name == "v5e" else "float64"), None
        if name == "v5e":
            self.devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices
        else:
            described = topologies.get_topology_desc(
                "h100", "cuda", target_config=H100, topology="1x1x4"
            )
            self.devices, self._options = described.devices, {"xla_gpu_autotune_level": 0}

    def compile(self, lowered: Any) -> Any:
        return lowered.compile(self._options)

    def shaped(self, tree: Any) -> Any:
        place = SingleDeviceSharding(self.devices[0])
        likes = jax.tree.map(jax.typeof, tree)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), likes)


def job_for(table: str = "growth", **options: Any) -> Any:
    if table == "holed":
        rows = bvs.datasets.load("uscrime")
        rows.loc[::4, ["So", "Po1"]] = np.nan
        return job_of("y ~ .", data=rows, model_prior=EVEN_ODDS, **options)
    if table != "pima":
        return job_of("y ~ .", data=bvs.datasets.load(table), model_prior=EVEN_ODDS, **options)
    rows = pd.concat([bvs.datasets.load(f"pima_{part}") for part in ("train", "test")])
    return job_of("type ~ .", data=rows, model_prior=EVEN_ODDS, **options)


def of_sampler(target: Target, name: str, chains: int, devices: int) -> Iterator[tuple[str, Any]]:
    """The steps, and then the programs around them."""
    job = job_for(**SAMPLERS[name])
    method = choice.choose(choice.resolve(SAMPLERS[name].get("method", "auto")), job)
    kernel = method._build(job.problem.dense(), target.dtype)
    scout = Scout(job.problem, job.design.terms, job.settings.tolerance, method._any_form)
    guidance, usual = scout.explore(), kernel.abilities.slots
    kernel = ensemble.guided(kernel, guidance, usual and scout.slots(usual)[0])
    mesh = Mesh(np.array(target.devices[:devices]), (block.AXIS,))
    programs = Programs(kernel, Like.of(kernel), mesh, False, chains, chains)
    yield "", programs.advance()
    yield "-start", programs.start()
    yield from ((f"-{role}", lowered) for role, lowered in programs.others().items())


def of_enumeration(target: Target, name: str) -> tuple[list[tuple[str, Any]], float]:
    """The program of a block, and the models in each of its groups."""
    job = job_for(method="exact", **ENUMERATIONS[name])
    conjugate, draws = Conjugate(job.problem.dense()), num_draws(job.problem)
    plan = DevicePlan(HostPlan(conjugate, num_top=4096, num_draws=draws))
    heads = plan.prepare(next(plan.blocks()), -np.inf)[1]
    shared, cutoff = cast((plan.shared, 0.0), target.dtype)
    arguments = target.shaped((shared, heads, np.int32(0), cutoff, np.zeros(2, np.uint32)))
    models = plan.shared.width * plan.split.num_models / plan.split.num_heads
    return [("", reduce_block.lower(*arguments))], models


def of_block(target: Target, family: str, chains: int) -> list[tuple[str, Any]]:
    """One step of `ODAGibbs` under vectorized chains, in a model with nothing for NUTS to move."""
    table = bvs.datasets.load("growth")
    values = ((table - table.mean()) / table.std()).astype(target.dtype)
    X, y = values.drop(columns="y").to_numpy(), values["y"].to_numpy()
    spread = {"gaussian": {"noise_scale": 0.5}, "negative_binomial": {"dispersion": 0.5}}
    options: dict[str, Any] = {"family": family} | spread.get(family, {})
    response = y if family == "gaussian" else y > 0
    kernel = ODAGibbs(NUTS(lambda: regression("beta", X, response, **options)))
    state = kernel.init(jax.random.split(jax.random.PRNGKey(0), chains), 0)
    return [("", jax.jit(lambda state: kernel.sample(state, (), {})).lower(target.shaped(state)))]


def main(words: list[str] | None = None) -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {[*SAMPLERS, *VARIANTS, *OTHERS]}")
    parser.add_argument("--target", choices=("h100", "v5e"), required=True)
    parser.add_argument("--hlo", type=Path, help="a folder for each program's compiled text")
    parser.add_argument("--chains", type=int, default=4096)
    parser.add_argument("--steps-only", action="store_true", help="leave out the other programs")
    given, met = parser.parse_args(words), True
    target = Target(given.target)
    print(f"For {given.target} in {target.dtype}, by jax {jax.__version__}. Rates are projected.")
    for name in given.names or [*SAMPLERS, *VARIANTS, *OTHERS]:
        began = time.perf_counter()
        with jax.enable_x64(target.dtype == np.float64):
            if name in ENUMERATIONS:
                (programs, count), unit = of_enumeration(target, name), "models"
            elif name in BLOCKS:
                count, unit = given.chains, "updates"
                programs = of_block(target, BLOCKS[name], count)
            else:
                kind, count, devices = VARIANTS.get(name, (name, given.chains, 1))
                programs, unit = of_sampler(target, kind, count, devices), "chain-steps"
            compiled = {}
            for suffix, lowered in programs:
                compiled[suffix] = target.compile(lowered)
                if given.steps_only:
                    break
        if given.hlo:
            given.hlo.mkdir(parents=True, exist_ok=True)
            for suffix, program in compiled.items():
                (given.hlo / f"{given.target}-{name}{suffix}.hlo").write_text(program.as_text())
        text = compiled[""].as_text()
        step = forms.Program(text).cost("ENTRY") if name in BLOCKS else forms.step_cost(text)
        analysis, rate = compiled[""].memory_analysis(), count / step.seconds
        held = analysis.argument_size_in_bytes + analysis.output_size_in_bytes
        held += analysis.temp_size_in_bytes - analysis.alias_size_in_bytes
        line = (
            f"{name:22} {step.launches:5} launches {step.waits:3} waits {step.bytes / count:9,.0f} "
            f"bytes each {held / 1e6:7,.0f} MB {rate / 1e6:8,.1f} million {unit} a second; "
            f"compiled in {time.perf_counter() - began:.0f} s"
        )
        if given.target == "h100" and name in TARGETS and given.chains == 4096:
            good = step.launches <= TARGETS[name][0] and step.waits <= TARGETS[name][1]
            line, met = f"{line}; target {TARGETS[name]} {verdict(good)}", met and good
        elif given.target == "h100" and name in LEAST_RATE:
            line += (
                f"; aim {LEAST_RATE[name] / 1e6:.0f} million {verdict(rate >= LEAST_RATE[name])}"
            )
        print(line, flush=True)
    return met


if __name__ == "__main__":
    sys.exit(not main())
