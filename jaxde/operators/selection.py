"""One-to-one selection, and what adaptation learns from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.common.barrier import once
from jaxde.common.branches import if_anyone
from jaxde.common.types import Flag, Real
from jaxde.objective.order import before
from jaxde.operators.population import Generation, Population


class Outcome(NamedTuple):
    """How each trial fared against its parent. The last four fields are one boolean a trial."""

    parents: Population
    trials: Population
    tried: Array  # The trial was evaluated, and had a parent free of NaN to compete with.
    improved: Array  # Tried, and strictly better.
    success: Array  # Tried, and took its parent's place.
    replaced: Array  # Took its parent's place, as any trial does where the parent is NaN.

    @property
    def gain(self) -> Array:
        """How much each trial improved: in violation if that fell, else in value. Finite, >= 0."""
        gain = self.parents.fun - self.trials.fun
        if self.parents.violation is not None:
            relief = self.parents.excess - self.trials.excess
            gain = jnp.where(relief > 0, relief, gain)
        return jnp.where(self.improved & jnp.isfinite(gain), gain, 0)

    @property
    def weights(self) -> Array:
        """The gains as shares of the largest, so free of the scale of the objective.

        Gains in violation and in value have different units, so each kind has its own largest.
        An infinite gain has the weight 1.
        """
        gain = self.gain
        largest = jnp.max(gain)
        if self.parents.violation is not None:
            relieved = self.parents.excess > self.trials.excess
            of_kind = [jnp.max(jnp.where(kind, gain, 0)) for kind in (relieved, ~relieved)]
            largest = jnp.where(relieved, of_kind[0], of_kind[1])
        return once(jnp.where(gain > 0, gain / jnp.where(gain > 0, largest, 1), self.improved))


def compete(parents: Population, trials: Population, ties: bool) -> Outcome:
    """Compare row by row. With `ties`, a trial as good as its parent wins."""
    tried = trials.alive & parents.usable
    improved = tried & trials.beats(parents)
    success = tried & ~parents.beats(trials) if ties else improved
    replaced = success | (trials.alive & ~parents.usable)
    return Outcome(parents, trials, tried, improved, success, once(replaced))


def best_share(population: Population, share: Real, fewest: int) -> Array:
    """Which rows are among the best `share` of the living members, or the best `fewest`."""
    count = jnp.maximum(jnp.floor(share * population.size + 0.5), fewest)
    return (population.ranks() < count) & population.usable


def unless_in_order(generation: Generation, *rankings: Callable[[], Array]) -> list[Array]:
    """The results of `rankings`, each of which is 0, 1, 2, ... for a population that is in order.

    One that has just shrunk is, which saves ranking it again.
    """
    population = generation.population
    levels, rows = population.levels, jnp.arange(population.rows, dtype=jnp.int32)
    mixed = jnp.any(before([a[1:] for a in levels], [a[:-1] for a in levels]))
    return if_anyone(
        mixed, lambda: [each() for each in rankings], [rows] * len(rankings), generation.branches
    )


def keep_best(population: Population, size: Array, in_order: Flag = False) -> Population:
    """Shrink to the best `size` members. The arrays keep their shapes, with dead rows last.

    The members are put in order if any goes, or with `in_order`.
    """
    return shrink(population, size, in_order)[0]


def shrink(
    population: Population, size: Array, in_order: Flag = False, branches: bool = False
) -> tuple[Population, Array]:
    """`keep_best`, and for each row of its result the row that the member came from."""

    def ordered() -> tuple[Population, Array]:
        origins = once(jnp.where(moves, population.order(), rows))
        return population.take(origins), origins

    moves, rows = (size < population.size) | in_order, jnp.arange(population.rows, dtype=jnp.int32)
    kept, origins = if_anyone(moves, ordered, (population, rows), branches)
    kept = kept._replace(size=jnp.minimum(size, population.size))
    return kept._replace(fun=jnp.where(kept.alive, kept.fun, jnp.nan)), origins
