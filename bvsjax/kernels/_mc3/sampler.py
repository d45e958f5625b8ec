"""MC³ under the expected-posterior prior (Fouskakis and Ntzoufras 2013, §5.2).
A chain holds one model for each training sample, along a batch axis. Given a latent variable, a
model's evidence comes from two matrices swept on it: the sample's own, and one that joins it to
the data.
"""

import functools
from typing import Literal, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy import special

from bvsjax.errors import check_choice
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.kernels._mc3.imaginary import Samples, floored, update_responses, update_share
from bvsjax.kernels._shared.calls import chosen_start, starting, stepping
from bvsjax.kernels._shared.contract import Abilities, Guidance, Info, check_problem, remembering
from bvsjax.kernels._shared.hops import Hops, Trial
from bvsjax.kernels._shared.model_prior import FlipPrior, untraceable
from bvsjax.kernels._shared.sizing import flip_seconds
from bvsjax.model.prior.training import training_of
from bvsjax.model.problem import Problem, to_device, to_host
from bvsjax.numerics.arrays import Pytree, optional, static
from bvsjax.numerics.elementary import divide, log, log1p
from bvsjax.numerics.special import sigmoid
from bvsjax.numerics.sweep import Sweep, System
from bvsjax.numerics.variates import Source, fold_in, key_words

Form = Literal["imaginary", "collapsed"]


class MC3State(NamedTuple):
    """One chain's position. The samples lie on the last axis."""

    included: Array  # (terms,): the model of one sample, taken at random
    models: Array  # (terms, samples)
    latent: Array  # y*, (m, samples); or in the collapsed form the logit of s, (samples,)


class MC3Kernel(Pytree):
    """The sampler that `mc3` builds."""

    samples: Samples
    growth: Array  # (columns + 1,): the part of the log evidence that depends on k alone
    least_logit: Array  # the logit of the least share that the posterior could hold
    prior: FlipPrior
    widths: tuple[int, ...] = static()
    form: Form = static()
    hops: Hops | None = optional()

    @classmethod
    def build(cls, problem: Problem, form: Form, dtype: DTypeLike) -> Self:
        """Build the sampler for a problem on the host."""
        expected, training = Expected(problem), training_of(problem.slab)
        a = (training.length - 1 - np.arange(problem.num_columns + 1)) / 2
        growth = -special.betaln(a, a)
        if form == "imaginary":
            growth = special.gammaln(a + (problem.freedom + 1) / 2) - special.gammaln(a)
        grams = np.pad(expected.grams, ((0, 0), (0, 1), (0, 1)))
        by_sample = (np.moveaxis(part, 0, -1) for part in (grams, *training[:3]))
        samples = Samples(*to_device((expected.matrix, problem.freedom + 1, *by_sample), dtype))
        least_logit = np.log(expected.rule.share.min()) + 22 / a[0]
        parts = growth - growth[0], least_logit, FlipPrior.of(problem.space)
        growth, least_logit, prior = to_device(parts, dtype)
        return cls(samples, growth, least_logit, prior, problem.widths, form)

    @property
    def width(self) -> int:
        return self.samples.roots.shape[-1]

    @property
    def abilities(self) -> Abilities:
        flips = self.width * (4 + len(self.widths))
        return Abilities(
            step_seconds=flips * flip_seconds(self.widths, None, None),
            chains_last=False,
            width=self.width,
            # The samples' average has so small an error that the slow tail of y* would show in it.
            least_warmup=512 if self.form == "imaginary" else 32,
            form=self.form,
            guided=True,
        )

    @starting
    def init(self, key: Array, included: Array | None = None) -> MC3State:
        """Start every sample at `included`, or at one random admissible model."""
        source = Source.of(key, self.samples.matrix.dtype)
        uniform = source.uniform(len(self.widths) + 2)[:, 0]
        room = jnp.full_like(uniform[0], jnp.inf)
        drawn = self.prior.disperse(uniform[1:], self.widths, room)
        included = chosen_start(drawn, included, lambda m: self.prior.admits(m, self.widths, room))
        latent = jnp.zeros_like(self.samples.roots)  # which any proposal replaces
        if self.form == "collapsed":
            latent = latent[0] + uniform[0] * jnp.minimum(self.least_logit, 0)
        return MC3State(included, included[:, None].repeat(self.width, axis=1), latent)

    @stepping
    def step(self, key: Array, state: MC3State) -> tuple[MC3State, Info]:
        """For each sample, update the latent variable, and propose to flip every term in turn."""
        words = fold_in(key_words(key), jnp.arange(self.width, dtype=jnp.uint32))
        for_latent, for_scan = Source(words, self.samples.matrix.dtype).split(2)
        mask = state.models[np.repeat(np.arange(len(self.widths)), self.widths)]
        update = update_share if self.form == "collapsed" else update_responses
        latent, own, joint, slope = update(self.samples, for_latent, mask, state.latent)
        uniform = for_scan.uniform(len(self.widths) + 1)
        scan = jax.vmap(functools.partial(_scan, self), -1, -1)
        parts = jnp.stack([own, joint]), slope, state.models, uniform[1:], for_scan.words
        models, chance, mean, variance = scan(*parts)
        info = Info(
            inclusion=chance.mean(axis=1),
            weight=jnp.ones_like(slope[0]),
            coef_mean=mean.mean(axis=1),
            coef_variance=variance.mean(axis=1) + mean.var(axis=1),
            draw={"models": models, "chance": chance},
        )
        shown = (uniform[0, 0] * self.width).astype(jnp.int32)
        return MC3State(models[:, shown], models, latent), info

    def guided(self, guidance: Guidance) -> Self:
        """Return the same sampler with a hop after each scan."""
        hops = guidance.hops and guidance.hops.on_device(self.growth.dtype, 1)
        return self._replace(hops=hops)


