"""The N × N system (A + w m) z = r that the lstsq and dense routes share, N = n(n+1)/2."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.matrices import (
    Matrix,
    Scalar,
    multiplicity,
    pack,
    packed_pairs,
    packed_size,
    take,
    tangent,
    tangent_adjoint,
    unpack,
    wrapped_diagonals,
)
from .._algebra.pattern import Pattern
from .system import ROUNDING, Error, Rest, System, Triple


def system_matrix(X: Matrix, diagonal: Float[Array, " N"]) -> Float[Array, "N N"]:
    """A = [[·, X], X] in an orthonormal basis of Sym(n), plus a diagonal.

    A Y = X²Y + YX² − 2XYX, so the entry for the pairs (i, j) and (k, l) is a sum of products
    P[i, k] R[j, l] and P[i, l] R[j, k].
    """
    n, N = len(X), len(diagonal)
    (i, j), (k, l) = wrapped_diagonals(n), packed_pairs(n)
    # The barrier has these small tables built once, so that the large loop reads whole rows.
    Xk, Xl, Sk, Sl = jax.lax.optimization_barrier(
        tuple(take(P, column).T for P in (X, X @ X) for column in (k, l))
    )

    def meets(row: np.ndarray, column: np.ndarray, P: Array) -> Array:
        return jnp.where(jnp.equal(row[:, :, None], column[None, None]), P, 0.0)

    A = (
        meets(j, l, Sk[None])
        + meets(j, k, Sl[None])
        + meets(i, k, take(Sl, j))
        + meets(i, l, take(Sk, j))
        - 2 * (Xk[None] * take(Xl, j) + Xl[None] * take(Xk, j))
    )
    A = (
        A
        * np.where(i == j, 0.5**0.5, 1.0)[:, :, None]
        * np.where(k == l, 0.5**0.5, 1.0)[None, None]
    )
    A += meets(np.arange(i.size).reshape(i.shape), np.arange(N), diagonal[None, None])
    return A.reshape(-1, N)[:N]


class Normal(System):
    """The system reduced to one equation in z = a − y.

    `invert(factors, r)` solves that in orthonormal coordinates, well enough for `passes` rounds of
    refinement to finish the job.
    """

    X: Matrix
    pattern: Pattern
    w: Scalar
    factors: Any
    invert: Callable[[Any, Array], Array] = eqx.field(static=True)
    passes: int = eqx.field(static=True)

    def solve(self, a: Matrix, rest: Rest, error: Error = ROUNDING) -> Triple:
        X, (b, c) = self.X, rest or (0.0, 0.0)
        root = np.sqrt(multiplicity(packed_size(len(X))))

        def generator(y: Matrix) -> Matrix:
            return c + tangent_adjoint(y, X)

        def correction(residual: Matrix) -> Matrix:
            return unpack(self.invert(self.factors, pack(residual) * root) / root)

        def refine(_: int, z: Matrix) -> Matrix:
            return z + correction(b + tangent(generator(a - z), X) - self.w * self.pattern(z))

        if self.passes > 2:
            z = jax.lax.fori_loop(0, self.passes, refine, jnp.zeros_like(X))
        else:
            z = correction(b + tangent(generator(a), X))
            z = z if self.passes == 1 else refine(1, z)
        return self.w * self.pattern(z), a - z, generator(a - z)
