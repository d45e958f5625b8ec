"""Find the regression blocks of a model, and refuse one for which their update would be wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers

from bvsjax.errors import InputError, listed
from bvsjax.numpyro._internals import dependencies
from bvsjax.numpyro._regression import MARK, Block

Trace = dict[str, dict[str, Any]]

_OTHERWISE = "Write the sites yourself, and sample them with DiscreteHMCGibbs."


class BlockSites(NamedTuple):
    """A block, and the names that its sites have in a trace."""

    block: Block
    included: str
    coef: str
    obs: str


def find_blocks(trace: Trace) -> dict[str, BlockSites]:
    """Return a trace's blocks by name, with any prefix that a scope has added."""
    roles: dict[Block, dict[str, str]] = {}
    for name, site in trace.items():
        if site["type"] == "sample" and MARK in site.get("infer", {}):
            role, block = site["infer"][MARK]
            roles.setdefault(block, {})[role] = name
    for names in roles.values():
        if len(names) < 3:
            raise _refusal(next(iter(names.values())), "a handler has hidden or replaced a site")
    return {n["coef"].removesuffix("_coef"): BlockSites(block, **n) for block, n in roles.items()}


def latent_values(trace: Trace) -> dict[str, Array]:
    """Return the value of every site that is sampled and not observed."""
    sites = (site for site in trace.values() if site["type"] == "sample")
    return {site["name"]: site["value"] for site in sites if not site["is_observed"]}


def check_model(model: Callable[[], object], trace: Trace) -> None:
    """Refuse a model in which more than its own prior and likelihood depends on a block."""
    if not (blocks := find_blocks(trace)):
        raise InputError("The model has no block for ODAGibbs. Call regression in it, or use NUTS.")
    latents = latent_values(trace)
    own = {name for sites in blocks.values() for name in (sites.included, sites.coef)}
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise _refusal(name, "it is subsampled, and the update needs every row")
        if name in latents.keys() - own and site["fn"].support.is_discrete:
            raise _refusal(name, "it is discrete, and NUTS takes only continuous sites")
    for name, sites in blocks.items():
        _check_sites(name, sites, trace, latents)

    def parts(**values: Array) -> tuple[object, object]:
        again = handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()
        ours = {name for sites in blocks.values() for name in sites[1:]}
        others = {
            name: jax.tree.leaves([s["fn"].log_prob(s["value"]), s["scale"], s["fn"].support])
            for name, s in again.items()
            if s["type"] == "sample" and name not in ours
        }
        return others, {name: own.block.given._asdict() for name, own in find_blocks(again).items()}

    others, inputs = dependencies(parts, latents)
    for name, sources in others.items():
        if used := _union(sources) & own:
            raise _refusal(name, f"its density uses {listed(sorted(used))}")
    for name, arguments in inputs.items():
        for argument, sources in arguments.items():
            if used := _union(sources) & (latents.keys() if argument in ("X", "y") else own):
                raise _refusal(name, f"its {argument} depends on {listed(sorted(used))}")


def _check_sites(name: str, sites: BlockSites, trace: Trace, latents: dict[str, Array]) -> None:
    if sites.block.given.y is None:
        raise InputError(f"The block {name!r} has no y. Give it one, or use Predictive.")
    if trace[sites.obs]["value"] is not sites.block.given.y:
        raise _refusal(name, "a handler has replaced its y")
    for site_name in sites[1:]:
        site, observed = trace[site_name], site_name == sites.obs
        if site["scale"] is not None or isinstance(site["fn"], dist.MaskedDistribution):
            raise _refusal(name, "its density is scaled or masked")
        if len(site["cond_indep_stack"]) > observed:
            raise _refusal(name, "it is inside a plate, and regression declares its own")
        if not observed and site_name not in latents:
            raise _refusal(name, f"{site_name!r} is conditioned on a value")


def _union(sources: object) -> frozenset[str]:
    return frozenset().union(*jax.tree.leaves(sources))


def _refusal(name: str, reason: str) -> InputError:
    return InputError(f"ODAGibbs cannot sample a model with {name!r}: {reason}. {_OTHERWISE}")
