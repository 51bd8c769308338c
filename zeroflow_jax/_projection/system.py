"""The linear system behind the pseudo-inverse step.

With l K = [K, X], l* y = [y, X] and A = l l*, it is the symmetric system

    u / w + m y = m a
    m u  −  l K = b
    K  −  l* y  = c

for u in the pattern, y symmetric and K skew. With (a, b, c) = (v, 0, 0) the solution is
u = w m (A + w m)⁺ A v, so X' = 2u = [2K, X], and the paper's multiplier is λ = 2y − v.
Derivatives and Taylor coefficients solve the same system for other right-hand sides. K is an
unknown of its own because [y, X] cancels to nothing when w is small beside A.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .._algebra.lapack import eigh
from .._algebra.matrices import Matrix, Scalar, symmetric_part, tangent, tangent_adjoint
from .._algebra.pattern import Pattern

Triple = tuple[Matrix, Matrix, Matrix]
# (b, c), with b symmetric and c skew. None stands for zeros.
Rest = tuple[Matrix, Matrix] | None
Error = Scalar | float
ROUNDING = 1e-16


class System(eqx.Module):
    """The system, factored at one X. Each route is a subclass.

    a and u are plain matrices in the pattern. b, c, y and K are in the route's working basis, so
    that a Taylor series can stay there from its first coefficient to its last.
    """

    @abc.abstractmethod
    def solve(self, a: Matrix, rest: Rest, error: Error = ROUNDING) -> Triple:
        """(u, y, K). A route that iterates may stop at the relative `error`."""

    def into(self, Y: Matrix) -> Matrix:
        """Y in the working basis."""
        return Y

    def back(self, Y: Matrix) -> Matrix:
        return Y

    def eigenvalues(self, X: Matrix) -> jax.Array:
        """Those of the centred X at which it was factored. Some routes have them already."""
        return eigh(X)[0]

    @jax.jit
    def solve_plainly(self, a: Matrix, rest: Rest) -> Triple:
        """`solve` with every matrix in the plain basis."""
        u, y, K = self.solve(a, None if rest is None else (self.into(rest[0]), self.into(rest[1])))
        return u, self.back(y), self.back(K)


# Factors the system for a centred X. The flag says that many right-hand sides will follow.
Route = Callable[[Matrix, Pattern, Scalar, bool], System]


def linear_solve(
    system: System, X: Matrix, pattern: Pattern, w: Scalar, right: Triple, error: Error = ROUNDING
) -> Triple:
    """`system.solve`, differentiable through the equations. X is in the working basis.

    The factorisation is never differentiated: that fails at a repeated value or a rank change.
    """

    def apply(unknowns: jax.Array) -> jax.Array:
        u, y, K = unknowns
        first = pattern(u / w + system.back(y))
        return jnp.stack(
            [first, system.into(pattern(u)) - tangent(K, X), K - tangent_adjoint(y, X)]
        )

    def invert(_: Callable, right: jax.Array) -> jax.Array:
        # Cotangents are arbitrary matrices; projecting them keeps the inverse symmetric.
        a, b, c = right
        rest = symmetric_part(b), (c - c.T) / 2
        return jnp.stack(system.solve(pattern(symmetric_part(a)), rest, error))

    # One array, because JAX cannot transpose a right-hand side that is constant in parts.
    u, y, K = jax.lax.custom_linear_solve(apply, jnp.stack(right), invert, symmetric=True)
    return u, y, K
