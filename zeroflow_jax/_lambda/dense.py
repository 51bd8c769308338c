"""Cholesky on A + w m: O(n⁶), and the fastest route for small matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, or_else, pack
from .._algebra.pattern import Pattern
from .branch import for_any_member
from .normal import eliminated, in_basis, system_matrix
from .step import Route, Solver, Triple

# Beside ‖X‖², a smaller pivot or weight means that rounding costs digits or the system is singular.
_SMALL_PIVOT = 1e-7
_SMALL_WEIGHT = 1e-4
# Null vectors of A + w m lie outside the pattern, and any solution gives the same field. So a
# shift of that block, just above the rounding in A, stands in for the pseudo-inverse. A regular
# system goes without, since the shift would show as drift at a tolerance of 1e-13.
_SHIFT = 4e-15
_PASSES = 3


def _size(X: Matrix, w: Scalar) -> Scalar:
    return or_else(jnp.sum(X * X), w)


def _factorise(X: Matrix, pattern: Pattern, w: Scalar, shift: Array | float) -> Array:
    system = system_matrix(X, jnp.where(pack(pattern.mask), w, shift))
    # The transpose is already in LAPACK's column order, which saves a copy.
    return jax.lax.linalg.cholesky(system.T, symmetrize_input=False)


def _solve(factor: Array, R: Matrix) -> Matrix:
    return in_basis(lambda r: jax.scipy.linalg.cho_solve((factor, True), r), R)


def _shifted(X: Matrix, pattern: Pattern, w: Scalar) -> Solver:
    factor = _factorise(X, pattern, w, _SHIFT * _size(X, w))

    def invert(residual: Callable, first: Matrix) -> Matrix:
        def refine(_: int, z: Matrix) -> Matrix:
            return z + _solve(factor, residual(z))

        return jax.lax.fori_loop(0, _PASSES, refine, jnp.zeros_like(first))

    return eliminated(X, pattern, w, invert)


def dense(X: Matrix, pattern: Pattern, w: Scalar, careful: Route = _shifted) -> Solver:
    """One plain Cholesky, and the `careful` route instead where its pivots raise doubt."""
    factor, size = _factorise(X, pattern, w, 0.0), _size(X, w)
    pivot = jnp.min(jnp.diagonal(factor)) ** 2  # NaN if the factorisation broke down
    doubtful = ~(pivot > _SMALL_PIVOT * size) | (w < _SMALL_WEIGHT * size)
    quick = eliminated(X, pattern, w, lambda _, first: _solve(factor, first))

    def solver(a: Matrix, rest: tuple[Matrix, Matrix] | None) -> Triple:
        def again(answer: Triple) -> Triple:
            better = careful(X, pattern, w)(a, rest)
            return jax.tree.map(lambda new, old: jnp.where(doubtful, new, old), better, answer)

        return jax.lax.cond(for_any_member(doubtful), again, lambda same: same, quick(a, rest))

    return solver
