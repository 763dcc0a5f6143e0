"""Work that only some of the runs in a `vmap` need, and that is skipped when none does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxde.common.loops import RUNS
from jaxde.common.types import PyTree
from jaxde.common.value import advance, is_bulk

BLANK = object()  # In `other`: a part of the result that a run reads only if it wanted the work.


def where_wanted(wanted: Array, work: Callable[[], PyTree], other: PyTree, skips: bool) -> PyTree:
    """`advance(wanted, work(), other)`, by way of `if_anyone`."""
    alone = skips and lax.axis_size(RUNS) == 1  # Then the branch has made the choice.

    def choose(old: PyTree, new: PyTree) -> PyTree:
        return new if old is BLANK else advance(alone or wanted, new, old)

    return if_anyone(
        wanted, lambda: jax.tree.map(choose, other, work(), is_leaf=is_bulk), other, skips
    )


def if_anyone(wanted: Array, work: Callable[[], PyTree], other: PyTree, skips: bool) -> PyTree:
    """`work()`, which must give `other` for a run that has not `wanted` it.

    With `skips`, it is left undone if no run along `RUNS` wants it. It is traced once, so it takes
    the same random draws either way.
    """
    if not skips:
        return work()

    def changes() -> PyTree:
        """A branch would copy what it merely hands on, so that stays outside."""
        return jax.tree.map(lambda old, new: None if new is old else new, other, work())

    traced, shapes = jax.make_jaxpr(changes, return_shape=True)()

    def unchanged(old: object, like: PyTree) -> PyTree:
        if old is BLANK:
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)
        return None if like is None else jnp.asarray(old, like.dtype)

    changed = lax.cond(
        lax.pmax(wanted.astype(jnp.int32), RUNS) > 0,
        lambda: jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)()),
        lambda: jax.tree.map(unchanged, other, shapes),
    )
    return jax.tree.map(
        lambda old, new: old if new is None and old is not BLANK else new, other, changed
    )
