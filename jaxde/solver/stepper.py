"""One generation of one run as pure functions: `ask`, `evaluate` and `tell`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde.algorithms.base import Algorithm
from jaxde.common.barrier import once
from jaxde.common.types import EitherArray
from jaxde.common.value import Value, advance, select, static
from jaxde.objective.interface import Objective
from jaxde.objective.order import reaches
from jaxde.objective.space import Space
from jaxde.operators import ranking, relaxation
from jaxde.operators.population import Generation, Population, gather
from jaxde.operators.random import Random
from jaxde.solver.state import Pending, State

# Where each phase starts in a generation's random stream.
_ASK, _EVALUATE, _TELL, _START = (phase << 30 for phase in range(4))
Scores = tuple[Array, Array | None]  # Values, and violations if there are constraints.


def noise_keys(words: Sequence[Array], count: int) -> Array:
    """The keys with which a noisy problem evaluates the first `count` trials of a generation."""
    return Random(words, _EVALUATE).keys(count)


def first_points(space: Space, key: Array, count: int) -> tuple[Array, Random]:
    """The coordinates of a run's first population, and the stream that they came from."""
    random = Random(Random.of(key).words, _START)
    return random.points(jnp.asarray(space.low), jnp.asarray(space.high), count), random


class Stepper(Value, eq=False):
    """The steps of a run. `Solver` adds the checks of its arguments, and the loop."""

    space: Space
    objective: Objective | None  # None: the values come from outside, through `tell`.
    algorithm: Algorithm
    budget: EitherArray  # The search's evaluations: `max_evals`, less the polish's.
    target: EitherArray  # NaN: there is none.
    milestone: EitherArray | None  # What `reached` counts to, if that is not `target`.
    xtol: EitherArray | None
    x0: EitherArray | None  # (guesses, dim)
    x0_spread: EitherArray | None
    constrained: bool
    relaxed: bool  # There is an equality, so small violations count as none at first.
    aims: bool  # `reached` is kept up to date. On a GPU that costs kernels.
    branches: bool  # It is under a `vmap` along `RUNS`, on a device where a branch costs little.
    pop_size: int = static()
    reevaluate: int = static()

    def start(self, key: Array) -> State:
        """A state with nothing evaluated: the first `ask` gives the first population."""
        space, rows = self._space, self.pop_size
        x, random = first_points(self._region, key, rows)
        if self.x0 is not None:
            guesses = space.encode(self.x0[:rows]).astype(x.dtype)
            x = x.at[: len(guesses)].set(jnp.where(jnp.isnan(guesses), x[: len(guesses)], guesses))
        x, blank = space.confine(x), jnp.full(rows, jnp.nan, x.dtype)
        state = State(
            population=x,
            fitness=blank,
            violation=blank if self.constrained else None,
            size=jnp.int32(rows),
            fresh=jnp.array(True),
            memory=None,
            best_x=space.decode(x[0]),
            best_fun=blank[0],
            best_violation=blank[0] if self.constrained else None,
            first_slack=jnp.zeros((), x.dtype) if self.constrained else None,
            nfev=jnp.zeros((), int),
            generation=jnp.zeros((), int),
            done=jnp.array(False),
            reached=jnp.zeros((), int),
            anchor=x[0] if any(space.periodic) else None,
        )
        memory = self.algorithm.init(self._generation(state, random))
        return state._replace(
            memory=jax.tree.map(lambda a: jnp.array(a, jnp.result_type(a)), memory)
        )

    def init(self, key: Array) -> State:
        """A state whose first population is evaluated."""
        return self.step(self.start(key), key)

    def step(self, state: State, key: Array) -> State:
        """One generation: ask, evaluate, tell."""
        _, pending = self.ask(state, key)
        return self.tell(pending, *self.evaluate(pending))

    def ask(self, state: State, key: Array) -> tuple[Array, Pending]:
        """The trials, `(pop_size, dim)`, of which the first `pending.count` need a value."""
        size = state.size if self.algorithm.resizes else self.pop_size
        if self._guesses > self.pop_size:
            size = jnp.where(state.generation == 0, self._guesses - state.nfev, size)
            size = jnp.minimum(size, self.pop_size)
        # The number is never negative, but reading it puts both lines into one GPU kernel.
        count = jnp.where(
            state.done | (state.generation < 0), 0, jnp.minimum(size, self.budget - state.nfev)
        )
        words, count = lax.optimization_barrier(Random.of(key, state.generation).words), once(count)
        generation = self._generation(state, Random(words, _ASK))
        proposal, notes = self.algorithm.propose(state.memory, generation)
        proposal = jnp.where(state.fresh, state.population, proposal).astype(state.fitness.dtype)
        if self._guesses > self.pop_size:
            block = jnp.minimum(state.nfev + jnp.arange(self.pop_size), self._guesses - 1)
            guesses = self._space.encode(jnp.asarray(self.x0)[block]).astype(proposal.dtype)
            proposal = jnp.where(state.generation == 0, guesses, proposal)
        coordinates = lax.optimization_barrier(self._space.confine(proposal))
        trials = self._space.decode(coordinates)
        return trials, Pending(state, coordinates, trials, count, notes, words)

    def evaluate(self, pending: Pending, *, skip_dead: bool = True) -> Scores:
        """The trials' values and violations (`None` without constraints), for `tell`.

        To skip the dead rows of a population that has shrunk takes a loop of varying length.
        """
        objective = self.objective
        assert objective is not None
        keys = noise_keys(pending.words, self.pop_size) if objective.noisy else None
        inputs = (pending.trials, keys)

        def score(points: Array, keys: Array | None) -> Scores:
            return objective.evaluate_all(points, keys)[:2]

        with jax.default_matmul_precision("highest"):
            if not (self.algorithm.resizes and skip_dead):
                return lax.optimization_barrier(score(*inputs))
            # In blocks, skipping dead ones. Over a linear reduction these waste under 0.35 rows
            # for each live one.
            width = -(-self.pop_size // max(8, 2 * self.pop_size.bit_length() - 8))

            def fill(block: Array, scores: Scores) -> Scores:
                at = block * width
                part = score(
                    *jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, at, width), inputs)
                )
                return jax.tree.map(
                    lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, at, 0),
                    scores,
                    part,
                )

            blank = (pending.state.fitness, pending.state.violation)
            return lax.fori_loop(0, -(-pending.count // width), fill, blank)

    def tell(
        self, pending: Pending, values: ArrayLike, violations: ArrayLike | None = None
    ) -> State:
        """The next state, given one value a trial, and with constraints one violation a trial."""
        before = pending.state
        if self.constrained != (violations is not None):
            raise ValueError("Give tell violations if the problem has constraints, and only then.")
        fun = self._told("values", values, pending)
        violation = self._told("violations", violations, pending) if self.constrained else None
        state = before._replace(
            nfev=before.nfev + pending.count + self.algorithm.own_evaluations(pending.notes)
        )
        if violation is not None and self.relaxed:
            first = relaxation.first_level(violation)
            state = state._replace(first_slack=select(before.nfev == 0, first, before.first_slack))

        if self.aims and not self.reevaluate:
            hits = reaches(
                fun, violation, self.target if self.milestone is None else self.milestone
            )
            row = jnp.min(jnp.where(hits, np.arange(self.pop_size, dtype=np.int32), self.pop_size))
            first_hit = (row < self.pop_size) & (before.reached == 0)
            number = state.nfev - pending.count + row + 1
            state = state._replace(reached=jnp.where(first_hit, number, before.reached))

        state = self._with_best(state, Population(pending.trials, fun, pending.count, violation))
        generation = self._generation(state, Random(pending.words, _TELL))
        slack = generation.population.slack
        coordinates = pending.coordinates
        if state.anchor is not None:
            coordinates = self._space.beside(coordinates, state.anchor)
        trials = Population(coordinates, fun, pending.count, violation, slack)
        if self._guesses > self.pop_size:
            generation, trials = self._with_earlier_guesses(generation, trials)
        survivors, memory = self.algorithm.update(state.memory, generation, pending.notes, trials)
        state = state._replace(
            population=survivors.x,
            fitness=survivors.fun,
            violation=survivors.violation,
            size=jnp.asarray(survivors.size) if self.algorithm.resizes else state.size,
            fresh=jnp.asarray(survivors.fresh),
            memory=memory,
            generation=state.generation + 1,
        )
        if self._guesses > self.pop_size:
            held = {"population": trials.x, "fitness": trials.fun, "violation": trials.violation}
            held |= {name: getattr(before, name) for name in ("size", "fresh", "memory")}
            waiting = state._replace(generation=before.generation, **held)  # type: ignore[arg-type]
            state = select(state.nfev < self._guesses, waiting, state)
        state = state._replace(done=self.stops(state))
        if self.algorithm.holds_still:
            before = before._replace(memory=state.memory)
        return advance(pending.count > 0, state, before)

    def stops(self, state: State) -> Array:
        """Whether a run in this state has ended: at its budget, `target` or `xtol`."""
        patience = jnp.maximum(jnp.clip(self.budget // 20, 1000, 20_000), 5 * self.pop_size)
        target = jnp.nan if self.reevaluate else self.target  # A lucky draw must not end the run.
        stop = (
            (state.nfev >= self.budget)
            | reaches(state.best_fun, state.best_violation, target)
            | (jnp.isnan(state.best_fun) & (state.nfev >= patience + self._guesses))
        )
        if self.xtol is None:
            return stop
        return stop | self.algorithm.converged(state.memory, self._generation(state, Random(())))

    @property
    def _guesses(self) -> int:
        """The points of `x0`, if they are more than one population."""
        return 0 if self.x0 is None or len(self.x0) <= self.pop_size else len(self.x0)

    def _with_earlier_guesses(
        self, generation: Generation, trials: Population
    ) -> tuple[Generation, Population]:
        """Many guesses are evaluated block by block, while the population holds the best so far.

        The algorithm gets the best of all as its first population.
        """
        held, rows = generation.population, self.pop_size
        columns = ((p.x, p.fun, p.violation) for p in (held, trials))
        x, fun, violation = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), *columns)
        both = Population(x, fun, 2 * rows, violation)
        best = both.take(both.order()[:rows])
        first = generation.number == 0
        trials = select(first, best._replace(size=rows, slack=trials.slack), trials)
        x, fun = jnp.where(first, trials.x, held.x), jnp.where(first, jnp.nan, held.fun)
        return generation._replace(population=held._replace(x=x, fun=fun)), trials

    @property
    def _space(self) -> Space:
        return self.space.cast(jnp.result_type(float))

    @property
    def _region(self) -> Space:
        """The box that the algorithm is shown. Its trials are confined to the real one."""
        if self.x0_spread is None:
            return self._space
        return self._space.near(jnp.asarray(self.x0), self.x0_spread)

    def _generation(self, state: State, random: Random) -> Generation:
        space, x = self._region, state.population
        if state.anchor is not None:
            # Algorithms see the ends of a period opposite the best point, where they do no harm.
            space, x = space.centred(state.anchor), space.beside(x, state.anchor)
        size = state.size if self.algorithm.resizes else self.pop_size
        population = Population(x, state.fitness, size, state.violation, fresh=state.fresh)
        box = (jnp.asarray(space.low), jnp.asarray(space.high), space.strict)
        clock = (state.generation, state.nfev, jnp.asarray(self.budget))
        converged = None if self.xtol is None else self._converged
        kinds = (
            space.wraps,
            np.array(space.integer) if any(space.integer) else None,
            self.branches,
        )
        generation = Generation(
            population, *box, *clock, random, converged, self._residuals, *kinds
        )
        if state.first_slack is None:
            return generation
        slack = relaxation.level(state.first_slack, generation.progress)
        return generation._replace(population=population._replace(slack=slack))

    def _told(self, name: str, numbers: ArrayLike | None, pending: Pending) -> Array:
        numbers = jnp.asarray(numbers, pending.trials.dtype)
        if numbers.shape != (self.pop_size,):
            raise ValueError(
                f"{name} must have one entry a trial, the shape ({self.pop_size},), "
                f"not {numbers.shape}."
            )
        return jnp.where(jnp.arange(self.pop_size) < pending.count, numbers, jnp.nan)

    def _with_best(self, state: State, seen: Population) -> State:
        """Keep the best point seen, by the strict order, whatever the algorithm keeps."""
        best = Population(state.best_x, state.best_fun, 1, state.best_violation)
        index, *scores = ranking.first(seen.levels, *jax.tree.leaves((seen.fun, seen.violation)))
        leader = Population(gather(seen.x, index), scores[0], 1, *scores[1:])
        better = leader.beats(best)
        fun, violation = select(better, (leader.fun, leader.violation), (best.fun, best.violation))
        # With the barrier, the point's kernel does not read the old value, which saves a copy.
        x = jnp.where(lax.optimization_barrier(better), leader.x, best.x)
        anchor = None if state.anchor is None else self._space.beside(x, state.anchor)
        return state._replace(best_x=x, best_fun=fun, best_violation=violation, anchor=anchor)

    def _residuals(self, coordinates: Array) -> Array:
        assert self.objective is not None
        with jax.default_matmul_precision("highest"):
            residuals = self.objective.evaluate(self._space.decode(coordinates)).residuals
        assert residuals is not None
        return residuals

    def _converged(self, population: Population) -> Array:
        assert self.xtol is not None
        return self._space.spread(population.x, population.alive) <= self.xtol
