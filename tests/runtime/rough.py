"""Fit in float32 with functions as inaccurate as a TPU's can be, and in float64 for the truth."""

import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import stablehlo

import bvsjax as bvs
from bvsjax.exact import split
from bvsjax.runtime import enumeration, hosts

# The bits of a result that are kept, which is to within twice of JAX's table of worst errors.
ROUGH = {
    lax.log_p: (stablehlo.log, 10),
    lax.log1p_p: (stablehlo.log_plus_one, 10),
    lax.expm1_p: (stablehlo.exponential_minus_one, 11),
    lax.tanh_p: (stablehlo.tanh, 11),
    lax.logistic_p: (stablehlo.logistic, 14),
    lax.exp_p: (stablehlo.exponential, 15),
    lax.div_p: (stablehlo.divide, 14),
}


def roughen(operation, bits):
    def rule(context, *values, **_):
        (like,) = context.avals_out
        values = [
            stablehlo.broadcast_in_dim(
                ir.RankedTensorType.get(like.shape, value.type.element_type),
                value,
                list(range(value.type.rank)),
            )
            for value in values
        ]
        result = operation(*values)
        return [stablehlo.reduce_precision(result, 8, bits) if like.dtype == np.float32 else result]

    return rule


def main(name):
    rng, rows = np.random.default_rng(0), 30_000 if name in ("exact", "informed") else 2000
    X = rng.normal(size=(rows, 6))
    mean = 0.5 * X[:, 0] + X[:, 1:] @ np.full(5, 2.6 / rows**0.5)
    y, options = mean + rng.normal(size=rows), {"method": name}
    if name not in ("exact", "informed", "oda"):
        y, options = rng.poisson(np.exp(mean)) if name == "poisson" else y > 0, {"family": name}
    true = bvs.fit(X, y, seed=1, **(options if "family" in options else {}))

    for primitive, (operation, bits) in ROUGH.items():
        mlir.register_lowering(primitive, roughen(operation, bits), platform="cpu")
    jax.clear_caches()
    hosts.is_cpu, enumeration._LONG_SECONDS, split._TAIL_LENGTHS = lambda _: False, 0, (3,)
    chains = {} if name == "exact" else {"num_chains": 128}
    rough = bvs.fit(X, y, dtype="float32", **options, **chains)
    x = np.linspace(2, 3, 99, dtype=np.float32)
    return {
        "log_error": float(np.abs(jnp.log(x) - np.log(x)).max()),
        "converged": rough.converged,
        "rough": list(rough.inclusion),
        "true": list(true.inclusion),
        "se": list(np.hypot(rough.inclusion_se, true.inclusion_se)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(main(sys.argv[1])))
