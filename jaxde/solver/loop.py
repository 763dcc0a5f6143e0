"""The one generation loop, which also keeps the history.

`Solver.solve` runs it to the end for one run, and `jaxde.run` a chunk at a time for a tile of runs.
On an accelerator a chunk is a series of `stride`s, in which the host has nothing to decide.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.common.keys import as_keys
from jaxde.common.precision import standard_promotion
from jaxde.common.types import EitherArray, Namespace, PyTree
from jaxde.common.value import select
from jaxde.solver.state import Pending, State
from jaxde.solver.stepper import Stepper

Output = TypeVar("Output")
STRIDE = 16  # Generations.
_MANY_ARRAYS = 32  # In a state.
_SCALARS = 3  # The fields of an `_Entry` between its values and its traces.


class Runs(Protocol):
    """One run, or several whose arrays have one leading row a run."""

    @property
    def solver(self) -> Stepper: ...

    @property
    def record_at(self) -> Array:
        """The evaluation counts at which the history is sampled."""

    def each(self, function: Callable[..., Output], *per_run: PyTree) -> Output:
        """`function(solver, key, *rows)` for each run."""


class OneRun(NamedTuple):
    solver: Stepper
    key: EitherArray  # A JAX key, or the data of a threefry key.
    record_at: EitherArray

    def each(self, function: Callable[..., Output], *per_run: PyTree) -> Output:
        key = self.key
        if key.shape == (2,):
            key = as_keys(key)
        with standard_promotion():
            return function(self.solver, key, *per_run)


class Records(NamedTuple):
    written: Array  # Of `record_at`.
    best: Array
    params: dict[str, Array]


class Carry(NamedTuple):
    """All that a run needs to go on. Zeros stand for a run that has not started."""

    state: State
    records: Records


class _Seen(NamedTuple):
    """The latest generation, kept so that a record inside it is exact."""

    evaluations: Array
    minus_best: Array  # Before it. Negated, as keeping a value unchanged would cost a copy.
    values: Array
    violations: Array | None


class _Entry(NamedTuple):
    """What the history needs of one generation."""

    values: Array  # Infinite where infeasible.
    best: Array  # Before it.
    evaluations: Array
    nfev: Array  # After it.
    params: dict[str, Array]

    @classmethod
    def of(cls, solver: Stepper, state: State, seen: _Seen) -> "_Entry":
        values = feasible_value(jnp, seen.values, seen.violations)
        params = dict(solver.algorithm.trace(state.memory))
        return cls(values, -seen.minus_best, seen.evaluations, state.nfev, params)  # type: ignore[arg-type]

    def best_at(self, nfev: Array) -> Array:
        counted = jnp.arange(len(self.values)) < nfev - (self.nfev - self.evaluations)
        return jnp.fmin(self.best, jnp.nanmin(jnp.where(counted, self.values, jnp.nan)))


def first_carry(runs: Runs) -> Carry:
    def start(solver: Stepper, key: Array) -> Carry:
        state = solver.start(key)
        blank = jnp.full(len(runs.record_at), jnp.nan, state.fitness.dtype)
        params = dict.fromkeys(solver.algorithm.trace(state.memory), blank)
        return Carry(state, Records(jnp.int32(0), blank, params))

    return runs.each(start)


def evolve(runs: Runs, carry: Carry, generations: Array | None = None, above: int = 0) -> Carry:
    """Run until all runs stop, for at most `generations`, and while a size is over `above`.

    The inner loop only evolves. It pauses when a run passes a point of `record_at`, and the
    outer loop writes that record, so the history costs nothing in the other generations.
    """
    state, records = carry
    until = None if generations is None else state.generation + generations

    def going(state: State) -> Array:
        moving = ~state.done & (state.nfev < runs.solver.budget)
        moving = moving & (state.size > above) if above else moving
        return jnp.any(moving if until is None else moving & (state.generation < until))

    def evolve_then_record(loop: tuple[State, _Seen, Records]) -> tuple[State, _Seen, Records]:
        state, seen, records = loop
        due = _next_record(runs, records)
        with jax.named_scope("generations"):
            state, seen = lax.while_loop(
                lambda loop: going(loop[0]) & jnp.all(loop[0].nfev < due),
                lambda loop: runs.each(_generation, loop[0]),
                (state, seen),
            )
        return state, seen, _record(runs, state, seen, records)

    seen = _Seen(state.nfev, state.best_fun, state.fitness, state.violation)
    state, _, records = lax.while_loop(
        lambda loop: going(loop[0]) | _any_due(runs, loop[0], loop[2]),
        evolve_then_record,
        (state, seen, records),
    )
    return Carry(state, records)


def advance(runs: Runs, carry: Carry, generations: Array) -> Carry:
    """One chunk of `evolve`, which starts the runs that have not started."""
    return evolve(runs, started(runs, carry), generations)


def stride(runs: Runs, carry: Carry, generations: Array) -> Carry:
    """`evolve` for at most `STRIDE` generations, with no loop or branch that depends on a value.

    A GPU would have to send that value to the host, and wait. So the loop always makes `STRIDE`
    passes, of which those past `generations` change nothing. Each adds a row to a log, from which
    the history and the best point are taken at the end.
    """

    def logged(solver: Stepper, key: Array, state: State, start: Array, *, step: Array) -> PyTree:
        kept = state.best_x  # The log gets a point only if it is a new best one, and else NaN.
        state = state._replace(best_x=jnp.full_like(kept, jnp.nan))
        _, pending = solver.ask(state._replace(done=state.done | (step >= generations)), key)
        pending = pending._replace(state=state)
        told, seen = _tell(solver, key, pending, *solver.evaluate(pending, skip_dead=False))
        # Counts are kept small, to be exact as floats. The best from before would cost a copy.
        entry = _Entry.of(solver, told, seen)._replace(best=_best(told), nfev=told.nfev - start)
        row = [jnp.asarray(a, told.fitness.dtype) for a in jax.tree.leaves((told.best_x, entry))]
        return told._replace(best_x=kept), jnp.hstack(row)  # It takes one kernel to store.

    def generation(step: Array, loop: tuple[State, Array]) -> tuple[State, Array]:
        state, rows = runs.each(functools.partial(logged, step=step), loop[0], first.nfev)
        return state, lax.dynamic_update_index_in_dim(loop[1], rows, step, rows.ndim - 1)

    def conclude(solver: Stepper, key: Array, carry: Carry, state: State, log: Array) -> Carry:
        points = jnp.vstack([carry.state.best_x, log[:, :dim]])
        latest = jnp.max(jnp.arange(len(points)) * ~jnp.isnan(points).all(axis=1))
        records = _from_log(*carry, log[:, dim:], jnp.asarray(runs.record_at))
        return Carry(state._replace(best_x=points[latest]), records)

    first = carry.state
    size, dim = first.population.shape[-2:]
    columns = dim + size + _SCALARS + len(carry.records.params)
    log = jnp.zeros((*first.nfev.shape, STRIDE, columns), first.fitness.dtype)
    # XLA copies an array that is replaced while still in use. Two passes at once need fewer copies.
    at_once = 2 if len(jax.tree.leaves(first)) > _MANY_ARRAYS else 1
    with jax.named_scope("generations"):
        state, log = lax.fori_loop(0, STRIDE, generation, (first, log), unroll=at_once)
    return runs.each(conclude, carry, state, log)


def exchange(
    runs: Runs, pending: Pending, records: Records, values: Array, violations: Array | None
) -> tuple[Pending, Records]:
    """For values that come from outside: tell one generation's, and ask for the next.

    A `pending` with a count of 0 tells nothing, and so just asks.
    """
    state, seen = runs.each(_tell, pending, values, violations)
    records = lax.while_loop(
        lambda records: _any_due(runs, state, records),
        lambda records: _record(runs, state, seen, records),
        records,
    )
    state, records = started(runs, Carry(state, records))
    return ask(runs, state), records


def ask(runs: Runs, state: State) -> Pending:
    return runs.each(lambda solver, key, state: solver.ask(state, key)[1], state)


def feasible_value(xp: Namespace, fun: EitherArray, violation: EitherArray | None) -> EitherArray:
    """What the history shows: the value of a feasible point, and infinity for any other."""
    return fun if violation is None else xp.where(violation <= 0, fun, xp.inf)


def started(runs: Runs, carry: Carry) -> Carry:
    """`carry`, with a first state for the runs that have none."""
    new = (carry.state.nfev == 0) & (runs.solver.budget > 0)

    def start() -> Carry:
        if new.size == 1:  # There is nothing to choose, which would take a kernel for each array.
            return first_carry(runs)
        return runs.each(lambda solver, key, *rows: select(*rows), new, first_carry(runs), carry)

    return lax.cond(jnp.any(new), start, lambda: carry)


def _generation(solver: Stepper, key: Array, state: State) -> tuple[State, _Seen]:
    _, pending = solver.ask(state, key)
    return _tell(solver, key, pending, *solver.evaluate(pending))


def _tell(
    solver: Stepper, key: Array, pending: Pending, values: Array, violations: Array | None
) -> tuple[State, _Seen]:
    best = -_best(pending.state)
    return solver.tell(pending, values, violations), _Seen(pending.count, best, values, violations)


def _best(state: State) -> Array:
    return jnp.asarray(feasible_value(jnp, state.best_fun, state.best_violation))


def _from_log(first: State, records: Records, log: Array, record_at: Array) -> Records:
    """Write the records that a run has passed in a stride from the state `first`."""
    size = len(first.fitness)
    after, evaluations, spent, *traces = log[:, size:].T
    best, nfev = jnp.append(_best(first), after[:-1]), first.nfev + spent.astype(int)
    params = dict(zip(sorted(records.params), traces, strict=True))
    entries = _Entry(log[:, :size], best, evaluations.astype(int), nfev, params)

    def read(due: Array) -> tuple[Array, dict[str, Array]]:
        generation = jnp.argmax(nfev >= due)
        entry = jax.tree.map(lambda column: column[generation], entries)
        return entry.best_at(due), entry.params

    passed = (jnp.arange(len(record_at)) >= records.written) & (record_at <= nfev[-1])
    columns = select(passed, jax.vmap(read)(record_at), (records.best, records.params))
    return Records(records.written + passed.sum(dtype=jnp.int32), *columns)


def _next_record(runs: Runs, records: Records) -> Array:
    never = jnp.iinfo(runs.record_at.dtype).max
    return runs.record_at.at[records.written].get(mode="fill", fill_value=never)


def _any_due(runs: Runs, state: State, records: Records) -> Array:
    return jnp.any(state.nfev >= _next_record(runs, records))


def _record(runs: Runs, state: State, seen: _Seen, records: Records) -> Records:
    """Write the next record of each run that has passed it."""

    def write(
        solver: Stepper, key: Array, state: State, seen: _Seen, records: Records, due: Array
    ) -> Records:
        entry, passed = _Entry.of(solver, state, seen), state.nfev >= due
        at = jnp.where(passed, records.written, len(records.best))
        best, params = jax.tree.map(
            lambda column, value: column.at[at].set(jnp.asarray(value, column.dtype), mode="drop"),
            (records.best, records.params),
            (entry.best_at(due), entry.params),
        )
        return Records(records.written + passed, best, params)

    return runs.each(write, state, seen, records, _next_record(runs, records))
