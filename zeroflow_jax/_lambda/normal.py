"""The N × N system (A + w m) z = r that the lstsq and dense routes share, N = n(n+1)/2."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.matrices import (
    Matrix,
    Scalar,
    multiplicity,
    pack,
    packed_index,
    packed_size,
    take,
    tangent,
    tangent_adjoint,
    unpack,
)
from .._algebra.pattern import Pattern
from .step import Solver, Triple

# Up to this n, index tables are constants. Beyond it they would bloat the compiled program.
_TABLES = 16


def bracket_matrix(X: Matrix) -> Float[Array, "N N"]:
    """A = [[·, X], X] in an orthonormal basis of Sym(n).

    A Y = X²Y + YX² − 2XYX is a sum of Kronecker products, so its entries are outer products of
    packed matrices, read in another order.
    """
    n = X.shape[0]
    N = packed_size(n)
    x, square, one = pack(X), pack(X @ X), 2 - multiplicity(N)
    outer = jnp.outer(square, one) + jnp.outer(one, square) - 2 * jnp.outer(x, x)
    xp = np if n <= _TABLES else jnp
    i, j = (xp.asarray(k, dtype=np.int32) for k in np.tril_indices(n))

    def entries(k: Array | np.ndarray, l: Array | np.ndarray) -> Array:
        rows, columns = packed_index(i[:, None], k[None], xp), packed_index(j[:, None], l[None], xp)
        if xp is np:
            return take(outer.reshape(-1), rows * N + columns)
        return take(outer, (rows, columns))

    scale = np.sqrt(multiplicity(N) / 2)
    return (entries(i, j) + entries(j, i)) * scale[:, None] * scale[None]


def in_basis(invert: Callable[[Array], Array], R: Matrix) -> Matrix:
    """Apply a map on orthonormal coordinates to a symmetric matrix."""
    root = np.sqrt(multiplicity(packed_size(R.shape[0])))
    return unpack(invert(root * pack(R)) / root)


def eliminated(X: Matrix, pattern: Pattern, w: Scalar, invert: Callable) -> Solver:
    """Reduce the step to one equation in z = a − y.

    `invert(residual, first)` finds z, given the residual as a function of z and its value at 0.
    """

    def solver(a: Matrix, rest: tuple[Matrix, Matrix] | None) -> Triple:
        b, c = rest or (0.0, 0.0)

        def generator(y: Matrix) -> Matrix:
            return c + tangent_adjoint(y, X)

        def residual(z: Matrix) -> Matrix:
            return b + tangent(generator(a - z), X) - w * pattern(z)

        z = invert(residual, b + tangent(generator(a), X))
        return w * pattern(z), a - z, generator(a - z)

    return solver
