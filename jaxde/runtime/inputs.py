"""What a tile's runs are given."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxde.common.keys import as_keys
from jaxde.common.loops import RUNS
from jaxde.common.precision import standard_promotion
from jaxde.common.types import EitherArray, PyTree
from jaxde.objective.tracing import Traced
from jaxde.solver.loop import Output
from jaxde.solver.solver import Solver


class Inputs(NamedTuple):
    """The `Runs` of a tile. A padding run has a budget of 0."""

    solver: Solver  # Its leaves have one row a run. Its objective lacks the shared data.
    seeds: EitherArray  # (runs, 2): the data of each run's key.
    shared: PyTree  # The objective's data, once for all runs.
    record_at: EitherArray

    @property
    def anchors(self) -> list[object]:
        objective = self.solver.objective
        return objective.anchors if isinstance(objective, Traced) else []

    @property
    def for_cpu(self) -> "Inputs":
        """Ready for a target, so that giving one compiles nothing new; and free to branch."""
        return self._replace(solver=self.solver._replace(aims=True, branches=True))

    def each(self, function: Callable[..., Output], *per_run: PyTree) -> Output:
        """`function(solver, key, *rows)` for each run."""

        def one(solver: Solver, seed: Array, *rows: PyTree) -> Output:
            return function(*self.whole(solver, seed), *rows)

        rows, runs = (self.solver, self.seeds, *per_run), len(self.seeds)
        alone = self.solver.branches and runs == 1  # With nothing to map, it is traced sooner.
        rows = jax.tree.map(lambda a: lax.squeeze(a, [0]), rows) if alone else rows
        with standard_promotion():
            return jax.vmap(one, None if alone else 0, axis_name=RUNS, axis_size=runs)(*rows)

    def whole(self, solver: Solver, seed: Array) -> tuple[Solver, Array]:
        """One run's solver with the shared data, and its key."""
        if solver.objective is not None:
            solver = solver._replace(objective=solver.objective._replace(shared=self.shared))
        return solver, as_keys(seed)
