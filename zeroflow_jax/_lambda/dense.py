"""Cholesky on A + w m: O(n⁶), and the fastest route for small or nearly full patterns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from .._algebra.matrices import Matrix, Scalar, or_else, pack
from .._algebra.pattern import Pattern
from .normal import bracket_matrix, eliminated, in_basis
from .step import Solver

# Null vectors of A + w m lie outside the pattern, and any solution gives the same field. So a
# shift of that block, just above the rounding in A, stands in for the pseudo-inverse.
_SHIFT = 2e-15
# A pivot this small beside ‖X‖² means that rounding and the shift have cost digits.
_SMALL_PIVOT = 1e-4
_REFINEMENTS = 2


def dense(X: Matrix, pattern: Pattern, w: Scalar) -> Solver:
    size = or_else(jnp.sum(X * X), w)
    diagonal = jnp.where(pack(pattern.mask), w, _SHIFT * size)
    k = np.arange(diagonal.size)
    system = bracket_matrix(X) + jnp.where(jnp.equal(k[:, None], k[None]), diagonal[None], 0.0)
    # The transpose is already in LAPACK's column order, which saves a copy.
    factor = jax.lax.linalg.cholesky(system.T, symmetrize_input=False)
    refinements = jnp.where(
        jnp.min(jnp.diagonal(factor)) ** 2 < _SMALL_PIVOT * size, _REFINEMENTS, 0
    )

    def correction(R: Matrix) -> Matrix:
        return in_basis(lambda r: jax.scipy.linalg.cho_solve((factor, True), r), R)

    def invert(residual: Callable, first: Matrix) -> Matrix:
        def refine(_: int, z: Matrix) -> Matrix:
            return z + correction(residual(z))

        return jax.lax.fori_loop(0, refinements, refine, correction(first))

    return eliminated(X, pattern, w, invert)
