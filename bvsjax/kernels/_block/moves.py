"""Move the candidates and their coefficients, under a normal likelihood or under any other.

Both use the informed sampler with the coefficients integrated out. Outside the Gaussian family its
likelihood is a normal surrogate, and a test of each flip by the true one makes it exact.
Coefficients are the least-squares fit to the response plus some standard noise. That noise is kept
while the model changes, so the fit changes little, and the test seldom refuses.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.kernels._block.roots import RootSweep, RootSystem
from bvsjax.kernels._collapsed.given_scales import flip_for
from bvsjax.kernels._collapsed.informed import Brake
from bvsjax.numerics import special
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.elementary import dot, exp, log, take
from bvsjax.numerics.variates import Source
from bvsjax.numerics.wide_terms import layout_of

# Under a surrogate it is the noise that mixes slowly, so more flips would add little.
_DURATION, _TESTED_DURATION = 2.0, 0.7
_PRIOR_DRAWS, _ANGLES = 16, 16
# Far from the posterior a surrogate's odds mean little, and would call for tests without end.
_TESTED_BRAKE = Brake(4.0, 1.0)
# This takes changes to the coefficients along a last axis, and returns those of a log density.
Gain = Callable[[Array], Array]


class Position(NamedTuple):
    """The candidates' part of a chain's position, in units of the slab."""

    included: Array
    coef: Array


class Moved(NamedTuple):
    """What a move returns."""

    position: Position
    inclusion: Array  # Rao-Blackwellised
    roots: RootSweep
    shortfall: Array | None = None  # of a surrogate's log odds for each term, from the true ones


def move_exactly(source: Source, system: RootSystem, start: Position, log_odds: Array) -> Moved:
    """Move under a normal likelihood. A term with infinite `log_odds` stays as it is."""
    for_flips, for_noise = source.split(2)
    # Beyond this fall, rounding would decide which of two like terms brings the chain back.
    brake = Brake(1e-4 / float(jnp.finfo(log_odds.dtype).eps), 0.5)
    begun = start.included, system.swept(start.included)
    included, roots, inclusion = _flip(for_flips, system, begun, log_odds, brake)
    noise = for_noise.normal_pair(system.vectors.shape[1])[0][:, 0]
    return Moved(Position(included, roots.coef(noise)), inclusion, roots)


def move_with_tests(
    source: Source,
    system: RootSystem,
    start: Position,
    log_odds: Array,
    excess: Gain,
    bonus: Array,
    count: int,
) -> Moved:
    """Move under a likelihood whose log is that of `system` plus `excess`.

    The surrogate adds a `bonus` to each term's log odds, which should be its usual `shortfall`.
    Only the first `count` terms can be free.
    """
    for_flips, for_noise, for_angle = source.split(3)
    roots = system.swept(start.included)
    first, second = (part[:, 0] for part in for_noise.normal_pair(system.vectors.shape[1]))
    noise = first + dot(start.coef - roots.coef(first), system.vectors[:-1])

    # The noise moves to one of some evenly spaced points on an ellipse, among which it now lies.
    spacing, place, choice = for_angle.uniform(3)[:, 0]
    places = np.arange(_ANGLES, dtype=noise.dtype) - jnp.floor(_ANGLES * place)
    angles = 2 * np.pi / _ANGLES * jnp.clip(4 * spacing**2, 0.05, 1) * places[:, None]
    noises = jnp.cos(angles) * noise + jnp.sin(angles) * second
    heights = excess(roots.coef(noises) - start.coef)
    totals = jnp.cumsum(exp(heights - heights.max()))
    picked = jnp.sum(totals < choice * totals[-1], dtype=jnp.int32)
    noise, height = take(noises, picked, 0), take(heights, picked, 0)

    shares, begun = system.to_columns(bonus / np.array(system.widths, bonus.dtype)), roots
    log_odds += bonus

    def excess_at(roots: RootSweep) -> Array:
        gained = (roots.inside.astype(bonus.dtype) - begun.inside.astype(bonus.dtype))[:-1]
        return excess(roots.coef(noise) - start.coef) - height - dot(gained, shares)

    moving = system, (start.included, begun), log_odds, _TESTED_BRAKE, excess_at
    included, roots, rough = _flip(for_flips, *moving)

    # The surrogate's probabilities are averaged over the whole way. Their bias is small and steady,
    # so it is enough to measure it at the end, where every flip's true odds are worked out.
    coef, changes = roots.coef(noise), system.changes(roots, included)
    steps = jnp.pad(system.coef_changes(roots, included, noise)[:count], ((0, 1), (0, 0)))
    heights, sign = excess(coef - start.coef + steps), jnp.where(included, -1, 1).astype(coef.dtype)
    odds = log_odds - sign * (changes.remainder + changes.log_determinant) / 2
    shortfall = sign * jnp.pad(heights[:-1] - heights[-1], (0, len(sign) - count))
    bias = special.sigmoid(odds) - special.sigmoid(odds + shortfall - bonus)
    inclusion = rough - jnp.where(jnp.isfinite(odds), bias, 0)
    return Moved(Position(included, coef), inclusion, roots, shortfall)


def draw_from_prior(
    source: Source,
    start: Position,
    log_odds: Array,
    widths: tuple[int, ...],
    num_free: int,
    columns: Array,
    log_likelihood: Callable[[Array], Array],
) -> tuple[Position, Array]:
    """Propose some of the first `num_free` terms from their prior. Also return the change in η.

    This reaches the tails in which the likelihood levels off, where no normal surrogate is good.
    """
    for_terms, for_coef = source.split(2)
    count, owner = min(_PRIOR_DRAWS, num_free), layout_of(widths).owner
    first, coins, tests = for_terms.uniform(3, count)[..., 0]
    terms = (first[0] * num_free).astype(jnp.int32) + np.arange(count, dtype=np.int32)
    terms %= num_free
    before, odds = start.included[terms], log_odds[terms]
    after = jnp.where(jnp.isfinite(odds), coins < 0.5, before)
    credit = jnp.where(after == before, 0, jnp.where(after, odds, -odds)) - log(tests)
    own, normal = terms[:, None] == owner, for_coef.normal_pair(len(owner))[0][:, 0]
    values = jnp.where(own & after[:, None], normal, 0)
    effects = dot(values - jnp.where(own, start.coef, 0), columns)
    Fit = tuple[Array, Array]

    def test(fit: Fit, turn: tuple[Array, Array]) -> tuple[Fit, Array]:
        height = log_likelihood(change := fit[0] + turn[0])
        accepted = height - fit[1] + turn[1] > 0
        return choose_between(accepted, (change, height), fit), accepted

    (change, _), accepted = lax.scan(test, (0 * effects[0], 0 * tests[0]), (effects, credit))
    included = start.included.at[terms].set(jnp.where(accepted, after, before))
    coef = jnp.where(jnp.any(own & accepted[:, None], axis=0), values.sum(axis=0), start.coef)
    return Position(included, coef), change


def _flip(
    source: Source,
    system: RootSystem,
    start: tuple[Array, RootSweep],
    log_odds: Array,
    brake: Brake,
    excess: Callable[[RootSweep], Array] | None = None,
) -> tuple[Array, RootSweep, Array]:
    def prior_changes(included: Array) -> Array:
        return jnp.where(jnp.isfinite(log_odds), jnp.where(included, -log_odds, log_odds), -jnp.inf)

    def loss(_: Array, added: Array) -> Array:
        return added / 2

    duration = jnp.asarray(_DURATION if excess is None else _TESTED_DURATION, log_odds.dtype)
    return flip_for(
        duration, system, start, prior_changes, loss, source, brake=brake, excess=excess
    )
