"""Map a function over the members on one device: one at a time, or a block at a time.

The members' arrays have a fixed length, of which only the first `size` count. So one compiled
program serves every count, and the rest cost next to nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, take
from .._equations.equation import Equation
from .._inputs import widen
from .._integrate.problem import Settings
from .._integrate.run import integrate
from .._results.solution import Solution


def solve_member(equation: Equation, X0: Matrix, settings: Settings) -> Solution:
    return integrate(equation, widen(X0), settings)


def length(members: Any) -> int:
    return len(jax.tree.leaves(members)[0])


def pick(members: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: take(x, index), members)


def blank(function: Callable, item: Any) -> Any:
    """Zeros in the shape of `function(item)`."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, item))


def _in_turn(function: Callable, items: Any, wanted: Any) -> Any:
    # Reverse mode solves each item again, rather than hold every item's checkpoints.
    function = jax.jit(jax.checkpoint(function))  # pyright: ignore[reportPrivateImportUsage]
    skip = functools.partial(blank, function)
    return jax.lax.map(lambda x: jax.lax.cond(x[0], function, skip, x[1]), (wanted, items))


def in_blocks(function: Callable, width: int | None, members: Any, shared: Any, size: Array) -> Any:
    """`function(*arguments)` for each member, under a vmap of `width` if that is not None."""

    def member(mine: Any) -> Any:
        return function(*eqx.combine(mine, shared))

    count = length(members)
    if width is None:
        return _in_turn(member, members, np.arange(count, dtype=np.int32) < size)
    # The last block is filled with copies of its last member, which add neither steps nor NaN.
    index = np.arange(-(-count // width) * width, dtype=np.int32).reshape(-1, width)
    blocks = pick(members, jnp.clip(size - 1, 0, index))
    results = _in_turn(jax.vmap(member), blocks, index[:, 0] < size)
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:count], results)
