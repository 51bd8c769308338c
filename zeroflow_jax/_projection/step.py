"""The pseudo-inverse step, and the rule that differentiates it."""

import functools

import jax
import jax.numpy as jnp

from .._algebra.matrices import Matrix, Scalar, centred, tangent, tangent_adjoint
from .._algebra.pattern import Pattern
from .system import Route, Triple, linear_solve


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _step(route: Route, X: Matrix, pattern: Pattern, w: Scalar, a: Matrix) -> Triple:
    return route(X, pattern, w, False).solve_plainly(a, None)


@_step.defjvp
def _step_jvp(route: Route, primals: tuple, tangents: tuple) -> tuple[Triple, Triple]:
    X, pattern, w, a = primals
    dX, _, dw, da = tangents
    system = route(jax.lax.stop_gradient(X), pattern, jax.lax.stop_gradient(w), False)
    solve = functools.partial(linear_solve, system, system.into(X), pattern, w)
    zero, dX = jnp.zeros_like(X), system.into(dX)
    u, y, K = solve((a, zero, zero))
    du, dy, dK = solve((da + u / w * (dw / w), tangent(K, dX), tangent_adjoint(y, dX)))
    return (u, system.back(y), system.back(K)), (du, system.back(dy), system.back(dK))


def step(X: Matrix, w: Scalar, v: Matrix, route: Route, pattern: Pattern) -> Triple:
    """(u, y, K) for the field v at the symmetric matrix X."""
    return _step(route, centred(X), pattern, w, pattern(v))
