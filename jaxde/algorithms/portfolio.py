"""Several algorithms that take turns, and the rule that shares the budget among them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.entry import Entry
from jaxde.common.branches import BLANK, where_wanted
from jaxde.common.types import PyTree, Real
from jaxde.common.value import select, with_bulk_of
from jaxde.operators import relaxation
from jaxde.operators.axes import hopped
from jaxde.operators.episode import Episode, Terms
from jaxde.operators.population import Generation, Population
from jaxde.operators.score import Point

Notes = tuple[PyTree, ...]
_FURTHER = 0.7  # The mean number of variables that a hop changes beside the first, roughly.


class Memory(NamedTuple):
    episode: Episode
    spent: Array  # Evaluations, by entry.
    best: Point
    slack: Array | None  # This episode's own ε level.
    confirmed: Array  # An episode has just converged to the best value that another had found.
    searches: tuple[PyTree, ...]  # The algorithms' memories, one for each group of entries.


class Portfolio(Algorithm[Memory, Notes]):
    """A run as a series of episodes, each a new search by one of the `entries`.

    The entry that has had the least for its share comes next; of equals, the first. Its episode
    ends when the algorithm has converged, when the better half of its trials have one value, or at
    one of the entry's limits. With `xtol`, the run ends when an episode from a start of its own
    converges to the best value so far.

    The runs of a batch choose differently, so a generation computes all the algorithms; on a CPU,
    `run` skips those that no run is using.
    Entries whose algorithms differ only in their numbers count as one.

    Args:
        entries: a sequence of `Entry`. All run with the same `pop_size`.

    >>> import jaxde
    >>> from jaxde.parts import BFGS, Entry, Portfolio
    >>> mine = Portfolio([Entry(jaxde.LSHADE(), span=0.9), Entry(BFGS(), warm=True)])
    >>> mine.label
    'portfolio(entries=[Entry(algorithm=lshade, span=0.9), Entry(algorithm=bfgs, warm=True)])'
    """

    name = "portfolio"
    entries: tuple[Entry, ...]

    def __post_init__(self) -> None:
        entries = tuple(self.entries) if isinstance(self.entries, list | tuple) else ()
        if not entries or not all(isinstance(entry, Entry) for entry in entries):
            raise TypeError(f"entries must be a list of jaxde.parts.Entry, not {self.entries!r}.")
        vars(self).update(entries=entries)

    @property
    def min_size(self) -> int:
        return max(entry.algorithm.min_size for entry in self.entries)

    @property
    def resizes(self) -> bool:
        return any(entry.algorithm.resizes for entry in self.entries)

    @property
    def holds_still(self) -> bool:
        return type(self).update is Portfolio.update

    def default_size(self, dim: int, max_evals: int) -> int:
        return max(entry.algorithm.default_size(dim, max_evals) for entry in self.entries)

    def init(self, generation: Generation) -> Memory:
        best = Point.of(generation.population, jnp.int32(0))
        episode = Episode.of(jnp.int32(0), generation.nfev, best.score)
        spent = jnp.zeros(len(self.entries), generation.nfev.dtype)
        slack = None if best.score.violation is None else jnp.zeros_like(best.score.violation)
        return Memory(
            episode, spent, best, slack, jnp.array(False), self._start(episode, generation)
        )

    def propose(self, memory: Memory, generation: Generation) -> tuple[Array, Notes]:
        entry, terms = memory.episode.entry, self._terms.of(memory.episode.entry)
        own = memory.episode.clock(_relaxed(generation, terms, memory.slack), terms)
        trials, notes = generation.population.x, []
        parts = zip(self._groups, self._algorithms(entry), memory.searches, strict=True)
        for group, each, search in parts:
            work = functools.partial(each.propose, search, own)
            trials, note = where_wanted(_among(entry, group), work, (trials, BLANK), own.branches)
            notes.append(note)
        return trials, tuple(notes)

    def update(
        self, memory: Memory, generation: Generation, notes: Notes, trials: Population
    ) -> tuple[Population, Memory]:
        episode, entry = memory.episode, memory.episode.entry
        terms = self._terms.of(entry)
        generation = _relaxed(generation, terms, memory.slack)
        trials = trials._replace(slack=generation.population.slack)
        leader = Point.of(trials, trials.at_rank(0))
        median = Point.of(trials, trials.at_rank(generation.population.size // 2))
        flat, narrow = episode.is_flat(generation, leader, median), generation.converged
        own = episode.clock(generation, terms)._replace(
            converged=lambda population: flat if narrow is None else flat | narrow(population)
        )
        live = jnp.asarray(trials.size > 0)
        outcome, searches = (generation.replaced_by(trials), jnp.array(False)), []
        parts = zip(self._groups, self._algorithms(entry), memory.searches, notes, strict=True)
        for group, each, search, note in parts:
            wanted = live & _among(entry, group)
            told = trials._replace(size=jnp.where(wanted, trials.size, 0))  # It spares a `Bulk`.
            work = functools.partial(_updated, each, search, own, note, told)
            outcome, search = where_wanted(wanted, work, (outcome, search), own.branches)
            searches.append(search)
        population, converged = outcome

        done = converged | (own.nfev >= own.max_evals)
        episode, ended, agrees = episode.watch(generation, terms, leader.score, median.score, done)
        found, slack = leader, memory.slack
        if slack is not None and median.score.violation is not None:
            found = Point.of(trials, trials._replace(slack=0.0).best())
            slack = relaxation.follow(slack, median.score.violation, episode.age == 1)
        best = select(found.score.beats(memory.best.score), found, memory.best)

        spent = memory.spent + trials.size * (np.arange(len(self.entries)) == entry)
        chosen, confirmed = self._terms.choose(spent, generation), memory.confirmed
        if narrow is not None:
            witness = ended & converged & (terms.warm == 0)
            confirmed = witness & agrees
            # An entry whose first episode converged to a new best value tries at once to repeat it.
            again = witness & leader.score.beats(episode.rival) & (spent[entry] == own.nfev)
            chosen = jnp.where(again, entry, chosen)
        following = Episode.of(chosen, generation.nfev, best.score)
        # At the end of the run, the last population stays for the user.
        last = generation.nfev >= generation.max_evals
        moves_on = live & ended & ~last & (~confirmed if narrow is not None else True)
        now = (population, tuple(searches))
        begin = functools.partial(self._begin, following, generation, best, now[1])
        population, kept = where_wanted(moves_on, begin, now, own.branches)
        new = Memory(select(moves_on, following, episode), spent, best, slack, confirmed, ())
        return population, select(live, new, memory._replace(searches=()))._replace(searches=kept)

    def converged(self, memory: Memory, generation: Generation) -> Array:
        return memory.confirmed

    def trace(self, memory: Memory) -> dict[str, Real]:
        return {"episode": memory.episode.entry}

    def _begin(
        self, episode: Episode, generation: Generation, best: Point, searches: tuple[PyTree, ...]
    ) -> tuple[Population, tuple[PyTree, ...]]:
        """An episode's first population, and the algorithms' blank memories."""
        terms, rows = self._terms.of(episode.entry), generation.population.rows
        guess = (terms.warm > 0) & (np.arange(rows)[:, None] == 0)
        first = jnp.where(guess, best.x, generation.scattered())
        if generation.whole is not None and any(each.hop for each in self.entries):
            hops = (terms.hop > 0) & generation.whole
            first = jnp.where(hops, hopped(generation, best.x, _FURTHER), first)
        anew = generation.anew(rows, first)
        blank = self._start(episode, generation._replace(population=anew))
        return anew, with_bulk_of(searches, blank)

    def _start(self, episode: Episode, generation: Generation) -> tuple[PyTree, ...]:
        own = episode.clock(generation, self._terms.of(episode.entry))
        return tuple(each.init(own) for each in self._algorithms(episode.entry))

    @property
    def _terms(self) -> Terms:
        columns = ([getattr(entry, name) for entry in self.entries] for name in Terms._fields)
        return Terms(*(jnp.asarray(column, float) for column in columns))

    @property
    def _groups(self) -> list[list[int]]:
        """The entries, by the structure of their algorithms."""
        groups: dict[object, list[int]] = {}
        for k, entry in enumerate(self.entries):
            groups.setdefault(jax.tree.structure(entry.algorithm), []).append(k)
        return list(groups.values())

    def _algorithms(self, entry: Array) -> list[Algorithm]:
        """One algorithm for each group. That of `entry`'s group has `entry`'s numbers."""

        def pick(group: list[int], *numbers: Real) -> Real:
            chosen = numbers[0]
            for k, number in zip(group[1:], numbers[1:], strict=True):
                chosen = jnp.where(entry == k, number, chosen)
            return chosen

        return [
            jax.tree.map(
                functools.partial(pick, group), *(self.entries[k].algorithm for k in group)
            )
            for group in self._groups
        ]


def _updated(
    algorithm: Algorithm, search: PyTree, generation: Generation, notes: PyTree, trials: Population
) -> tuple[tuple[Population, Array], PyTree]:
    population, search = algorithm.update(search, generation, notes, trials)
    return (
        population,
        algorithm.converged(search, generation._replace(population=population)),
    ), search


def _among(entry: Array, group: list[int]) -> Array:
    return functools.reduce(jnp.logical_or, [entry == k for k in group])


def _relaxed(generation: Generation, terms: Terms, slack: Array | None) -> Generation:
    if slack is None:
        return generation
    slack = jnp.where(terms.relaxed > 0, slack, generation.population.slack)
    return generation._replace(population=generation.population._replace(slack=slack))
