"""Hops between modes that single flips do not join.

A hop redraws a set of terms as one mode holds them, and a Metropolis–Hastings test accepts or
refuses the whole. It is made one flip at a time, by the machinery that a sampler already has, and
takes none of the chain's time: first the terms that leave, then those that enter. The reverse hop
passes through the same models. One that is refused is undone in the same way.

Hops come at fixed intervals of a chain's time, at which its model has the posterior's law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bvsjax.model.problem import to_device
from bvsjax.numerics.arrays import Numeric
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.elementary import safe_log
from bvsjax.numerics.variates import Source


class Trial(NamedTuple):
    """A chain's hop in progress, or its wait for the next."""

    wait: Array
    begun: Array
    terms: Array
    origin: Array
    goal: Array
    credit: Array  # the log acceptance ratio so far, less the log of a uniform; +inf in undoing

    def reached(self, included: Array) -> Array:
        """Return the model that the whole hop leads to from this one."""
        return included.at[self.terms].set(self.goal, mode="drop", wrap_negative_indices=False)


class Hops(NamedTuple):
    """Pairs of modes, each as the terms on which the two differ."""

    terms: Numeric  # (pairs, members): a term before any that needs it, and padded with −1
    chance: Numeric  # (pairs, 2, members): that each is in, at either mode
    ends: Numeric  # (pairs,): the running total of the chances of trying each
    period: Numeric | float  # the time between hops

    def on_device(self, dtype: DTypeLike, period: Numeric | float) -> "Hops":
        floats = to_device((self.chance, self.ends, period), dtype)
        return Hops(jax.device_put(np.asarray(self.terms, np.int32)), *floats)

    def waiting(self, share: Array | float = 1.0) -> Trial:
        """Return the trial of a chain that has this share of a period to wait."""
        nothing = jnp.zeros(self.terms.shape[1], bool)
        wait = jnp.asarray(share * self.period)
        return Trial(wait, jnp.array(False), self.terms[0], nothing, nothing, jnp.zeros_like(wait))

    def advance(
        self, trial: Trial, source: Source, included: Array, log_ratios: Array, spent: Array
    ) -> tuple[Array, Array, Trial]:
        """Return whether the chain is hopping, the term to flip if so, and the trial afterwards.

        Otherwise it stays for the time `spent`, which must be at most `trial.wait`.
        """
        hopping, idle = trial.wait <= 0, trial._replace(wait=trial.wait - spent)
        proposed = self.propose(source, included)
        trial = choose_between(trial.begun, trial, proposed)
        now = included[trial.terms] & (trial.terms >= 0)
        term, left = _next_flip(trial.terms, now, trial.goal)
        credit = jnp.where(trial.credit == jnp.inf, jnp.inf, trial.credit + log_ratios[term])
        # The odds of the last flip are known before it is made.
        going = credit > jnp.where(left == 1, 0, -jnp.inf)
        goal = jnp.where(going, trial.goal, trial.origin)
        term, left = _next_flip(trial.terms, now, goal)
        wait = jnp.where(left > 1, 0, self.period)
        credit = jnp.where(going, credit, np.inf)
        trial = trial._replace(wait=wait, begun=left > 1, goal=goal, credit=credit)
        return hopping, term, choose_between(hopping, trial, idle)

    def propose(self, source: Source, included: Array, tested: bool = True) -> Trial:
        """Return a hop from this model that has yet to make its first flip.

        Unless it is to be `tested` by its own uniform, its credit leaves that out.
        """
        uniform = source.uniform(self.terms.shape[1] + 3)[:, 0]
        pair = jnp.sum(self.ends[:-1] < uniform[0], dtype=jnp.int32)
        terms, (first, second) = self.terms[pair], self.chance[pair]
        forward = uniform[1] < 0.5
        here, there = jnp.where(forward, first, second), jnp.where(forward, second, first)
        origin, goal = included[terms] & (terms >= 0), uniform[3:] < there
        back, forth = jnp.where(origin, here, 1 - here), jnp.where(goal, there, 1 - there)
        credit = jnp.sum(safe_log(back / forth)) - (safe_log(uniform[2]) if tested else 0)
        return Trial(jnp.zeros_like(credit), jnp.array(True), terms, origin, goal, credit)


def _next_flip(terms: Array, now: Array, goal: Array) -> tuple[Array, Array]:
    """Return the last term to leave, or else the first to enter, and how many must flip."""
    places, wrong = jnp.arange(terms.size, dtype=jnp.int32), now != goal
    place = jnp.argmax(jnp.where(wrong, jnp.where(now, places, -1 - places), -2 * terms.size))
    return jnp.where(wrong[place], terms[place], -1), jnp.sum(wrong, dtype=jnp.int32)
