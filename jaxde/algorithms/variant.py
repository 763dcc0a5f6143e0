"""Differential evolution assembled from parts."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.base import Algorithm
from jaxde.common.checks import check_flag
from jaxde.common.types import PyTree, Real
from jaxde.control.base import Control
from jaxde.control.fixed import FixedControl
from jaxde.operators.crossover import Crossover, as_crossover, cross_over
from jaxde.operators.mutation import Classic, Mutation
from jaxde.operators.parameters import Parameters, for_each_member
from jaxde.operators.part import Part, joined_traces, updated, with_state
from jaxde.operators.population import Generation, Population
from jaxde.operators.repair import Repair, as_repair
from jaxde.operators.selection import compete, shrink


class Memory(NamedTuple):
    """The state of each part. `None` is not stored, so a stateless part adds nothing to a file."""

    control: PyTree
    mutation: PyTree
    crossover: PyTree = None
    repair: PyTree = None
    size: PyTree = None


class Variant(Algorithm[Memory, Parameters]):
    """A DE algorithm made of a mutation, a control, a crossover and a repair.

    Each part may keep a state and give traces: see `Part`. Where two parts give a trace the same
    name, the later one's begins with its role, as in `mutation_f`.

    Args:
        mutation: a `Mutation`.
        control: a `Control`, which chooses F and CR.
        crossover: `"bin"`, `"exp"` or a `Crossover`.
        repair: `"midpoint"`, `"clip"`, `"reflect"`, `"redraw"`, or a function of the generation
            and the trials, which may be a `Part`.
        ties: whether a trial as good as its parent replaces it, and counts as a success.
        size: for a population that shrinks, a schedule such as `LinearSize()`, or a function from
            the generation to the next size, which may be a `Part`. The worst members go. The size
            never grows, and never falls below what the mutation needs.

    >>> import jaxde
    >>> from jaxde import parts
    >>> mine = parts.Variant(parts.Classic("best/2"), parts.JadeControl(), crossover="exp")
    >>> bool(jaxde.run(lambda x: x @ x, [(-1, 1)] * 3, algorithm=mine).fun < 1e-10)
    True
    """

    mutation: Mutation = Classic()
    control: Control = FixedControl()
    crossover: str | Crossover = "bin"
    repair: str | Repair = "midpoint"
    ties: bool = True
    size: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        for name, kind in (("mutation", Mutation), ("control", Control)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name} must be a jaxde.parts.{kind.__name__}, not {getattr(self, name)!r}."
                )
        as_crossover(self.crossover)
        as_repair(self.repair)
        check_flag("ties", self.ties)
        if isinstance(self.size, type) or not (self.size is None or callable(self.size)):
            raise TypeError(
                "size must be a schedule such as jaxde.parts.LinearSize(), or a function of the "
                f"generation, not {self.size!r}. For the first size, give pop_size to the run."
            )
        for role in ("repair", "size"):
            part = getattr(self, role)
            if not isinstance(part, Part) and any(hasattr(part, m) for m in ("init", "update")):
                raise TypeError(f"To keep a state, {role} must be an instance of jaxde.parts.Part.")

    @property
    def min_size(self) -> int:
        return self.mutation.min_size

    @property
    def resizes(self) -> bool:
        return self.size is not None

    @property
    def _parts(self) -> dict[str, Part]:
        """The parts that may keep a state, by their field of `Memory`. A function keeps none."""
        roles = {role: getattr(self, role) for role in Memory._fields}
        return {role: part for role, part in roles.items() if isinstance(part, Part)}

    def init(self, generation: Generation) -> Memory:
        return Memory(**{role: part.init(generation) for role, part in self._parts.items()})

    def propose(self, memory: Memory, generation: Generation) -> tuple[Array, Parameters]:
        drawn = self.control.sample(memory.control, generation)
        parameters = for_each_member(drawn, generation.population)
        mutants = self.mutation.mutate(memory.mutation, generation, parameters)
        crossover = as_crossover(self.crossover)
        trials = cross_over(crossover, memory.crossover, generation, parameters, mutants)
        if generation.strict:
            trials = _call(as_repair(self.repair), memory.repair, generation, trials)
        return trials, parameters

    def update(
        self, memory: Memory, generation: Generation, notes: Parameters, trials: Population
    ) -> tuple[Population, Memory]:
        outcome = compete(generation.population, trials, self.ties)
        survivors, origins = generation.population.replace_rows(outcome.replaced, trials), None
        if self.size is not None:
            size = jnp.maximum(_call(self.size, memory.size, generation), self.min_size)
            survivors, origins = shrink(
                survivors, size.astype(jnp.int32), branches=generation.branches
            )
        generation, states = generation._replace(population=survivors), {}
        for role, part in self._parts.items():
            state = updated(part, getattr(memory, role), generation, notes, outcome)
            _check_state(part, getattr(memory, role), state)
            states[role] = state if origins is None else part.follow(state, generation, origins)
        return survivors, Memory(**states)

    def trace(self, memory: Memory) -> dict[str, Real]:
        parts = self._parts.items()
        return joined_traces({role: part.trace(getattr(memory, role)) for role, part in parts})


def _call(function: Callable[..., Array], state: PyTree, *arguments: object) -> Array:
    """Call a repair or a size schedule, which gets its state only if it is a `Part`."""
    if isinstance(function, Part):
        return with_state(function, state, *arguments)
    return function(*arguments)


def _check_state(part: Part, before: PyTree, after: PyTree) -> None:
    """A run is one compiled loop, so a state has the same form in every generation."""
    old, new = (jax.tree.map(lambda a: str(jnp.shape(a)), state) for state in (before, after))
    if jax.tree.flatten(old) != jax.tree.flatten(new):
        raise TypeError(
            f"{type(part).__name__}.update must return a state with the structure and shapes that "
            f"init gave, which are {old}, not {new}."
        )


class Assembled(Algorithm[PyTree, PyTree]):
    """A named algorithm: its fields are the paper's settings, and `assemble` gives its parts.

    Tables show its `name` and the settings that differ from their defaults.

    >>> from jaxde import parts
    >>> class Mine(parts.Assembled):
    ...     name = "mine"
    ...     p: float = 0.1
    ...     def assemble(self):
    ...         return parts.Variant(parts.RankedPBest(self.p), parts.JsoControl())
    >>> Mine(p=0.2).label
    'mine(p=0.2)'
    """

    @abstractmethod
    def assemble(self) -> Algorithm:
        """Build the algorithm that does the work, usually a `Variant`, from the settings."""

    def assemble_for(self, generation: Generation) -> Algorithm:
        """The algorithm for this kind of problem, if it depends on that."""
        return self.assemble()

    def __post_init__(self) -> None:
        self.assemble()  # The parts check the settings.

    @property
    def min_size(self) -> int:
        return self.assemble().min_size

    @property
    def resizes(self) -> bool:
        return self.assemble().resizes

    def init(self, generation: Generation) -> PyTree:
        return self.assemble_for(generation).init(generation)

    def propose(self, memory: PyTree, generation: Generation) -> tuple[Array, PyTree]:
        return self.assemble_for(generation).propose(memory, generation)

    def update(
        self, memory: PyTree, generation: Generation, notes: PyTree, trials: Population
    ) -> tuple[Population, PyTree]:
        return self.assemble_for(generation).update(memory, generation, notes, trials)

    def converged(self, memory: PyTree, generation: Generation) -> Array:
        return self.assemble_for(generation).converged(memory, generation)

    def trace(self, memory: PyTree) -> dict[str, Real]:
        return self.assemble().trace(memory)
