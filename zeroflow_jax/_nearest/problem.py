"""Problem 1 in the units and coordinates that the iterations use.

Every matrix with the wanted spectrum has the same trace and norm, so shifting D or scaling it moves
no minimum. Here the spectrum and D each have mean 0 and root mean square 1, and a matrix in the
pattern is the vector x of its entries in an orthonormal basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._algebra.matrices import (
    Matrix,
    Scalar,
    centred,
    or_else,
    packed_pairs,
    packed_size,
    take,
    unpack,
)

Entries = Float[Array, " m"]
Spectrum = Float[Array, " n"]

EPS = float(np.finfo(np.float64).eps)


def transposed(A: Array) -> Array:
    """A copy. XLA would fold Aᵀ into the next product or gather, and so miss its fast kernels."""
    return jax.lax.optimization_barrier(A.T)


def resolution(eigenvalues: Spectrum | np.ndarray) -> Scalar:
    """The gap up to which two eigenvalues, given in ascending order, count as one repeated."""
    lowest, highest = eigenvalues[0], eigenvalues[-1]
    return 1e-13 * (highest - lowest) + 2 * EPS * (abs(lowest) + abs(highest))


def _usual_pairs(n: int) -> int:
    return min(packed_size(n), max(2 * n, packed_size(6)))


def room_for_pairs(n: int, eigenvalues: np.ndarray | None) -> int:
    """Room for every pair of equal eigenvalues, in steps that let spectra share a program."""
    if eigenvalues is None:
        return min(packed_size(n), 8 * n)
    ascending, room = np.sort(eigenvalues), _usual_pairs(n)
    sizes = np.bincount(np.cumsum(np.r_[0, np.diff(ascending) > resolution(ascending)]))
    while room < sizes @ (sizes + 1) // 2:
        room *= 2
    return min(packed_size(n), room)


class Basis(NamedTuple):
    """The pattern's entries (i, j), the diagonal first. Those that only pad have weight 0."""

    i: Int[Array, " m"]
    j: Int[Array, " m"]
    weight: Entries
    slot: Int[Array, "n n"]
    inverse_weight: Matrix

    def pick(self, Y: Array) -> Array:
        return take(Y.reshape(-1), self.i * len(Y) + self.j)

    def entries(self, Y: Matrix) -> Entries:
        return self.weight * self.pick(Y)

    def matrix(self, x: Entries) -> Matrix:
        return self.inverse_weight * take(x, self.slot)


def _basis(mask: Bool[Array, "n n"], capacity: int) -> Basis:
    i, j = (jnp.asarray(k) for k in packed_pairs(len(mask)))
    inside = mask[i, j]
    kept = jnp.argsort(~inside)[:capacity]
    weight = jnp.where(inside, jnp.where(i == j, 1.0, np.sqrt(2)), 0.0)
    slot = jnp.minimum(jnp.cumsum(inside, dtype=np.int32), capacity) - 1
    inverse_weight = jnp.where(inside, 1 / or_else(weight, 1.0), 0.0)
    return Basis(i[kept], j[kept], weight[kept], unpack(slot), unpack(inverse_weight))


class Problem(NamedTuple):
    """Minimise ‖x − d‖ over the `free` entries, with the spectrum `mu` and |x| ≥ `floor`.

    The other entries equal `held`. (a, b) are the pairs of eigenvalues that lie closest: every
    (a, a) first, then those that are `tied`, that is, equal. Which are `used` does not depend on
    the room for them, so that tracing the eigenvalues changes no result.
    """

    basis: Basis
    d: Entries
    free: Bool[Array, " m"]
    held: Entries
    floor: Entries
    mu: Spectrum
    tied: Bool[Array, "n n"]
    a: Int[Array, " k"]
    b: Int[Array, " k"]
    used: Bool[Array, " k"]
    centre: Scalar
    scale: Scalar
    D_scale: Scalar

    def allowed(self, x: Entries) -> Entries:
        """The nearest vector that meets the constraints on entries."""
        outside = jnp.copysign(jnp.maximum(jnp.abs(x), self.floor), x)
        return jnp.where(self.free, outside, self.held)

    def objective(self, x: Entries) -> Scalar:
        return jnp.sum(jnp.where(self.free, x - self.d, 0.0) ** 2) / 2

    def jacobian(self, Q: Matrix) -> Float[Array, "k m"]:
        """The derivatives in x of the entries (a, b) of QᵀXQ, in an orthonormal basis."""
        left, right = (transposed(take(Q, end)) for end in (self.basis.i, self.basis.j))
        both = take(left, self.a) * take(right, self.b) + take(left, self.b) * take(right, self.a)
        return self.pair_weights()[:, None] * both * self.basis.weight[None]

    def pair_weights(self) -> Float[Array, " k"]:
        """The w for which w (e_a e_bᵀ + e_b e_aᵀ) has norm 1."""
        return jnp.where(self.a == self.b, 0.5, 0.5**0.5)


def make_problem(
    D: Matrix,
    eigenvalues: Spectrum,
    mask: Bool[Array, "n n"],
    fixed: Bool[Array, "n n"],
    min_edge: Scalar,
    capacity: int,
    pairs: int,
) -> Problem:
    """`eigenvalues` ascend. `capacity` is the room for entries, and `pairs` that for (a, b)."""
    n, basis = len(D), _basis(mask, capacity)
    group = jnp.cumsum(jnp.diff(eigenvalues, prepend=eigenvalues[0]) > resolution(eigenvalues))
    tied = group[:, None] == group[None, :]
    centre = jnp.mean(eigenvalues)
    mu = tied @ (eigenvalues - centre) / jnp.sum(tied, axis=1)
    scale = jnp.where(group[-1] > 0, jnp.std(mu), or_else(jnp.abs(centre), 1.0))
    a, b = (jnp.asarray(k) for k in packed_pairs(n))
    closest = jnp.argsort(jnp.where(tied[a, b], 0.0, jnp.abs(mu[a] - mu[b])))[:pairs]

    d = basis.entries(centred(D))
    D_scale = or_else(jnp.linalg.norm(d) / np.sqrt(n), 1.0)
    free = (basis.weight > 0) & ~basis.pick(fixed)
    return Problem(
        basis=basis,
        d=d / D_scale,
        free=free,
        held=basis.entries(D - centre * np.eye(n)) / scale,
        floor=jnp.where(free & (basis.i != basis.j), np.sqrt(2) * min_edge / scale, 0.0),
        mu=mu / scale,
        tied=tied,
        a=a[closest],
        b=b[closest],
        used=tied[a, b][closest] | (np.arange(pairs) < _usual_pairs(n)),
        centre=centre,
        scale=scale,
        D_scale=D_scale,
    )
