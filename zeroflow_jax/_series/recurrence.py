"""Recurrences that write one row of their stacks for each order, and their derivative.

No row is written twice, so the finished stacks hold all that the derivative needs. The forward
pass can therefore be a plain loop of any length, and keeps nothing for the reverse pass.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra.matrices import Matrix, take

# Up to this n one product over all orders, zeros included, is quicker on a CPU than one for each.
_WHOLE = 16
_TERMS = 4  # in one product, above that n


def put(stack: Array, k: Array, row: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stack, row, k, axis, allow_negative_indices=False)


def get(stack: Array, k: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(stack, k, axis, False, allow_negative_indices=False)


def window(stack: Array, k: Array, length: int) -> Array:
    """Rows k, k − 1, …, 0 and then zeros."""
    index = k - np.arange(length, dtype=np.int32)
    kept = (index >= 0).reshape(-1, *[1] * (stack.ndim - 1))
    return jnp.where(kept, take(stack, jnp.maximum(index, 0)), 0.0)


@jax.custom_jvp
def _product(A: Array, B: Array) -> Array:
    return A @ B


@_product.defjvp
def _product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Both changes stand on the left, or reverse mode would get XLA's slow kernel for AᵀY."""
    (A, B), (dA, dB), barrier = primals, tangents, jax.lax.optimization_barrier
    return A @ B, dA @ B + barrier(barrier(dB.T) @ A.T).T


def cauchy(G: Float[Array, "m p n"], X: Float[Array, "q n n"], k: Array, loops: bool) -> Matrix:
    """Σ G[:, j] @ X[k − j] over j ≤ k. `loops` allows a loop, which reverse mode cannot follow."""
    rows, length, n = G.shape

    def whole() -> Matrix:
        return _product(G.reshape(rows, -1), window(X, k, length).reshape(-1, n))

    def by_term() -> Matrix:
        size = math.gcd(length, _TERMS)

        def add(block: Array, total: Matrix) -> Matrix:
            some = jax.lax.dynamic_slice_in_dim(G, size * block, size, 1)
            return total + some.reshape(rows, -1) @ window(X, k - size * block, size).reshape(-1, n)

        return jax.lax.fori_loop(np.int32(0), k // size + 1, add, jnp.zeros((rows, n), X.dtype))

    if n <= _WHOLE or not loops:
        return whole()
    return jax.lax.platform_dependent(cpu=by_term, default=whole)


class Recurrence(eqx.Module):
    """Order k forms a right-hand side from the rows so far, solves it, and stores the answer."""

    length: int = eqx.field(static=True)

    @abc.abstractmethod
    def right_side(self, stacks: Any, k: Array, loops: bool) -> tuple[Any, Any]:
        """The right-hand side, and whatever else is to be stored.

        The right-hand side must be the residual of order k's equations. With the unknowns' rows
        still zero it is the same thing, and its derivative at the finished stacks is then the
        right-hand side of the unknowns' derivative.
        """

    def solve(self, right: Any, k: Array) -> Any:
        return right

    def solve_linearly(self, right: Any, k: Array) -> Any:
        """`solve`, in a form that can be transposed and differentiated."""
        return right

    @abc.abstractmethod
    def store(self, stacks: Any, k: Array, answer: Any, extra: Any) -> Any:
        """It must be linear in the stacks, the answer and the extra."""


@eqx.filter_custom_jvp
def recur(recurrence: Recurrence, stacks: Any, order: Int[Array, ""]) -> Any:
    """The stacks after orders 0 to `order` − 1."""

    def advance(k: Array, stacks: Any) -> Any:
        right, extra = recurrence.right_side(stacks, k, True)
        return recurrence.store(stacks, k, recurrence.solve(right, k), extra)

    return jax.lax.fori_loop(np.int32(0), order, advance, stacks)


@recur.def_jvp
def _recur_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (recurrence, _, order), (change, first, _) = primals, tangents
    finished = recur(*primals)

    def advance(changes: Any, k: Array) -> Any:
        def right_side(recurrence: Recurrence, stacks: Any) -> tuple[Any, Any]:
            return recurrence.right_side(stacks, k, False)

        _, moved = eqx.filter_jvp(right_side, (recurrence, finished), (change, changes))
        right, extra = moved
        return recurrence.store(changes, k, recurrence.solve_linearly(right, k), extra)

    def if_wanted(changes: Any, k: Array) -> tuple[Any, None]:
        return jax.lax.cond(k < order, advance, lambda same, _: same, changes, k), None

    # Without the checkpoint, reverse mode would keep a window of the stacks for every order.
    body = jax.checkpoint(if_wanted, prevent_cse=False)  # pyright: ignore
    first = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, finished, first)
    return finished, jax.lax.scan(body, first, np.arange(recurrence.length, dtype=np.int32))[0]
