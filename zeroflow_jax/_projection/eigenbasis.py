"""What the two routes in X's eigenbasis share.

With X = QΛQᵀ, A multiplies entry (a, b) of QᵀYQ by g = (λa − λb)². What is left is one unknown for
each of a few chosen entries, and a matrix UᵀCU among them; see `schur.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._algebra.lapack import cho_solve, cholesky, eigh
from .._algebra.matrices import Matrix, Scalar, product, symmetric_part, take
from .schur import schur_matrix
from .system import Rest, System, Triple

_PASSES = 6  # each gains about five digits, except beside a singular system, which takes them all
_ROUGH = 1e-10  # so two passes reach this error, or the rest would not either


class Entries(NamedTuple):
    """The factored equations m(Q (C ∘ QᵀYQ) Qᵀ) + shift Y = m R, for a symmetric Y in `mask`."""

    mask: Array
    flat: Array  # each unknown's index in the flattened matrix
    slots: Array  # each entry's unknown
    identity: Array  # zero for padding
    factor: Array

    def solve(self, R: Matrix) -> Matrix:
        r = jnp.where(self.identity > 0, take(R.reshape(-1), self.flat), 0.0)
        coefficients = self.identity * cho_solve(self.factor, r)
        return jnp.where(self.mask, take(coefficients, self.slots), 0.0)


def _number(mask: Array, p: int) -> tuple[Array, Array]:
    """Each unknown's flat index in the matrix (n² for padding), and each entry's unknown."""
    # XLA takes seconds to fold a running sum over a constant mask.
    upper = jnp.triu(jax.lax.optimization_barrier(mask))
    counts = jnp.cumsum(upper, axis=1, dtype=jnp.int32)
    slots = counts + (jnp.cumsum(counts[:, -1], dtype=jnp.int32) - counts[:, -1] - 1)[:, None]
    flat = jnp.full(p, mask.size, dtype=jnp.int32)
    flat = flat.at[jnp.where(upper, slots, p).ravel()].set(
        jax.lax.iota("int32", mask.size), mode="drop"
    )
    return flat, jnp.clip(jnp.where(upper, slots, slots.T), 0, p - 1)


@functools.partial(jax.jit, static_argnames="capacity")
def factor_entries(
    Q: Matrix, C: Matrix, shift: Scalar, mask: Bool[Array, "n n"], capacity: int
) -> Entries:
    n = len(Q)
    flat, slots = _number(mask, capacity)
    used = flat < n * n
    heads, tails = (jnp.where(used, k, n) for k in jnp.divmod(flat, n))
    # The unknowns are coefficients of the matrices e_i e_jᵀ + e_j e_iᵀ, in half the Frobenius
    # inner product, which makes the identity 2 on the diagonal entries and 1 elsewhere.
    identity = jnp.where(heads == tails, 2.0, 1.0)
    S = jnp.where(used[:, None] & used[None], schur_matrix(Q, C, heads, tails), 0.0)
    factor = cholesky(S + jnp.diag(identity * shift))
    return Entries(mask, jnp.where(used, flat, 0), slots, jnp.where(used, identity, 0.0), factor)


def eigenbasis(X: Matrix) -> Triple:
    """Q, its transpose, and the gaps λb − λa."""
    eigenvalues, QT = eigh(X)
    # Without the barrier XLA picks a slow kernel for products with the transpose.
    return jax.lax.optimization_barrier(QT.T), QT, eigenvalues[None] - eigenvalues[:, None]


class InEigenbasis(System):
    Q: Matrix
    QT: Matrix
    gaps: Matrix
    w: Scalar

    def into(self, Y: Matrix) -> Matrix:
        return product(product(self.QT, Y), self.Q)

    def back(self, Y: Matrix) -> Matrix:
        return product(product(self.Q, Y), self.QT)

    def eigenvalues(self, X: Matrix) -> Array:
        return self.gaps[0] - self.gaps[0].mean()

    def without_K(self, rest: Rest) -> Matrix:
        """The b in u = b + g y, once K is eliminated."""
        if rest is None:
            return jnp.zeros_like(self.Q)
        return symmetric_part(rest[0] + self.gaps * rest[1])

    def generator(self, u: Matrix | None, y: Matrix, rest: Rest) -> Matrix:
        """K, from K = c + gaps y or u = b + gaps K. The first cancels where w is small beside g."""
        if rest is None or u is None:
            return self.gaps * y
        (b, c), gaps = rest, self.gaps
        return (self.w * (c + gaps * y) + gaps * (u - b)) / (self.w + gaps**2)


def refined(refine: Callable[[Any], tuple[Matrix, Matrix, Any]], state: Any, error: Any) -> Any:
    """The last state of `refine`, which returns a correction, what it corrected, and a state.

    The relative error left by a pass is about the square of its relative correction.
    """

    most = jnp.where(error >= _ROUGH, 2, _PASSES)

    def unsettled(carry: tuple) -> Array:
        return (carry[0] < most) & carry[1]

    def one_pass(carry: tuple) -> tuple:
        change, total, state = refine(carry[2])
        return carry[0] + 1, jnp.sum(change * change) > error * jnp.sum(total * total), state

    return jax.lax.while_loop(unsettled, one_pass, (0, True, state))[2]
