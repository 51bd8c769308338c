"""The derivative of a minimum, from the optimality conditions. Where it has none, it is NaN.

At a minimum, d − x = Jν on the coordinates that can move. The columns of J are the gradients of the
equations, and of the entries of QᵀXQ that the spectrum prescribes: the diagonal, and a whole block
for a repeated eigenvalue. The change of x is a least-norm part that follows those, and a part in
the null space of Jᵀ on which the Lagrangian's Hessian balances the change of d.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from .._algebra.lapack import eigh, svd
from .._algebra.matrices import Matrix, Scalar, or_else, tangent
from .constraints import Constraints, Coordinates
from .problem import ScaledProblem, Target, neighbours, ties
from .trust import Operator

_norm = jnp.linalg.norm
# Singular values, curvatures and multipliers below this count as zero. All are of order 1.
_ZERO = 1e-6
_TOUCHING = 1e-9  # this near to a bound counts as on it


class Inputs(NamedTuple):
    """What a minimum has derivatives in, in the caller's units."""

    D: Matrix
    wanted: Array
    constraints: Constraints


class Minimum(NamedTuple):
    """x, and how nearly it must be stationary: a negative `tolerance` if it is known not to be."""

    problem: ScaledProblem
    indices: Array | None
    x: Coordinates
    tolerance: Scalar


def _nan_if(fault: Array | bool, x: Array) -> Array:
    return x * jnp.where(fault, np.nan, 1.0)


def _checked(change: Array, misfit: Callable[[Array], Array], undefined: Array | bool) -> Array:
    """`change`, or NaN if it has a misfit. Reverse mode gets NaN in the `undefined` entries."""
    return jax.lax.custom_linear_solve(
        lambda v: v,
        change,
        lambda _, v: _nan_if(_norm(misfit(v)) > _ZERO * _norm(v), v),
        lambda _, v: _nan_if(undefined, v),
    )


def _solve(operator: Operator, b: Coordinates) -> Coordinates:
    v = jax.scipy.sparse.linalg.cg(operator, b, tol=1e-13, maxiter=10 * len(b))[0]
    solved = (_norm(operator(v) - b) <= 1e-8 * _norm(b)) & (_ZERO * _norm(v) <= _norm(b))
    return _nan_if(~solved, v)


def _stay_together(target: Target, held: Target, N: Matrix) -> Bool[Array, ""]:
    """Whether each eigenvalue that is not given, but has met one that is, presses against it.

    The block of the multipliers N for one value has an eigenvalue for each of its copies. They are
    in the copies' order once the blocks are shifted apart.
    """
    shifts = jnp.argmax(held.tied() | np.eye(len(N), dtype=bool), axis=1)
    pressure = eigh(jnp.diag(shifts) + N / (3 * or_else(_norm(N), 1.0)))[0] - shifts
    from_above, from_below = held.most < target.most, held.least > target.least
    return jnp.all((~from_above | (pressure < -_ZERO)) & (~from_below | (pressure > _ZERO)))


