"""Correct a matrix onto a given spectrum without leaving its pattern."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.lapack import eigh
from .._algebra.matrices import Matrix, centred, dagger, norm, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .system import Route

_NEWTON_STEPS = 4


def restore_spectrum(
    X: Matrix, target: Float[Array, " n"], within: tuple[Route, Pattern] | None
) -> Matrix:
    """Newton's method, keeping the best iterate. `target` is sorted.

    The wanted change b = Q diag(target − λ) Qᴴ is not in the pattern, but b plus a tangent vector
    is, and finding that is the system's second equation. The weight makes eigenvalues that are
    close beside their error move as a cluster, which is what repeated eigenvalues need.
    """
    size = or_else(norm(centred(X)), 1.0)
    zero = jnp.zeros_like(X)

    def newton(_: int, state: tuple[Matrix, Matrix, Array]) -> tuple[Matrix, Matrix, Array]:
        X, best, least = state
        eigenvalues, QT = eigh(X)
        miss = norm(target - eigenvalues)
        change = symmetric_part(dagger(QT) * (target - eigenvalues)[None] @ QT)
        if within is not None:
            route, pattern = within
            w = size * jnp.maximum(miss, 1e-16 * size)
            change = route(centred(X), pattern, w, False).solve_plainly(zero, (change, zero))[0]
        better = miss < least
        return X + change, jnp.where(better, X, best), jnp.where(better, miss, least)

    return jax.lax.fori_loop(0, _NEWTON_STEPS + 1, newton, (X, X, jnp.inf))[1]
