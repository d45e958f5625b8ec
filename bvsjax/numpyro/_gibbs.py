"""Run ODA within Gibbs, either as a NumPyro kernel or as a function for NumPyro's own."""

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
from numpyro.infer import HMC, init_to_sample
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import constrain_fn

from bvsjax.errors import InputError, unknown
from bvsjax.kernels._oda.within_gibbs import BlockDesign, build_design, update
from bvsjax.numpyro._inspect import BlockSites, check_model, find_blocks, latent_values
from bvsjax.numpyro._internals import ResumableKernel, initial_values, set_initial_values
from bvsjax.numpyro._regression import Block, Family
from bvsjax.runtime.hosts import check_compiling

Values = dict[str, Array]
Parameter = ArrayLike | str | Callable[[Values], ArrayLike]
Keywords = dict[str, object] | None

_HELD = "_bvsjax_sites"  # the keyword that hands the blocks' values to NUTS's copy of the model


class ODAGibbsState(NamedTuple):
    """A chain's state. The fields of NUTS's state, such as `num_steps`, can be read from it too."""

    z: Values  # every latent site; NUTS's are unconstrained
    inclusion: Values  # by block
    diverging: Array
    hmc_state: HMCState | None  # None if NUTS has nothing to move
    rng_key: Array
    designs: dict[str, BlockDesign]

    def __getattr__(self, name: str) -> Any:
        if name not in getattr(self.hmc_state, "_fields", ()):
            raise AttributeError(name)
        return getattr(self.hmc_state, name)


_BY_CHAIN = ODAGibbsState(0, 0, 0, 0, 0, None)  # type: ignore[arg-type]


