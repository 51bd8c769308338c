"""The derivative of a minimum, from the optimality conditions. Where it has none, it is NaN.

At a minimum, d − x = Jν on the entries that can move, where the columns of J are the gradients of
the entries of QᵀXQ that the spectrum prescribes: the diagonal, and a whole block for a repeated
eigenvalue. The change of x is a least-norm part that follows those entries, and a part in the null
space of Jᵀ on which the Lagrangian's Hessian balances the change of d.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from .._algebra.lapack import eigh, svd
from .._algebra.matrices import Matrix, Scalar, or_else, tangent
from .problem import Entries, Problem, Spectrum

_norm = jnp.linalg.norm
# Singular values, curvatures and multipliers below this count as zero. All are of order 1.
_ZERO = 1e-6


Inputs = tuple[Matrix, Spectrum, Scalar]  # D, the eigenvalues and min_edge


class Minimum(NamedTuple):
    """x, and how nearly it must be stationary: a negative `tolerance` if it is known not to be."""

    problem: Problem
    x: Entries
    tolerance: Scalar


def _unless(fault: Array, x: Array) -> Array:
    return x * jnp.where(fault, np.nan, 1.0)


def _checked(change: Array, misfit: Callable[[Array], Array], undefined: Any = False) -> Array:
    """`change`, or NaN if it has a misfit. Reverse mode gets NaN in the `undefined` entries."""
    return jax.lax.custom_linear_solve(
        lambda v: v,
        change,
        lambda _, v: _unless(_norm(misfit(v)) > _ZERO * _norm(v), v),
        lambda _, v: _unless(undefined, v),
    )


def _solve(operator: Callable[[Entries], Entries], b: Entries) -> Entries:
    v = jax.scipy.sparse.linalg.cg(operator, b, tol=1e-13, maxiter=10 * len(b))[0]
    solved = (_norm(operator(v) - b) <= 1e-8 * _norm(b)) & (_ZERO * _norm(v) <= _norm(b))
    return _unless(~solved, v)


def _change(
    problem: Problem, x: Entries, tolerance: Scalar, dD: Matrix, dmu: Spectrum, dedge: Scalar
) -> tuple[Entries, Bool[Array, ""]]:
    """The change of x, and whether x is regular enough for it to be the derivative."""
    basis, a, b, mu, n = problem.basis, problem.a, problem.b, problem.mu, len(dmu)
    Q = eigh(basis.matrix(x))[1].T
    at_floor = (problem.floor > 0) & (jnp.abs(x) <= problem.floor * (1 + 1e-9))
    moving, rows = problem.free & ~at_floor, problem.tied[a, b]
    J = problem.jacobian(Q).T * rows[None]
    U, sigma, Vt = svd(J * moving[:, None])
    independent = sigma > _ZERO
    U, Vt = U * independent[None], Vt * independent[:, None]
    inverse = 1 / jnp.where(independent, sigma, 1.0)

    def along(v: Entries) -> Entries:
        return moving * (v - U @ ((moving * v) @ U))

    def redundant(c: Array) -> Array:
        return rows * (c - (Vt @ c) @ Vt)

    def bend(nu: Array) -> Callable[[Entries], Entries]:
        """The change of Jν as the eigenvectors turn."""
        half = jnp.zeros((n, n)).at[a, b].set(nu * problem.pair_weights())
        turn = jnp.where(problem.tied, 0.0, 1 / or_else(mu[None, :] - mu[:, None], 1.0))
        return lambda v: basis.entries(
            Q @ tangent(turn * (Q.T @ basis.matrix(v) @ Q), half + half.T) @ Q.T
        )

    nu = (inverse * ((moving * (problem.d - x)) @ U)) @ Vt
    force, curvature = x - problem.d + J @ nu, bend(nu)

    def reduced(v: Entries) -> Entries:
        return v + along(curvature(along(v)))

    held = jnp.where(at_floor, jnp.sign(x) * np.sqrt(2) * dedge, ~problem.free * basis.entries(dD))
    dx = held / problem.scale
    wanted = _checked(jnp.pad(dmu / problem.scale, (0, len(a) - n)) - dx @ J, redundant)
    dx += moving * (U @ (inverse * (Vt @ wanted)))
    pull = along(basis.entries(dD) / problem.D_scale - dx - curvature(dx))
    dx += jax.lax.custom_linear_solve(reduced, pull, _solve, symmetric=True)

    # Constraints may repeat each other, as a fixed diagonal repeats the trace, if they go on doing
    # so nearby. If they only touch, the set has a corner. One generic direction tells.
    generic = jnp.asarray(np.random.RandomState(0).standard_normal(len(x) + len(a)))
    direction, spare = along(generic[: len(x)]), redundant(generic[len(x) :])
    corner = _norm(along(bend(spare)(direction))) + _norm(at_floor * (J @ spare))
    regular = (
        (jnp.sum(problem.tied) + n == 2 * jnp.sum(rows))  # there was room for every row
        & (_norm(moving * force) <= tolerance)
        & jnp.all(~at_floor | (force * jnp.sign(x) > _ZERO * problem.floor))
        & (corner <= _ZERO)
        & jnp.isfinite(_norm(_solve(reduced, direction)))  # the minimum is isolated
    )
    return dx, regular


@jax.custom_jvp
def _once(x: Entries, inputs: Inputs) -> Entries:
    """x, which depends on the inputs in a way that the derivative's own derivative would miss."""
    return x


@_once.defjvp
def _(_primals: Any, _tangents: Any) -> Any:
    raise ValueError("nearest has first derivatives only. Take differences of its gradient.")


@jax.custom_jvp
def with_derivative(X: Matrix, inputs: Inputs, minimum: Minimum) -> Matrix:
    """X, which is `minimum` in the caller's units, as a function of the `inputs`."""
    return X


def _jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    X, inputs, (problem, x, tolerance) = primals
    x = _once(x, inputs)
    dD, dmu, dedge = (jnp.zeros(t.shape) if type(t) is SymbolicZero else t for t in tangents[1])
    if type(tangents[1][1]) is not SymbolicZero:
        # Splitting a repeated eigenvalue is a kink. Reverse mode cannot tell if it is split.
        size = jnp.sum(problem.tied, axis=1)
        dmu = _checked(dmu, lambda v: v - problem.tied @ v / size, size > 1)
    dx, regular = _change(problem, x, tolerance, dD, dmu, dedge)
    return X, problem.basis.matrix(_unless(~regular, dx)) * problem.scale


with_derivative.defjvp(_jvp, symbolic_zeros=True)
