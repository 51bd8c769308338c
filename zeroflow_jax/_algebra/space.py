"""Real coordinates for symmetric or Hermitian matrices.

A run's *state* is one real vector: the coordinates of X, and then the entries of Q if the run
carries eigenvectors. So X is symmetric by construction, and the time loop never sees a complex
number.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import AnyArray
from .matrices import (
    Matrix,
    Scalar,
    Vector,
    as_reals,
    from_reals,
    is_complex,
    norm,
    packed_size,
    take,
)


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


@dataclasses.dataclass(frozen=True)
class Space:
    """The n × n symmetric matrices, or the Hermitian ones.

    The coordinates are the real parts of one entry of each pair, the diagonal first, and then in a
    Hermitian matrix the imaginary parts of those off the diagonal.
    """

    n: int
    hermitian: bool

    @classmethod
    def of(cls, X: AnyArray) -> "Space":
        return cls(X.shape[-1], is_complex(X))

    @property
    def dtype(self) -> type:
        return np.complex128 if self.hermitian else np.float64

    @property
    def size(self) -> int:
        return self.n**2 if self.hermitian else packed_size(self.n)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each coordinate its pair's place in the packed order, its row and its column."""
        pairs = np.arange(packed_size(self.n))
        pairs = np.concatenate([pairs, pairs[self.n :]])[: self.size]
        i, j = packed_pairs(self.n)
        return pairs, i[pairs], j[pairs]

    def multiplicity(self) -> np.ndarray:
        """How often each coordinate stands in the matrix: 1 on the diagonal, 2 off it."""
        return np.where(np.arange(self.size) < self.n, 1.0, 2.0)

    def entries(self, X: Array) -> Array:
        """The entry of X, or of a mask, that each coordinate belongs to."""
        _, i, j = self.coordinates()
        return take(X.reshape(-1), i * self.n + j)

    def parts(self, entries: Array) -> Array:
        """The coordinates, from rows that begin with one for each pair in the packed order."""
        pairs = packed_size(self.n)
        if not self.hermitian:
            return entries[:pairs]
        return jnp.concatenate([entries[:pairs].real, entries[self.n : pairs].imag])

    def pack(self, X: Matrix, Q: Matrix | None = None) -> Vector:
        x = self.parts(self.entries(X))
        return x if Q is None else jnp.concatenate([x, as_reals(Q.astype(self.dtype).ravel())])

    def unpack(self, state: Vector) -> Matrix:
        """The X of a state."""
        n, (pairs, i, j) = self.n, self.coordinates()
        index, side = np.empty((n, n), dtype=np.int32), np.zeros((n, n))
        index[i, j] = index[j, i] = pairs
        if not self.hermitian:
            return take(state, index)
        side[i, j] = 1.0
        return take(state, index) + 1j * (side - side.T) * take(state, index + packed_size(n) - n)

    def vectors(self, state: Vector) -> Matrix | None:
        """The Q of a state, if it has one."""
        if len(state) == self.size:
            return None
        return from_reals(state[self.size :], self.hermitian).reshape(self.n, self.n)

    def norm(self, state: Vector) -> Scalar:
        """‖X‖."""
        return norm(state[: self.size] * self.multiplicity() ** 0.5)

    def off_norm(self, state: Vector) -> Scalar:
        """The norm of X's entries off the diagonal."""
        return norm(state[: self.size] * (2 * self.multiplicity() - 2) ** 0.5)

    def error_norm(self, state: Vector) -> Scalar:
        """The root mean square over all entries of X, or over those of Q if that is larger."""
        x, q, weights = state[: self.size], state[self.size :], self.multiplicity()
        square = (x * x) @ (weights / weights.sum())  # under vmap XLA is ten times slower at a sum
        return jnp.sqrt(jnp.maximum(square, jnp.mean(q * q)) if len(q) else square)

    def generic(self, seed: int = 0) -> np.ndarray:
        """A fixed matrix of norm 1, with no further symmetry and no small entry."""
        return _generic(self, seed)


@functools.lru_cache(maxsize=8)
def _generic(space: Space, seed: int) -> np.ndarray:
    draws = np.random.RandomState(seed).uniform(0.5, 1.5, (4, space.n, space.n))
    Y = np.triu(draws[0] * np.sign(draws[1] - 1))
    if space.hermitian:
        Y = Y + 1j * np.triu(draws[2] * np.sign(draws[3] - 1), 1)
    return (Y + Y.conj().T) / np.linalg.norm(Y + Y.conj().T)
