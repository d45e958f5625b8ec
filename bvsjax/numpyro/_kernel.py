"""The NumPyro kernel that moves each regression block, and leaves the other sites to NUTS."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.infer import HMC
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import constrain_fn, unconstrain_fn

from bvsjax.errors import InputError, InputWarning, unknown, warn
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.tuning import Tuning
from bvsjax.numerics.compiling import call_once
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numpyro import _blocks, _effects, _inspect, _internals
from bvsjax.numpyro._blocks import Groundwork
from bvsjax.numpyro._inspect import BlockSites, Trace, Values
from bvsjax.numpyro._rounding import foresee_rounding
from bvsjax.runtime.hosts import check_compiling

Keywords = dict[str, Any] | None

_HELD = "_bvsjax_sites"  # the keyword that hands the blocks' values to NUTS's copy of the model


class ODAGibbsState(NamedTuple):
    """A chain's state. The fields of NUTS's state, such as `num_steps`, can be read from it too."""

    z: Values  # every latent site, of which NUTS's are unconstrained; and each block's `inclusion`
    inclusion: Values  # by block
    diverging: Array
    hmc_state: HMCState | None  # None if NUTS has nothing to move
    rng_key: Array
    designs: dict[str, Groundwork]
    tunings: dict[str, Tuning]
    clock: Clock
    unresolved: Values  # by block: the steps since warm-up that rounding may have spoilt

    def __getattr__(self, name: str) -> Any:
        if name not in getattr(self.hmc_state, "_fields", ()):
            raise AttributeError(name)
        return getattr(self.hmc_state, name)


_BY_CHAIN = ODAGibbsState(0, 0, 0, 0, 0, None, 0, 0, 0)  # type: ignore[arg-type]


class Outline(NamedTuple):
    """What the kernel remembers of a block, none of which is traced."""

    included: str
    coef: str
    inclusion: str | None  # the name of its probabilities among the samples
    effects: tuple[str, ...]
    level: str | None  # the effect that NUTS moves as the level at the columns' means
    outcomes: tuple[int, ...]
    names: list[str] | None  # of its terms, if X has them


class ODAGibbs(_internals.ResumableKernel):
    """A kernel for `MCMC` that moves each `regression` block, and leaves the other sites to NUTS.

    It can also be a block of NumPyro's `Gibbs`, beside one for other discrete sites. Read the
    result with `inclusion`.

    The samples have `{name}_inclusion`: each draw's conditional inclusion probabilities, whose mean
    is a better estimate than the indicators'. `mcmc.get_extra_fields()` has them by block under
    `"inclusion"`, and has `"diverging"`.

    Args:
        inner_kernel: `NUTS(model)` or `HMC(model)`, with whatever options it needs.

    Raises:
        InputError: On the first run, if the block's update would be wrong for the model.
    """

    sample_field = "z"
    default_fields = ("z", "diverging", "inclusion")

    def __init__(self, inner_kernel: HMC) -> None:
        if not isinstance(inner_kernel, HMC) or inner_kernel.model is None:
            raise InputError("ODAGibbs takes a kernel that has a model, such as NUTS(model).")
        self._model, self._unwrapped = inner_kernel.model, inner_kernel
        self._inner = inner_kernel.wrap_model(lambda model: functools.partial(_holding, model))
        self._outlines: dict[str, Outline] = {}
        self._held: dict[str, Values] = {}

    @property
    def model(self) -> Callable[..., object]:
        return self._model

    def get_diagnostics_str(self, state: ODAGibbsState) -> str:
        return "" if state.hmc_state is None else self._inner.get_diagnostics_str(state.hmc_state)

    def wrap_model(self, wrapper: Callable[..., Any]) -> "ODAGibbs":
        """Return a new kernel for `wrapper(model)`, as NumPyro's `Gibbs` asks of its blocks."""
        return ODAGibbs(self._unwrapped.wrap_model(wrapper))

    def refresh(self, state: ODAGibbsState, *_: object) -> ODAGibbsState:
        """Return the state as it is, since a step trusts nothing that other sites could change."""
        return state

    def get_constrain_fn(
        self, model_args: tuple, model_kwargs: Keywords
    ) -> Callable[[Values], Values]:
        """Return the function that takes NUTS's sites to their supports, and keeps the others."""

        def constrain(z: Values) -> Values:
            held, free = self._parted(z)
            return held | (free and self._inner.get_constrain_fn(model_args, model_kwargs)(free))

        return constrain

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: Keywords
    ) -> Callable[[Values], Values]:
        def constrain(z: Values) -> Values:
            held, free = self._parted(z)
            model = handlers.condition(self._model, held)
            return held | constrain_fn(model, model_args, model_kwargs or {}, free, True)

        return constrain

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: tuple = (),
        model_kwargs: Keywords = None,
    ) -> ODAGibbsState:
        kwargs = model_kwargs or {}
        # Under `pmap` or `jit`, this keeps a constant X known.
        staged = is_traced((rng_key, jax.device_put(0)))
        with jax.ensure_compile_time_eval() if staged else contextlib.nullcontext():
            trace, designs = self._study(model_args, kwargs)
        blocks, others = _inspect.find_blocks(trace), kwargs.get(GIBBS_SITES_KWARG, {})
        latents = {k: v for k, v in _inspect.latent_values(trace).items() if k not in others}
        reported = {outline.inclusion for outline in self._outlines.values()}
        params = {k: v for k, v in (init_params or {}).items() if k not in reported}
        for name in params.keys() - latents.keys():
            raise unknown("site in init_params", name, latents)
        first = {
            k: v for k, v in _internals.initial_values(self._unwrapped).items() if k in latents
        }
        if free := self._parted(first)[1]:  # as arrays, which Python's numbers are not
            free = {name: jnp.asarray(value, float) for name, value in free.items()}
            _internals.set_initial_values(self._inner, free)
        if nested := GIBBS_SITES_KWARG in kwargs:
            # `Gibbs` passes constrained draws from the prior, where ours are meant to start at 0.
            held, free = self._parted(params)
            params = unconstrain_fn(handlers.condition(self._model, held), model_args, kwargs, free)
        self._mark_ready()

        def start(key: Array, asked: Values) -> ODAGibbsState:
            held, inclusion, tunings = Values(), Values(), {}
            for name, sites in blocks.items():
                key, own_key = jax.random.split(key)
                effects = [latents[site] for site in self._outlines[name].effects]
                marks, tunings[name] = _blocks.begin(sites.block, effects, own_key)
                own = asked if {sites.included, sites.coef} & asked.keys() else first
                held |= _first_values(sites, marks, latents[sites.coef], own)
                inclusion[name] = np.zeros(marks.shape, latents[sites.coef].dtype)  # type: ignore[assignment]
            hmc_state, (key, for_nuts) = None, jax.random.split(key)
            if len(latents) > len(held):
                with self._given(held, {}, kwargs) as given:
                    hmc_state = self._inner.init(for_nuts, num_warmup, None, model_args, given)
                z = {name: like(old, asked.get(name, old)) for name, old in hmc_state.z.items()}
                hmc_state = hmc_state._replace(z=z)
            z = held | (hmc_state.z if hmc_state else {}) | self._reported(inclusion)
            clock, never = (
                Clock(np.int32(0), np.int32(num_warmup)),
                dict.fromkeys(blocks, np.int32(0)),
            )
            parts: tuple = z, inclusion, np.False_, hmc_state, key, {}, tunings, clock, never
            return ODAGibbsState(*jax.device_put(parts))

        batched = start if _is_one_key(rng_key) else jax.vmap(start, out_axes=_BY_CHAIN)
        state = batched(rng_key, params) if nested else _at_once(batched, rng_key, params)
        state = state._replace(designs=designs)
        if nested and state.hmc_state is not None and _internals.has_moving_supports(self._inner):
            raise InputError("In NumPyro's Gibbs, no site's support may depend on another site.")
        return state

    def sample(
        self, state: ODAGibbsState, model_args: tuple, model_kwargs: Keywords
    ) -> ODAGibbsState:
        step = functools.partial(self._step, args=model_args, kwargs=model_kwargs or {})
        if _is_one_key(state.rng_key):
            return step(state)
        return jax.vmap(step, (_BY_CHAIN,), _BY_CHAIN)(state)

    def _study(self, args: tuple, kwargs: dict[str, Any]) -> tuple[Trace, dict[str, Groundwork]]:
        """Check the model and outline its blocks. Return a trace, and what their chains share."""
        others = kwargs.get(GIBBS_SITES_KWARG, {})
        unconditioned = {key: value for key, value in kwargs.items() if key != GIBBS_SITES_KWARG}
        model = functools.partial(self._model, *args, **unconditioned)
        trace = _inspect.first_trace(model, jax.random.key(0))
        _inspect.check_sites(trace, others.keys())
        uses, designs, self._outlines = _inspect.find_uses(model, trace), {}, {}
        for name, (block, included, coef, _) in _inspect.find_blocks(trace).items():
            check_compiling(jax.local_devices(), block.given.X.dtype)
            effects = _effects.find_effects(model, trace, uses, name, others.keys())
            designs[name] = _blocks.share(block, effects)
            if not uses.arguments[name]["X"] | uses.arguments[name]["y"]:
                warn(foresee_rounding(name, block), InputWarning)
            reported = None if f"{name}_inclusion" in trace else f"{name}_inclusion"
            own = (
                included,
                coef,
                reported,
                effects.sites,
                effects.level,
                block.outcomes,
                block.names,
            )
            self._outlines[name] = Outline(*own)
        return trace, designs

    def _step(self, state: ODAGibbsState, args: tuple, kwargs: dict[str, Any]) -> ODAGibbsState:
        key, for_nuts, *keys = jax.random.split(state.rng_key, 2 + len(state.designs))
        model, clock = functools.partial(self._model, *args, **kwargs), state.clock
        trace = _inspect.trace_at(model, values := self.postprocess_fn(args, kwargs)(state.z))
        values = {name: values[name] for name in _inspect.latent_values(trace)}
        z, steps, shifts = dict(state.z), dict[str, _blocks.Stepped](), Values()
        for (name, sites), own_key in zip(_inspect.find_blocks(trace).items(), keys, strict=True):
            outline, shared = self._outlines[name], state.designs[name]
            effects = {site: trace[site] for site in outline.effects}
            slopes = _effects.design_of(model, values, outline.effects, name) if effects else None
            known = shared.design, state.tunings[name], clock
            steps[name] = _blocks.step(sites, values, effects, slopes, *known, own_key)
            z |= steps[name].values
            if outline.level is not None:
                shifts[outline.level] = shared.shift(z[sites.coef]).reshape(z[outline.level].shape)
        inclusion, sampling = (
            {k: v.inclusion for k, v in steps.items()},
            clock.age >= clock.num_warmup,
        )
        spoilt = {k: (v.unresolved & sampling).astype(jnp.int32) for k, v in steps.items()}
        state = state._replace(
            z=z | self._reported(inclusion),
            inclusion=inclusion,
            rng_key=key,
            tunings={name: step.tuning for name, step in steps.items()},
            clock=clock._replace(age=clock.age + 1),
            unresolved=jax.tree.map(jnp.add, state.unresolved, spoilt),
        )
        if state.hmc_state is None:
            return state
        held, free = self._parted(z)
        free |= {name: free[name] + shift for name, shift in shifts.items()}
        with self._given(held, shifts, kwargs) as given:
            hmc_state = state.hmc_state._replace(z=free, rng_key=for_nuts)
            hmc_state = self._inner.sample(self._inner.refresh(hmc_state, args, given), args, given)
        z = state.z | hmc_state.z | {k: hmc_state.z[k] - shift for k, shift in shifts.items()}
        return state._replace(z=z, diverging=hmc_state.diverging, hmc_state=hmc_state)

    def _parted(self, z: Values) -> tuple[Values, Values]:
        """Part some values into those of the blocks and those of NUTS."""
        own = {name for outline in self._outlines.values() for name in outline[:3]}
        return {k: z[k] for k in z if k in own}, {k: z[k] for k in z if k not in own}

    def _reported(self, inclusion: Values) -> Values:
        names = {block: outline.inclusion for block, outline in self._outlines.items()}
        return {name: inclusion[block] for block, name in names.items() if name is not None}

    @contextlib.contextmanager
    def _given(self, held: Values, shifts: Values, kwargs: dict[str, Any]) -> Iterator[Keywords]:
        """Yield the keywords for NUTS's copy of the model.

        Its search for a step size keeps those of `init`. So one dict serves throughout, and holds
        the values of whichever call is being traced.
        """
        self._held.update(held=held, shifts=shifts)
        try:
            yield kwargs | {_HELD: self._held}
        finally:
            self._held.clear()