def _change(minimum: Minimum, inputs: Inputs, change: Inputs) -> tuple[Coordinates, Array]:
    """The change of x, and whether x is regular enough for it to be the derivative."""
    problem, indices, x, tolerance = minimum
    basis, subspace, target, n = problem.basis, problem.subspace, problem.target, len(problem.mu)
    eigenvalues, QT = eigh(basis.matrix(x))
    if indices is not None:
        room = jnp.minimum(eigenvalues - target.least, target.most - eigenvalues)
        target = target.holding(eigenvalues, room < _TOUCHING)
    Q, mu, tied, a, b = QT.T, target.clip(eigenvalues), target.tied(), target.a, target.b
    at_floor = (subspace.floor > 0) & (jnp.abs(x) <= subspace.floor * (1 + _TOUCHING))
    at_lower, at_upper = x <= subspace.lower + _TOUCHING, x >= subspace.upper - _TOUCHING
    moving = ~(at_floor | at_lower | at_upper)
    at_bound = subspace.free & ~moving
    columns = jnp.concatenate([tied[a, b], jnp.ones(len(inputs.constraints.rows), bool)])
    J = jnp.concatenate([problem._replace(target=target).jacobian(Q), inputs.constraints.rows])
    J = J.T * columns[None]
    U, sigma, Vt = svd(J * moving[:, None])
    independent = sigma > _ZERO
    U, Vt = U * independent[None], Vt * independent[:, None]
    inverse = 1 / jnp.where(independent, sigma, 1.0)

    def along(v: Coordinates) -> Coordinates:
        return moving * (v - U @ ((moving * v) @ U))

    def redundant(c: Array) -> Array:
        return columns * (c - (Vt @ c) @ Vt)

    def in_eigenbasis(nu: Array) -> Matrix:
        half = jnp.zeros((n, n)).at[a, b].set(nu[: len(a)] * target.pair_weights())
        return half + half.T

    def curvature(nu: Array, v: Coordinates) -> Coordinates:
        """The change of Jν as the eigenvectors turn."""
        turn = jnp.where(tied, 0.0, 1 / or_else(mu[None, :] - mu[:, None], 1.0))
        K = turn * (Q.T @ basis.matrix(v) @ Q)
        return basis.coordinates(Q @ tangent(K, in_eigenbasis(nu)) @ Q.T)

    nu = (inverse * ((moving * (problem.d - x)) @ U)) @ Vt
    force = x - problem.d + J @ nu

    def reduced(v: Coordinates) -> Coordinates:
        return v + along(curvature(nu, along(v)))

    dlower, dupper, dfloor = (basis.coordinates(Y) for Y in change.constraints[:3])
    # Each held coordinate follows its bound, and a fixed one, which is at both, their mean.
    inward = jnp.where(at_floor, jnp.sign(x), 1.0 * at_lower - at_upper)
    follow = ((1 + inward) * dlower + (1 - inward) * dupper) / 2
    dx = ~moving * jnp.where(at_floor, inward * dfloor, follow) / problem.scale
    below, above = neighbours(change.wanted, indices, n, 0.0)
    dmu = target.on_diagonal(jnp.where(mu == problem.target.least, below, above))
    X = problem.scale * x + problem.centre * basis.coordinates(jnp.eye(n))
    dvalues = change.constraints.values - change.constraints.rows @ X
    wanted = columns * jnp.concatenate([dmu, dvalues]) / problem.scale - dx @ J
    dx += moving * (U @ (inverse * (Vt @ _checked(wanted, redundant, False))))
    dforce = basis.coordinates(change.D) / problem.D_scale - nu[len(a) :] @ change.constraints.rows
    dforce = along(dforce - dx - curvature(nu, dx))
    dx += jax.lax.custom_linear_solve(reduced, dforce, _solve, symmetric=True)

    # Constraints may repeat each other, as a fixed diagonal repeats the trace, if they go on doing
    # so nearby. If they only touch, the set has a corner. One generic direction tells.
    generic = jnp.asarray(np.random.RandomState(0).standard_normal(len(x) + len(columns)))
    direction, spare = along(generic[: len(x)]), redundant(generic[len(x) :])
    corner = _norm(along(curvature(spare, direction))) + _norm(at_bound * (J @ spare))
    regular = (
        (jnp.sum(tied) + jnp.trace(tied) == 2 * jnp.sum(tied[a, b]))  # every pair had room
        & (_norm(moving * force) <= tolerance)
        & jnp.all(~at_bound | (force * inward > _ZERO * jnp.where(at_floor, subspace.floor, 1.0)))
        & (corner <= _ZERO)
        & jnp.isfinite(_norm(_solve(reduced, direction)))  # the minimum is isolated
    )
    if indices is not None:
        regular &= _stay_together(problem.target, target, in_eigenbasis(nu))
    return dx, regular


@jax.custom_jvp
def _once(x: Coordinates, inputs: Inputs) -> Coordinates:
    """x, which depends on the inputs in a way that the derivative's own derivative would miss."""
    return x


@_once.defjvp
def _(_primals: tuple, _tangents: tuple) -> NoReturn:
    raise ValueError("nearest has first derivatives only. Take differences of its gradient.")


@jax.custom_jvp
def with_derivative(X: Matrix, inputs: Inputs, minimum: Minimum) -> Matrix:
    """X, which is `minimum` in the caller's units, as a function of the `inputs`."""
    return X


def _jvp(primals: tuple[Matrix, Inputs, Minimum], tangents: tuple) -> tuple[Matrix, Matrix]:
    X, inputs, minimum = primals
    minimum = minimum._replace(x=_once(minimum.x, inputs))
    change = jax.tree.map(
        lambda t: jnp.zeros(t.shape) if type(t) is SymbolicZero else t, tangents[1]
    )
    if type(tangents[1].wanted) is not SymbolicZero:
        # Splitting a repeated eigenvalue is a kink. Reverse mode cannot tell if it is split.
        tied = ties(inputs.wanted)
        size = jnp.sum(tied, axis=1)
        change = change._replace(
            wanted=_checked(change.wanted, lambda v: v - tied @ v / size, size > 1)
        )
    dx, regular = _change(minimum, inputs, change)
    return X, minimum.problem.basis.matrix(_nan_if(~regular, dx)) * minimum.problem.scale


with_derivative.defjvp(_jvp, symbolic_zeros=True)