class ODAGibbs(ResumableKernel):
    """A kernel for `MCMC`, in which ODA moves each `regression` block and NUTS everything else.

    `mcmc.get_extra_fields()` has `"diverging"`, and `"inclusion"`: by block, each draw's
    conditional inclusion probabilities, whose mean is a better estimate than the indicators'.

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
        self._model = inner_kernel.model
        self._inner = inner_kernel.wrap_model(lambda model: functools.partial(_holding, model))
        self._known_X: dict[str, np.ndarray | None] = {}
        self._held: Values = {}
        self._first = initial_values(inner_kernel)

    @property
    def model(self) -> Callable[..., object]:
        return self._model

    def get_diagnostics_str(self, state: ODAGibbsState) -> str:
        return "" if state.hmc_state is None else self._inner.get_diagnostics_str(state.hmc_state)

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: Keywords
    ) -> Callable[[Values], Values]:
        def constrain(z: Values) -> Values:
            held = {name: z[name] for name in self._own}
            free = {name: value for name, value in z.items() if name not in held}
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
        model = functools.partial(self._model, *model_args, **kwargs)
        drawn = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_sample)
        trace = handlers.trace(drawn).get_trace()
        check_model(model, trace)
        blocks, latents = find_blocks(trace), latent_values(trace)
        for name in (init_params or {}).keys() - latents.keys():
            raise unknown("site in init_params", name, latents)
        self._own = [name for sites in blocks.values() for name in (sites.included, sites.coef)]
        self._known_X = {name: sites.block.known_X for name, sites in blocks.items()}
        self._mark_ready()
        for sites in blocks.values():
            check_compiling(jax.local_devices(), sites.block.given.X.dtype)
        designs = {name: build_design(sites.block.given.X) for name, sites in blocks.items()}
        first = {name: self._first[name] for name in self._first.keys() & latents.keys()}
        if first:  # as arrays of the sites' types, which Python's numbers are not
            free = {k: jnp.asarray(v, float) for k, v in first.items() if k not in self._own}
            set_initial_values(self._inner, free)

        def start(key: Array, asked: Values) -> ODAGibbsState:
            key, for_nuts, *keys = jax.random.split(key, 2 + len(blocks))
            held: Values = {}
            inclusion, hmc_state = {}, None
            for (name, sites), own_key in zip(blocks.items(), keys, strict=True):
                own = asked if {sites.included, sites.coef} & asked.keys() else first
                held |= _first_values(sites, own_key, latents, own)
                inclusion[name] = jnp.zeros_like(sites.block.given.prob)
            if len(latents) > len(held):
                with self._given(held, kwargs) as given:
                    hmc_state = self._inner.init(for_nuts, num_warmup, None, model_args, given)
                z = {name: _like(old, asked.get(name, old)) for name, old in hmc_state.z.items()}
                hmc_state = hmc_state._replace(z=z)
            z = held | (hmc_state.z if hmc_state else {})
            return ODAGibbsState(z, inclusion, jnp.array(False), hmc_state, key, designs)

        batched = start if _is_one_key(rng_key) else jax.vmap(start, out_axes=_BY_CHAIN)
        return batched(rng_key, init_params or {})

    def sample(
        self, state: ODAGibbsState, model_args: tuple, model_kwargs: Keywords
    ) -> ODAGibbsState:
        step = functools.partial(self._step, args=model_args, kwargs=model_kwargs or {})
        if _is_one_key(state.rng_key):
            return step(state)
        return jax.vmap(step, (_BY_CHAIN,), _BY_CHAIN)(state)

    def _step(self, state: ODAGibbsState, args: tuple, kwargs: dict[str, object]) -> ODAGibbsState:
        key, for_nuts, *keys = jax.random.split(state.rng_key, 2 + len(state.designs))
        model = handlers.substitute(self._model, self.postprocess_fn(args, kwargs)(state.z))
        blocks = find_blocks(handlers.trace(model).get_trace(*args, **kwargs))
        held, inclusion = {}, {}
        for (name, (block, included, coef, _)), own_key in zip(blocks.items(), keys, strict=True):
            old, new = self._known_X[name], block.known_X
            if old is not None and new is not None and not np.array_equal(old, new):
                raise InputError(
                    f"The block {name!r} has another X than in warm-up. Warm up again."
                )
            present = state.z[included] != 0, state.z[coef]
            moved = update(state.designs[name], block.given, own_key, *present, block.widths)
            marks, held[coef], inclusion[name] = moved
            held[included] = marks.astype(state.z[included].dtype)
        state = state._replace(z=held, inclusion=inclusion, rng_key=key)
        if state.hmc_state is None:
            return state
        with self._given(held, kwargs) as given:
            hmc_state = self._inner.refresh(state.hmc_state._replace(rng_key=for_nuts), args, given)
            hmc_state = self._inner.sample(hmc_state, args, given)
        z = held | hmc_state.z
        return state._replace(z=z, diverging=hmc_state.diverging, hmc_state=hmc_state)

    @contextlib.contextmanager
    def _given(self, held: Values, kwargs: dict[str, object]) -> Iterator[dict[str, object]]:
        """Yield the keywords for NUTS's copy of the model.

        Its search for a step size keeps those of `init`. So one dict serves throughout, and holds
        the values of whichever call is being traced.
        """
        self._held.update(held)
        try:
            yield kwargs | {_HELD: self._held}
        finally:
            self._held.clear()


def gibbs_fn(
    X: ArrayLike,
    y: ArrayLike,
    *,
    included: str = "included",
    coef: str = "coef",
    family: Family = "gaussian",
    offset: Parameter = 0.0,
    noise_scale: Parameter | None = None,
    prob: Parameter = 0.5,
    scale: Parameter = 1.0,
    groups: ArrayLike | None = None,
) -> Callable[[Array, Values, Values], Values]:
    """Return the update of `ODAGibbs` for sites of your own, to pass to NumPyro's `HMCGibbs`.

    The model must have `included ~ Bernoulli(prob)` and `coef ~ Normal(0, scale)`, and use them
    only in the mean `offset + X @ (included * coef)`. Nothing checks that it does.

    Args:
        included, coef: The two sites' names, which are also `HMCGibbs`'s `gibbs_sites`.
        offset, noise_scale, prob, scale: Each is a value, the name of one of NUTS's sites, or a
            function of the dict of those sites.
        X, y, family, groups: As in `regression`.
    """
    if y is None:
        raise InputError("gibbs_fn needs the response y.")
    fixed = Block.of(X, y, family, groups, 0.0, None, 0.5, 1.0).given
    check_compiling(jax.local_devices(), fixed.X.dtype)
    design = build_design(fixed.X)

    def draw(rng_key: Array, gibbs_sites: Values, hmc_sites: Values) -> Values:
        def look_up(name: str, among: Values) -> Array:
            if name not in among:
                raise unknown("site", name, among)
            return among[name]

        def value(given: Parameter) -> ArrayLike:
            if isinstance(given, str):
                return look_up(given, hmc_sites)
            return given(hmc_sites) if callable(given) else given

        noise = None if noise_scale is None else value(noise_scale)
        parameters = value(offset), noise, value(prob), value(scale)
        block = Block.of(fixed.X, fixed.y, family, groups, *parameters)
        marks, values = look_up(included, gibbs_sites), look_up(coef, gibbs_sites)
        for_block, for_prior = jax.random.split(rng_key)
        present = marks != 0, jnp.where(block.to_columns(marks != 0), values, 0)
        inside, effects, _ = update(design, block.given, for_block, *present, block.widths)
        # NUTS sees the excluded coefficients too, so they must be draws from the slab.
        idle = block.given.scale * jax.random.normal(for_prior, effects.shape, effects.dtype)
        effects = jnp.where(block.to_columns(inside), effects, idle)
        return {included: _like(marks, inside), coef: effects}

    return draw


def _is_one_key(key: Array) -> bool:
    return jax.random.key_data(key).ndim == 1


def _holding(model: Callable[..., object], *args: object, **kwargs: object) -> object:
    return handlers.condition(model, kwargs.pop(_HELD))(*args, **kwargs)


def _first_values(sites: BlockSites, key: Array, latents: Values, asked: Values) -> Values:
    """Draw a model from the prior, with its coefficients at zero, unless others were asked for."""
    marks = asked.get(sites.included, jax.random.bernoulli(key, sites.block.given.prob))
    if sites.coef in asked and sites.included not in asked:
        marks = jnp.asarray(asked[sites.coef])[np.cumsum(sites.block.widths) - 1] != 0
    marks, zero = _like(latents[sites.included], marks), jnp.zeros_like(latents[sites.coef])
    inside, coef = sites.block.to_columns(marks != 0), _like(zero, asked.get(sites.coef, zero))
    return {sites.included: marks, sites.coef: jnp.where(inside, coef, 0)}


def _like(old: Array, new: ArrayLike) -> Array:
    if np.shape(new) != old.shape:
        raise InputError(f"A site of shape {old.shape} was given a value of shape {np.shape(new)}.")
    return jnp.asarray(new).astype(old.dtype)