def like(old: ArrayLike, new: ArrayLike) -> Array:
    """Return a site's new value in the type of its old one, whose shape it must have."""
    if np.shape(new) != np.shape(old):
        raise InputError(
            f"A site of shape {np.shape(old)} was given a value of shape {np.shape(new)}."
        )
    return jnp.asarray(new, jnp.result_type(old))


def _at_once(start: Callable[..., ODAGibbsState], key: Array, params: Values) -> ODAGibbsState:
    """Start the chains by one program, where NumPyro would compile each of its operations."""
    if is_traced((key, params)):
        return start(key, params)
    state = call_once(start, key, {name: np.asarray(value) for name, value in params.items()})
    if (
        is_traced(state)
        or state.hmc_state is None
        or np.isfinite(state.hmc_state.potential_energy).all()
    ):
        return state
    return start(key, params)  # outside `jit`, NumPyro says why it found no valid start


def _is_one_key(key: Array) -> bool:
    return key.ndim == (0 if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else 1)


def _holding(model: Callable[..., object], *args: object, **kwargs: Any) -> object:
    given = kwargs.pop(_HELD)
    with handlers.condition(data=given["held"]), _effects.Shifted(given["shifts"]):
        return model(*args, **kwargs)


def _first_values(sites: BlockSites, marks: Array, zero: Array, asked: Values) -> Values:
    """Return the model that was drawn, with its coefficients at 0, unless others were asked for."""
    if sites.coef not in asked:
        return {sites.included: like(marks, asked.get(sites.included, marks)), sites.coef: zero}
    coef = like(zero, asked[sites.coef])
    implied = coef[..., np.cumsum(sites.block.given.widths) - 1] != 0
    marks = like(marks, asked.get(sites.included, implied))
    return {
        sites.included: marks,
        sites.coef: jnp.where(sites.block.to_columns(marks != 0), coef, 0),
    }