def mc3(problem: Problem, *, form: Form = "imaginary") -> MC3Kernel:
    """Build the sampler for `ExpectedPosterior`, which moves a model for every training sample.

    A step's inclusion probabilities are averages over the samples. `state.models` holds their
    models, by (term, sample).

    Args:
        problem: From `bvsjax.prepare`, with that prior.
        form: `"imaginary"` is the paper's sampler, which draws each sample's imaginary responses
            from its (6) and accepts them by its (7), with one more step that rescales them.
            `"collapsed"` integrates them out, which leaves one number to sample and mixes better.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> prior = bvs.priors.ExpectedPosterior(10)
    >>> kernel = mc3(bvs.prepare(table.drop(columns="y"), table["y"], prior=prior))
    >>> jax.eval_shape(kernel.init, jax.random.key(0)).models.shape
    (4, 10)

    Reference: Fouskakis and Ntzoufras (2013), Statistics and Computing 23, 491-499.
    """
    check_form(form)
    check_problem("mc3", problem, objection)
    return remembering(MC3Kernel.build(to_host(problem), form, problem.dtype), problem, "mc3", form)


def check_form(form: object) -> None:
    """Refuse an unknown form."""
    check_choice("form", form, get_args(Form))


def objection(problem: Problem) -> str | None:
    """Say why this sampler cannot be used, if so."""
    if problem.evidence != "expected":
        return "it takes only the prior ExpectedPosterior"
    if FlipPrior.of(to_host(problem).space).bridged:
        return "it cannot pass through a size that the model prior rules out"
    return untraceable(problem.space)


