"""Brackets, norms and the packed form of symmetric matrices."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = Float[Array, "n n"]
Scalar = Float[Array, ""]

_TINY = 12


def bracket(X: Matrix, Y: Matrix) -> Matrix:
    """The commutator [X, Y] = XY − YX."""
    return X @ Y - Y @ X


def double_bracket(Y: Matrix, X: Matrix) -> Matrix:
    """The paper's A.X applied to Y: [[Y, X], X]."""
    return bracket(bracket(Y, X), X)


def product(A: Matrix, B: Matrix) -> Matrix:
    """A @ B. Written out, a tiny one costs less than the call to a library does."""
    return jnp.sum(A[:, :, None] * B[None], axis=1) if len(A) <= _TINY else A @ B


def tangent(K: Matrix, X: Matrix) -> Matrix:
    """The paper's l.X: [K, X] for skew K and symmetric X, symmetric to the last bit."""
    P = product(K, X)
    return P + P.T


def tangent_adjoint(Y: Matrix, X: Matrix) -> Matrix:
    """The adjoint of l.X: [Y, X] for symmetric Y and X, skew to the last bit."""
    P = product(Y, X)
    return P - P.T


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


def wrapped_diagonals(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices (i, i + d mod n) for d = 0, …, n/2, each of shape (n // 2 + 1, n).

    The first n(n+1)/2 of them meet each unordered pair once, and are the packed order. Unlike a
    triangle's, its first index repeats 0, …, n − 1, so it can be broadcast instead of gathered.
    """
    d, i = np.indices((n // 2 + 1, n), dtype=np.int32)
    return i, (i + d) % n


def packed_pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    i, j = (k.ravel()[: packed_size(n)] for k in wrapped_diagonals(n))
    return i, j


def pack(X: Array) -> Array:
    """One entry of each symmetric pair, the diagonal first."""
    i, j = packed_pairs(len(X))
    return take(X.reshape(-1), i * len(X) + j)


def _order(packed: int) -> int:
    return math.isqrt(2 * packed)


def unpack(x: Array) -> Array:
    """The inverse of `pack`. The result is symmetric by construction."""
    n = _order(len(x))
    (i, j), index = packed_pairs(n), np.empty((n, n), dtype=np.int32)
    index[i, j] = index[j, i] = np.arange(len(x))
    return take(x, index)


def multiplicity(packed: int) -> np.ndarray:
    """How often each packed entry stands in the matrix: 1 on the diagonal, 2 off it."""
    return np.where(np.arange(packed) < _order(packed), 1.0, 2.0)
