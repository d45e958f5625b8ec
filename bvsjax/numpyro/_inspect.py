"""Find the regression blocks of a model, and refuse one for which their update would be wrong."""

from collections.abc import Callable, Set
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_uniform

from bvsjax.errors import InputError, listed
from bvsjax.numerics.jax_internals import trace_state
from bvsjax.numpyro._arguments import Block
from bvsjax.numpyro._internals import dependencies
from bvsjax.numpyro._regression import MARK

Trace = dict[str, dict[str, Any]]
Values = dict[str, Array]
Model = Callable[[], object]

_BY_HAND = "Write the sites yourself, and sample them with DiscreteHMCGibbs."
_IN_A_PLATE = "For several outcomes, call regression once, in a numpyro.plate."
_BESIDE = (
    "Sample it beside the block, by numpyro.infer.Gibbs([(DiscreteGibbs(model), [{!r}]), "
    "(ODAGibbs(NUTS(model)), None)])."
)
_ARGUMENTS = "X", "y", "seen", "offset", "spread", "trials", "prob", "scale"


class BlockSites(NamedTuple):
    """A block, and the names that its sites have in a trace."""

    block: Block
    included: str
    coef: str
    obs: str


class Uses(NamedTuple):
    """The latent sites that each part of a model depends on."""

    densities: dict[str, frozenset[str]]  # by site, for those outside the blocks
    arguments: dict[str, dict[str, frozenset[str]]]  # by block, and then by field of its data


def first_trace(model: Model, key: Array) -> Trace:
    """Run a model with no term in any block, and the other sites where NUTS might start them."""

    def value(site: dict[str, Any]) -> object:
        if site["type"] == "sample" and MARK in site["infer"] and not site["is_observed"]:
            kind = jax.numpy.result_type(int if site["infer"][MARK].role == "included" else float)
            return np.zeros(site["fn"].shape(), kind)
        return init_to_uniform(site)

    started = handlers.substitute(handlers.seed(model, key), substitute_fn=value)
    return handlers.trace(started).get_trace()


def trace_at(model: Model, values: dict[str, Array]) -> Trace:
    """Run a model with its latent sites at some values."""
    return handlers.trace(handlers.substitute(model, values)).get_trace()


def find_blocks(trace: Trace) -> dict[str, BlockSites]:
    """Return a trace's blocks by name, with any prefix that a scope has added."""
    roles: dict[Block, dict[str, str]] = {}
    for name, site in trace.items():
        if site["type"] == "sample" and MARK in site.get("infer", {}):
            mark = site["infer"][MARK]
            roles.setdefault(mark.block, {})[mark.role] = name
    for names in roles.values():
        if len(names) < 3:
            raise _refusal(next(iter(names.values())), "a handler has hidden or replaced a site")
    return {n["coef"].removesuffix("_coef"): BlockSites(block, **n) for block, n in roles.items()}


def latent_values(trace: Trace) -> dict[str, Array]:
    """Return the value of every site that is sampled and not observed."""
    sites = (site for site in trace.values() if site["type"] == "sample")
    return {site["name"]: site["value"] for site in sites if not site["is_observed"]}


def check_sites(trace: Trace, others: Set[str]) -> None:
    """Refuse a new trace with sites that we cannot sample. `others` belong to other kernels."""
    if not (blocks := find_blocks(trace)):
        raise InputError("The model has no block for ODAGibbs. Call regression in it, or use NUTS.")
    latents = latent_values(trace).keys() - others
    own = {name for sites in blocks.values() for name in (sites.included, sites.coef)}
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise _refusal(name, "it is subsampled, and the update needs every row")
        if name in latents - own and site["fn"].support.is_discrete:
            reason = "it is discrete, and NUTS takes only continuous sites"
            raise _refusal(name, reason, _BESIDE.format(name))
    for name, sites in blocks.items():
        _check_block(name, sites, trace, latents)


def find_uses(model: Model, trace: Trace) -> Uses:
    """Find what depends on what, and refuse a block on which more than its own likelihood does."""
    blocks = find_blocks(trace)
    ours = {name for sites in blocks.values() for name in sites[1:]}

    def parts(**values: Array) -> tuple[object, object]:
        again = trace_at(model, values)
        others = {
            name: jax.tree.leaves([s["fn"].log_prob(s["value"]), s["scale"], s["fn"].support])
            for name, s in again.items()
            if s["type"] == "sample" and name not in ours
        }
        data = {name: sites.block.given for name, sites in find_blocks(again).items()}
        return others, {name: {k: getattr(data[name], k) for k in _ARGUMENTS} for name in data}

    others, arguments = dependencies(parts, latent_values(trace))
    densities = {name: frozenset[str]().union(*sources) for name, sources in others.items()}
    for name, sources in densities.items():
        if used := sources & ours:
            raise _refusal(name, f"its density uses {listed(sorted(used))}")
    for name, own in arguments.items():
        for argument, sources in own.items():
            if used := sources & ours:
                word = {"seen": "mask", "spread": "noise_scale or dispersion"}.get(
                    argument, argument
                )
                raise _refusal(name, f"its {word} depends on {listed(sorted(used))}")
    return Uses(densities, arguments)


def _check_block(name: str, sites: BlockSites, trace: Trace, latents: Set[str]) -> None:
    block = sites.block
    if block.trace_state != trace_state():
        raise _refusal(name, "it is inside vmap, scan, cond or jit", _IN_A_PLATE)
    if block.given.y is None:
        raise InputError(f"The block {name!r} has no y. Give it one, or use Predictive.")
    if trace[sites.obs]["value"] is not trace[sites.obs]["infer"][MARK].observed:
        raise _refusal(name, "a handler has replaced its y")
    for site_name in sites[1:]:
        if trace[site_name]["scale"] is not None:
            raise _refusal(name, "its density is scaled")
        if site_name != sites.obs and site_name not in latents:
            raise _refusal(
                name, f"{site_name!r} is conditioned on a value, or given to another kernel"
            )


def _refusal(name: str, reason: str, remedy: str = _BY_HAND) -> InputError:
    return InputError(f"ODAGibbs cannot sample a model with {name!r}: {reason}. {remedy}")