def _scan(
    kernel: MC3Kernel, matrices: Array, slope: Array, included: Array, uniform: Array, words: Array
) -> tuple[Array, Array, Array, Array]:
    """Scan one sample. Return its last model, mean inclusion and coefficients' moments."""
    count, dtype = len(kernel.widths), slope.dtype
    squares = jnp.diagonal(matrices, axis1=1, axis2=2)[:, :-1]
    parts = matrices[:, :-1, :-1], None, squares, 0 * squares, matrices[:, -1, :-1]
    least = jnp.full(2, jnp.finfo(dtype).tiny ** 0.5, dtype)
    systems = System(*parts, matrices[:, -1, -1], least, kernel.widths, None)
    terms, threshold = jnp.arange(count, dtype=jnp.int32), log(uniform)
    Carry = tuple[Array, Array, Sweep, Array, Trial | None]

    # Proposals that are refused cost nothing: each turn goes on to the next one that is accepted.
    def advance(carry: Carry) -> Carry:
        place, included, sweeps, total, trial = carry
        log_ratios = _log_ratios(kernel, systems, sweeps, included, slope)
        term = jnp.where((terms >= place) & (threshold < log_ratios), terms, count).min()
        reached = jnp.minimum(term + 1, count)
        chance = sigmoid(jnp.where(included, -log_ratios, log_ratios))
        # Each term is judged when the scan reaches it, where its model has the right law.
        total = jnp.where((terms >= place) & (terms < reached), chance, total)
        term = jnp.where(term < count, term, -1)
        if kernel.hops is not None and trial is not None:
            # The wait for the hop ends with the scan, and the loop with the hop.
            ended = ((place < count) & (reached == count)).astype(slope.dtype)
            source = Source(words[:, None], slope.dtype, stream=2)
            hopping, other, trial = kernel.hops.advance(trial, source, included, log_ratios, ended)
            term = jnp.where(hopping, other, term)
        sweeps = jax.vmap(System.flip, (0, 0, None, None))(systems, sweeps, term, ~included[term])
        return reached, included ^ (terms == term), sweeps, total, trial

    def unfinished(carry: Carry) -> Array:
        return (carry[0] < count) | (carry[4] is not None and carry[4].wait <= 0)

    trial = kernel.hops and kernel.hops.waiting()
    sweeps = jax.vmap(System.swept, (0, None))(systems, included)
    start = jnp.int32(0), included, sweeps, 0 * uniform, trial
    _, included, sweeps, chance, _ = lax.while_loop(unfinished, advance, start)

    inside, freedom = systems.to_columns(included), kernel.samples.num_data - 3
    if kernel.form == "imaginary":
        freedom += len(kernel.samples.roots) - jnp.sum(inside, dtype=dtype)
    variance = -sweeps.diagonal[1] * floored(sweeps.remainder[1]) / freedom
    return included, chance, jnp.where(inside, sweeps.cross[1], 0), jnp.where(inside, variance, 0)


def _log_ratios(
    kernel: MC3Kernel, systems: System, sweeps: Sweep, included: Array, slope: Array
) -> Array:
    """Return the log odds of flipping each term, given the latent variable."""
    changes = jax.vmap(System.changes, (0, 0, None))(systems, sweeps, included)
    widths = jnp.asarray(kernel.widths, jnp.int32)
    size = jnp.sum(jnp.where(included, widths, 0), dtype=jnp.int32)
    after = size + jnp.where(included, -widths, widths)
    entered = (after - size).astype(slope.dtype)
    gain = kernel.growth[after] - kernel.growth[size] + entered * slope
    gain += (changes.log_determinant[0] - changes.log_determinant[1]) / 2

    limits = jnp.finfo(slope.dtype)
    before = jnp.maximum(sweeps.remainder, limits.eps * systems.corner + limits.tiny**0.5)
    steps = log1p(jnp.maximum(divide(changes.remainder, before[:, None]), limits.eps - 1))
    if kernel.form == "collapsed":
        gain -= (kernel.samples.num_data - 1) / 2 * steps[1]
    else:
        a = kernel.samples.half(after.astype(slope.dtype))
        gain += a * steps[0] - (a + kernel.samples.num_data / 2) * steps[1]
        gain += entered / 2 * log(before[1] / before[0])
    return gain + kernel.prior.changes(included)
