"""Brackets, norms and the packed form of symmetric matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = Float[Array, "n n"]
Scalar = Float[Array, ""]


def bracket(X: Matrix, Y: Matrix) -> Matrix:
    """The commutator [X, Y] = XY − YX."""
    return X @ Y - Y @ X


def double_bracket(Y: Matrix, X: Matrix) -> Matrix:
    """The paper's A.X applied to Y: [[Y, X], X]."""
    return bracket(bracket(Y, X), X)


def tangent(K: Matrix, X: Matrix) -> Matrix:
    """The paper's l.X: [K, X] for skew K and symmetric X, symmetric to the last bit."""
    product = K @ X
    return product + product.T


def tangent_adjoint(Y: Matrix, X: Matrix) -> Matrix:
    """The adjoint of l.X: [Y, X] for symmetric Y and X, skew to the last bit."""
    product = Y @ X
    return product - product.T


def symmetric_part(X: Matrix) -> Matrix:
    return (X + X.mT) / 2


def off_diagonal(X: Matrix) -> Matrix:
    return jnp.where(jnp.broadcast_to(np.eye(X.shape[-1], dtype=bool), X.shape), 0.0, X)


def centred(X: Matrix) -> Matrix:
    """X shifted to trace zero. No bracket notices, and rounding errors shrink."""
    n = X.shape[-1]
    return X - jnp.trace(X) / n * np.eye(n)


def norm(x: Array, axis: Any = None) -> Array:
    """The Euclidean norm, with derivative zero instead of NaN at zero."""
    square = jnp.sum(x * x, axis=axis)
    zero = square == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def or_else(size: Array, fallback: Array | float) -> Array:
    """`size`, unless it is zero."""
    return jnp.where(size == 0, fallback, size)


def take(x: Array, index: Any) -> Array:
    """Rows of x, without the cost of checking the index."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def packed_size(n: int) -> int:
    return n * (n + 1) // 2


def packed_index(i: Any, j: Any, xp: Any = np) -> Any:
    """The place of entry (i, j) in a packed matrix. `xp` is NumPy or jax.numpy."""
    row = xp.maximum(i, j)
    return row * (row + 1) // 2 + xp.minimum(i, j)


def pack(X: Array) -> Array:
    """The lower triangle, row by row."""
    n = X.shape[0]
    i, j = np.tril_indices(n)
    return take(X.reshape(-1), (i * n + j).astype(np.int32))


def _order(packed: int) -> int:
    return int(np.sqrt(2 * packed))


def unpack(x: Array) -> Array:
    """The inverse of `pack`. The result is symmetric by construction."""
    k = np.arange(_order(x.shape[0]), dtype=np.int32)
    return take(x, packed_index(k[:, None], k))


def multiplicity(packed: int) -> np.ndarray:
    """How often each packed entry stands in the matrix: 1 on the diagonal, 2 off it."""
    i, j = np.tril_indices(_order(packed))
    return np.where(i == j, 1.0, 2.0)


def operator_matrix(apply: Any, n: int) -> Float[Array, "N N"]:
    """The matrix of a linear map on Sym(n), in the orthonormal basis that `pack` orders."""
    root = np.sqrt(multiplicity(packed_size(n)))
    return jax.vmap(lambda e: root * pack(apply(unpack(e))), out_axes=1)(jnp.diag(1 / root))
