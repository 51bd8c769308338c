"""A basis of the symmetric or Hermitian matrices that vanish outside a mask."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .matrices import Matrix, Vector, conj, real, take


class Subspace(NamedTuple):
    """The matrices c e_i e_jᵀ + c̄ e_j e_iᵀ for i ≤ j in the mask, sorted by i.

    The phase c is 1. Among Hermitian matrices, each pair off the diagonal follows once more with
    c = √−1. The mask is data, so the list has a fixed length, and ends in padding with i = j = n.
    """

    mask: Bool[Array, "n n"]
    heads: Array  # i
    tails: Array  # j
    phases: Array | None  # None if the matrices are real
    slots: Array  # for each entry of the matrix, the place of its first basis matrix

    @classmethod
    def of(cls, mask: Bool[Array, "n n"], length: int, hermitian: bool) -> "Subspace":
        n = len(mask)
        # XLA takes seconds to fold a running sum over a constant mask.
        upper = jnp.triu(jax.lax.optimization_barrier(mask))
        doubled = jnp.triu(upper, 1)
        counts = upper.astype(np.int32) + doubled if hermitian else upper.astype(np.int32)
        along = jnp.cumsum(counts, axis=1, dtype=np.int32)
        slots = along - counts + (jnp.cumsum(along[:, -1], dtype=np.int32) - along[:, -1])[:, None]

        def listed(flat: Array, where: Array, places: Array) -> Array:
            index = jnp.where(where, places, length).ravel()
            return flat.at[index].set(jax.lax.iota("int32", n * n), mode="drop")

        flat, phases = listed(jnp.full(length, n * n, np.int32), upper, slots), None
        if hermitian:
            phases, flat = jnp.where(flat < n * n, 1.0, 1j), listed(flat, doubled, slots + 1)
        heads, tails = (jnp.where(flat < n * n, k, n) for k in jnp.divmod(flat, n))
        slots = jnp.clip(jnp.where(upper, slots, slots.T), 0, length - 1)
        return cls(mask, heads, tails, phases, slots)

    @property
    def used(self) -> Array:
        return self.heads < len(self.mask)

    @property
    def squared_norms(self) -> Vector:
        """In half the Frobenius inner product."""
        return jnp.where(self.heads == self.tails, 2.0, 1.0)

    def overlaps(self, R: Matrix) -> Vector:
        """Half of each basis matrix's inner product with the symmetric R."""
        entries = take(R.reshape(-1), jnp.where(self.used, self.heads * len(R) + self.tails, 0))
        entries = entries if self.phases is None else conj(self.phases) * entries
        return jnp.where(self.used, real(entries), 0.0)

    def combine(self, coefficients: Vector) -> Matrix:
        entries = self.squared_norms * coefficients
        Y = take(entries, self.slots)
        if self.phases is not None:
            k = np.arange(len(Y))
            following = take(entries, jnp.minimum(self.slots + 1, len(entries) - 1))
            Y = Y + 1j * np.sign(k[None] - k[:, None]) * following
        return jnp.where(self.mask, Y, 0.0)
