"""The definition: `jnp.linalg.lstsq` on A + w m. Slow, and the check on the other routes."""

import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.lapack import least_squares
from .._algebra.matrices import Matrix, Scalar, or_else, pack
from .._algebra.pattern import Pattern
from .normal import Normal, system_matrix
from .system import System


def _least_squares(factors: tuple[Array, Array], r: Array) -> Array:
    system, scale = factors
    return scale * least_squares(system, scale * r)


def _product(factors: tuple[Array, Array], r: Array) -> Array:
    inverse, scale = factors
    return scale * (inverse @ (scale * r))


def lstsq(X: Matrix, pattern: Pattern, w: Scalar, many: bool) -> System:
    weights = jnp.where(pack(pattern.mask), w, 0.0)
    # Balance the two blocks, or the rank cut-off would discard A when X is small beside √w.
    scale = or_else(jnp.sum(X * X) + weights, 1.0) ** -0.5
    system = system_matrix(X, weights) * jnp.outer(scale, scale)
    # The second pass recovers the smaller block's digits. XLA computes the SVD only once.
    if not many:
        return Normal(X, pattern, w, (system, scale), _least_squares, passes=2)
    inverse = least_squares(system, jnp.eye(len(system)))
    return Normal(X, pattern, w, (inverse, scale), _product, passes=3)
