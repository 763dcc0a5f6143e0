"""Square matrices over the variables, of which only the diagonal is kept if there are many."""

import numpy as np
from jax import Array, lax

from jaxde.problems.rotation import product

FULL_LIMIT = 100  # With more variables only their scales are learnt, at a cost linear in dim.
_FEW = 12


def identity(like: Array) -> np.ndarray:
    dim = len(like)
    return np.eye(dim, dtype=like.dtype) if dim <= FULL_LIMIT else np.ones(dim, like.dtype)


def times(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, for one row or several. A product of few terms is faster spelt out."""
    if matrix.ndim == 1:
        return rows * matrix
    if len(matrix) > _FEW:
        return product(rows, matrix)
    terms = [lax.slice_in_dim(rows, k, k + 1, axis=-1) * row for k, row in enumerate(matrix)]
    return sum(terms[1:], terms[0])
