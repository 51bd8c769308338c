"""The pseudo-inverse step, and the one rule that differentiates it.

With l K = [K, X], l* y = [y, X] and A = l l*, the step solves the symmetric system

    u / w + m y = m a
    m u  −  l K = b
    K  −  l* y  = c

for u in the pattern, y symmetric and K skew. With (a, b, c) = (v, 0, 0) the solution is
u = w m (A + w m)⁺ A v, so X' = 2u = [2K, X], and the paper's multiplier is λ = 2y − v.
Derivatives solve the same system for other right-hand sides. K is an unknown of its own because
[y, X] cancels to nothing when w is small beside A, and derivatives need it accurately.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, centred, symmetric_part, tangent, tangent_adjoint
from .._algebra.pattern import Pattern

Triple = tuple[Matrix, Matrix, Matrix]
# (a, None) or (a, (b, c)) -> (u, y, K). a is in the pattern, b symmetric and c skew.
Solver = Callable[[Matrix, tuple[Matrix, Matrix] | None], Triple]
# Factors the system once, for a centred X.
Route = Callable[[Matrix, Pattern, Scalar], Solver]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _step(route: Route, X: Matrix, pattern: Pattern, w: Scalar, a: Matrix) -> Triple:
    return route(X, pattern, w)(a, None)


@_step.defjvp
def _step_jvp(route: Route, primals: tuple, tangents: tuple) -> tuple[Triple, Triple]:
    """Differentiate the equations, never the factorisation, which fails at a rank change."""
    X, pattern, w, a = primals
    dX, _, dw, da = tangents
    solver = route(jax.lax.stop_gradient(X), pattern, jax.lax.stop_gradient(w))

    def apply(unknowns: Array) -> Array:
        u, y, K = unknowns
        rows = pattern(u / w + y), pattern(u) - tangent(K, X), K - tangent_adjoint(y, X)
        return jnp.stack(rows)

    def invert(_: Callable, right: Array) -> Array:
        # Cotangents are arbitrary matrices; projecting them keeps the inverse symmetric.
        a, b, c = right
        return jnp.stack(solver(pattern(symmetric_part(a)), (symmetric_part(b), (c - c.T) / 2)))

    def solve(*right: Matrix) -> Triple:
        # One array, because JAX cannot transpose a right-hand side that is constant in parts.
        u, y, K = jax.lax.custom_linear_solve(apply, jnp.stack(right), invert, symmetric=True)
        return u, y, K

    zero = jnp.zeros_like(X)
    u, y, K = solve(a, zero, zero)
    return (u, y, K), solve(da + u / w * (dw / w), tangent(K, dX), tangent_adjoint(y, dX))


def step(route: Route, X: Matrix, pattern: Pattern, w: Scalar, v: Matrix) -> Triple:
    """(u, y, K) for the field v at the symmetric matrix X."""
    return _step(route, centred(X), pattern, w, pattern(v))
