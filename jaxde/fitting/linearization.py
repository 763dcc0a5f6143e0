"""Residuals and Jacobians of many fits, for the work on the host that follows the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.common.compiling import QUICK_EMITTERS, program_for
from jaxde.common.machine import host_device, on_device
from jaxde.common.precision import standard_promotion
from jaxde.common.types import EitherArray
from jaxde.fitting.misfit import Misfit, Parts
from jaxde.objective.arrays import padded_rows
from jaxde.objective.prepared import Prepared
from jaxde.objective.tracing import Traced, numeric_rows
from jaxde.operators.jacobian import Linearizer

_WIDTH, _ENTRIES = 64, 2**21  # The most fits in one call, and entries of their Jacobians.
_OPTIONS = {"xla_backend_optimization_level": 1, **QUICK_EMITTERS}


class Linearized(NamedTuple):
    """`at` has one row a fit. `slopes` has for each fit one row a variable, in the user's units."""

    at: Parts
    slopes: Parts


class Linearization:
    """Evaluates the detailed `Misfit` of a block, and counts that in `nfev`."""

    def __init__(self, prepared: Prepared, misfit: Misfit, nfev: np.ndarray) -> None:
        assert prepared.tracing is not None
        self._prepared, self._misfit, self.nfev = prepared, misfit, nfev.copy()
        self.space, where = prepared.space, on_device(host_device())
        objective = prepared.tracing.objective
        self._objective = objective._replace(shared=prepared.uploads.put(objective.shared, where))
        entries = prepared.batch.data.y.shape[1] * self.space.dim
        hosted = prepared.survey.calls_python
        self.width = 1 if hosted else int(np.clip(_ENTRIES // entries, 1, _WIDTH))
        self.exact = True

    @property
    def eps(self) -> float:
        return self._prepared.eps

    @property
    def evaluations(self) -> int:
        """Of one fit in one call."""
        return 1 if self.exact else 3 * self.space.dim + 1

    def __call__(self, fits: np.ndarray, x: np.ndarray) -> Linearized:
        pieces = [self._run(fits[rows], x[rows]) for rows in padded_rows(len(fits), self.width)]
        self.exact = bool(pieces[0][2].all())
        self.nfev[fits] += self.evaluations
        values, slopes = (
            np.concatenate([piece[k] for piece in pieces], dtype=float)[: len(fits)] for k in (0, 1)
        )
        return Linearized(self._misfit.split(values), self._misfit.split(slopes))

    def _run(self, fits: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        space, dtype = self.space.of_fit(fits).smooth(x), self._prepared.dtype
        objective = self._objective._replace(row=numeric_rows(self._prepared.batch, fits))
        sides = [np.broadcast_to(side, x.shape) for side in (space.lower, space.upper)]
        inputs = (objective, x.astype(dtype), *sides)
        program, leaves = program_for(_each, inputs, host_device(), _OPTIONS, objective.anchors)
        return tuple(map(np.asarray, program(leaves)))


def _each(objective: Traced, *points: jax.Array) -> tuple[jax.Array, ...]:
    def one(row: list, x: jax.Array, lower: jax.Array, upper: jax.Array) -> tuple[jax.Array, ...]:
        def residuals(x: jax.Array) -> EitherArray:
            return objective._replace(row=row).evaluate(x).residuals

        linearizer = Linearizer.of(residuals, lower, upper)
        return *linearizer.precisely(x), jnp.array(linearizer.exact)

    with standard_promotion():
        return jax.vmap(one)(objective.row, *points)
