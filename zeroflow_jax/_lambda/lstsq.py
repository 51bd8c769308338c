"""The definition: `jnp.linalg.lstsq` on A + w m. Slow, and the check on the other routes."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, or_else, pack
from .._algebra.pattern import Pattern
from .normal import eliminated, in_basis, system_matrix
from .step import Solver


def lstsq(X: Matrix, pattern: Pattern, w: Scalar) -> Solver:
    weights = jnp.where(pack(pattern.mask), w, 0.0)
    # Balance the two blocks, or the rank cut-off would discard A when X is small beside √w.
    scale = or_else(jnp.sum(X * X) + weights, 1.0) ** -0.5
    system = system_matrix(X, weights) * jnp.outer(scale, scale)

    def pseudo_inverse(r: Array) -> Array:
        return scale * jnp.linalg.lstsq(system, scale * r)[0]

    def invert(residual: Callable, first: Matrix) -> Matrix:
        # The second pass recovers the smaller block's digits. XLA computes the SVD only once.
        z = in_basis(pseudo_inverse, first)
        return z + in_basis(pseudo_inverse, residual(z))

    return eliminated(X, pattern, w, invert)
