"""Loops for runs that are batched by `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxde.common.value import select

RUNS = "jaxde_runs"  # The name of the axis over the runs that advance together.
Loop = TypeVar("Loop")


def times(count: Array, limit: int, body: Callable[[Loop], Loop], first: Loop) -> Loop:
    """`body`, `count` times. An accelerator makes all `limit` passes, and drops the last results.

    It would otherwise ask the host, after each pass, whether to go on.
    """

    def counted(first: Loop) -> Loop:
        return lax.fori_loop(0, count, lambda _, loop: body(loop), first)

    def masked(first: Loop) -> Loop:
        def one(k: Array, loop: Loop) -> Loop:
            return select(k < count, body(loop), loop)

        return lax.fori_loop(0, limit, one, first, unroll=True)

    return lax.platform_dependent(first, cpu=counted, default=masked)


def repeat(
    going: Callable[[Loop], Array], body: Callable[[Loop, Array], Loop], first: Loop
) -> Loop:
    """A while loop for each run along `RUNS`. `body` also learns whether its result will count.

    A run that has ended must not keep the loops inside `body` going for the others. And the
    runs' one shared condition, unlike a batched one, admits objectives with `io_callback`.
    """

    def step(loop: Loop) -> Loop:
        live = going(loop)
        return select(live, body(loop, live), loop)

    return lax.while_loop(lambda loop: lax.psum(jnp.int32(going(loop)), RUNS) > 0, step, first)
