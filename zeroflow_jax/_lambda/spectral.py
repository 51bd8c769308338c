"""Solve in X's eigenbasis, where A is diagonal: one p × p Cholesky for p pattern entries.

With X = QΛQᵀ, A multiplies entry (a, b) of QᵀYQ by g = (λa − λb)². Eliminating y leaves
I/w + UᵀCU, with C = 1/(g + ε). The ε makes zero gaps harmless, and refining both u and y
against the true equations takes it out again.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, or_else, take
from .._algebra.pattern import Pattern
from .schur import schur_matrix
from .step import Solver, Triple

# ε makes the condition number at most 1/_EPSILON, so each pass gains about five digits, and a
# correction below _SETTLED leaves only rounding. Nearly singular systems take every pass.
_EPSILON = 1e-11
_SETTLED = 1e-8
_PASSES = 6


def _number_entries(pattern: Pattern) -> tuple[Array, Array]:
    """Each unknown's flat index in the matrix (n² for padding), and each entry's unknown."""
    n, p = pattern.n, pattern.capacity
    # XLA takes seconds to fold a running sum over a constant mask.
    upper = jnp.triu(jax.lax.optimization_barrier(pattern.mask))
    counts = jnp.cumsum(upper, axis=1, dtype=jnp.int32)
    slots = counts + (jnp.cumsum(counts[:, -1], dtype=jnp.int32) - counts[:, -1] - 1)[:, None]
    flat = jnp.full(p, n * n, dtype=jnp.int32)
    flat = flat.at[jnp.where(upper, slots, p).ravel()].set(
        jax.lax.iota("int32", n * n), mode="drop"
    )
    return flat, jnp.minimum(jnp.where(upper, slots, slots.T), p - 1)


def spectral(X: Matrix, pattern: Pattern, w: Scalar) -> Solver:
    n = pattern.n
    Q, eigenvalues = jax.lax.linalg.eigh(X, symmetrize_input=False)
    gaps = eigenvalues[None] - eigenvalues[:, None]
    C = 1 / (gaps**2 + _EPSILON / (1 / w + 1 / or_else(gaps[0, -1] ** 2, w)))

    flat, slots = _number_entries(pattern)
    used = flat < n * n
    heads, tails = (jnp.where(used, k, n) for k in jnp.divmod(flat, n))
    flat = jnp.where(used, flat, 0)

    # The unknowns are coefficients of the matrices e_i e_jᵀ + e_j e_iᵀ, in half the Frobenius
    # inner product, which makes the identity 2 on the diagonal entries and 1 elsewhere.
    identity = jnp.where(heads == tails, 2.0, 1.0)
    S = jnp.where(used[:, None] & used[None], schur_matrix(Q, C, heads, tails), 0.0)
    factor = jax.lax.linalg.cholesky((S + jnp.diag(identity / w)).T, symmetrize_input=False)

    def solve_pattern(R: Matrix) -> Matrix:
        r = jnp.where(used, take(R.reshape(-1), flat), 0.0)
        return pattern(take(identity * jax.scipy.linalg.cho_solve((factor, True), r), slots))

    def into(Y: Matrix) -> Matrix:
        rotated = Q.T @ Y @ Q
        return (rotated + rotated.T) / 2

    def back(Y: Matrix) -> Matrix:
        return Q @ Y @ Q.T

    def solver(a: Matrix, rest: tuple[Matrix, Matrix] | None) -> Triple:
        c = 0.0 if rest is None else Q.T @ rest[1] @ Q
        b = 0.0 if rest is None else into(rest[0]) + gaps * (c - c.T) / 2  # pyright: ignore

        def unsettled(state: tuple) -> Array:
            passes, du, u = state[:3]
            return (passes < _PASSES) & (jnp.sum(du * du) >= _SETTLED**2 * jnp.sum(u * u))

        def refine(state: tuple) -> tuple:
            passes, _, u, y, miss = state
            # `miss` is the second equation's residual, and y takes it up before u is corrected.
            y = y + C * miss
            du = solve_pattern(a - u / w - back(y))
            rotated = into(du)
            dy = C * rotated
            return passes + 1, du, u + du, y + dy, (miss + rotated) - gaps**2 * (C * miss + dy)

        zero = jnp.zeros_like(X)
        *_, u, y, _ = jax.lax.while_loop(unsettled, refine, (0, zero, zero, zero, zero - b))
        return u, back(y), back(c + gaps * y)

    return solver
