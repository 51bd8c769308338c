"""From one start to a local minimum: Newton's method on an augmented Lagrangian.

With multipliers ρU for the spectrum and ρu for the bounds, it minimises over the subspace

    ½ ‖x − d‖² + ½ρ ‖λ(X + U) − μ‖² + ½ρ ‖x + u − clip(x + u)‖²,

where μ is the spectrum in the target that is nearest to λ(X + U). So the middle term is the squared
distance to the matrices with such a spectrum. Single eigenvalues have kinks where they meet, but
this sum is smooth where μ repeats, and its other kinks are ridges, which a descent leaves. At ρ = 1
and without min_edge the problem is convex, so a ρ that rises slowly from there leads to a better
minimum than a dash for the nearest feasible point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._algebra.lapack import cho_solve, cholesky, eigh
from .._algebra.matrices import Matrix, Scalar
from .._types import AnyArray
from .constraints import Coordinates, Rows
from .problem import ScaledProblem, Spectrum, Target, transposed
from .trust import Operator, Step, newton_step

_RADIUS = 0.3  # of the first trust region, and of every step of the polish
_UNDECIDED = 30.0  # up to about this ρ, it is still open which minimum a descent will reach
_STIFFEST = 1e8
_PATIENCE = 50  # steps between two updates of the multipliers, at most


class Point(NamedTuple):
    """x, the eigensystem of X + U, and how far x + u is beyond its bounds."""

    x: Coordinates
    Q: Matrix
    eigenvalues: Spectrum
    excess: Coordinates
    value: Scalar


def _evaluate(
    problem: ScaledProblem, x: Coordinates, U: Matrix, u: Coordinates, rho: Scalar
) -> Point:
    X = problem.basis.matrix(x) + U
    eigenvalues, QT = eigh(X if problem.shift is None else X + problem.shift)
    misfit = eigenvalues - problem.target.clip(eigenvalues)
    excess = x + u - problem.subspace.clip(x + u)
    penalty = misfit @ misfit + excess @ excess
    return Point(x, QT.T, eigenvalues, excess, problem.objective(x) + rho / 2 * penalty)


def _curvatures(target: Target, eigenvalues: Spectrum) -> Matrix:
    """The Hessian of ½ ‖λ − μ‖², which acts entry by entry in the eigenbasis."""
    mu = target.clip(eigenvalues)
    held = (mu == target.least) | (mu == target.most)
    gap, wanted = (jnp.abs(v[:, None] - v[None, :]) for v in (eigenvalues, mu))
    # On a ridge the curvature is −∞, and any large negative number leads off it.
    return jnp.where(wanted == 0, held[:, None], 1 - wanted / jnp.maximum(gap, 1e-6 * wanted))


def _stiff_part(problem: ScaledProblem, Q: Matrix, W: Matrix, scaling: Coordinates) -> Rows:
    """J, with JᵀJ the part of that Hessian that comes from the closest pairs of eigenvalues."""
    target = problem.target
    weights = target.used * jnp.sqrt(jnp.minimum(jnp.abs(W[target.a, target.b]), 1.0))
    return weights[:, None] * problem.jacobian(Q) * scaling[None]


def _cholesky(J: Array, damping: Scalar) -> Array:
    """The factor of JJᵀ + damping."""
    return cholesky(J @ J.T + damping * np.eye(len(J)))


def _preconditioner(J: Rows, rho: Scalar) -> Operator:
    """The inverse of 1 + ρJᵀJ, through the smaller of two factors."""
    if len(J) > J.shape[1]:
        R = _cholesky(J.T, 1 / rho)
        return lambda v: cho_solve(R, v) / rho
    R = _cholesky(J, 1 / rho)
    return lambda v: v - cho_solve(R, J @ v) @ J


def _least_squares(J: Rows, r: Float[Array, " k"], damping: Scalar) -> Coordinates:
    """The v that minimises ‖Jv − r‖² + damping ‖v‖², through the smaller of two factors."""
    if len(J) > J.shape[1]:
        return cho_solve(_cholesky(J.T, damping), r @ J)
    return cho_solve(_cholesky(J, damping), r) @ J


class Schedule(NamedTuple):
    """ρ starts at `rho`. Give up if the objective cannot fall below `to_beat`."""

    rho: Scalar
    growth: Scalar
    to_beat: Scalar
    rtol: AnyArray
    max_steps: Int[Array, ""]


class Descent(NamedTuple):
    """`trial` is `point` after `step`. At the end it is the result."""

    point: Point
    trial: Coordinates
    U: Matrix
    u: Coordinates
    rho: Scalar
    step: Step
    radius: Scalar
    age: Int[Array, ""]  # steps since the multipliers changed
    steps: Int[Array, ""]
    rejected: Int[Array, ""]
    converged: Bool[Array, ""]
    beaten: Bool[Array, ""]


def _accept_step(problem: ScaledProblem, state: Descent) -> Descent:
    """Move to the trial point if it is lower. After new multipliers no old value compares."""
    trial = _evaluate(problem, state.trial, state.U, state.u, state.rho)
    noise = 1e-14 * (len(problem.mu) + state.point.value)
    ratio = (state.point.value - trial.value + noise) / (state.step.decrease + noise)
    fresh, length = state.age == 0, jnp.sqrt(state.step.square)
    accept = fresh | (ratio > 0.01)
    grown = jnp.where(state.step.at_edge & (ratio > 0.7), 2 * length, state.radius)
    return state._replace(
        point=jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, state.point),
        radius=jnp.where(fresh, state.radius, jnp.where(ratio > 0.25, grown, length / 3)),
        steps=state.steps + 1,
        rejected=state.rejected + ~accept,
    )


def _propose_step(problem: ScaledProblem, state: Descent, schedule: Schedule) -> Descent:
    """Choose the next trial point. If the step all but ends this round, update the multipliers."""
    (x, Q, eigenvalues, excess, value), rho = state.point, state.rho
    basis, subspace, target = problem.basis, problem.subspace, problem.target
    misfit = eigenvalues - target.clip(eigenvalues)
    W, Qt = _curvatures(target, eigenvalues), transposed(Q)
    R = (Q * misfit[None]) @ Q.T
    diagonal = jnp.where(excess != 0, 1 + rho, 1.0)
    scaling = jnp.where(subspace.free, jax.lax.rsqrt(diagonal), 0.0)
    tangent, _ = subspace.scaled(scaling)
    precondition = _preconditioner(tangent(_stiff_part(problem, Q, W, scaling)), rho)

    def change_of_R(v: Coordinates) -> Matrix:
        return Q @ (W * (Qt @ basis.matrix(v) @ Q)) @ Q.T

    step = newton_step(
        subspace.tangent(x - problem.d + rho * (basis.coordinates(R) + excess)),
        lambda v: diagonal * v + rho * basis.coordinates(change_of_R(v)),
        lambda v: scaling * precondition(tangent(scaling * v)),
        # New multipliers call for a step back onto the constraints, which is safe at any length.
        lambda slope: jnp.maximum(state.radius, jnp.where(state.age == 0, 1.5 * slope, 0.0)),
    )
    square = jnp.sum((R - state.U) ** 2) + jnp.sum((excess - state.u) ** 2)
    settled = ~step.at_edge & (step.square <= rho * square)
    flat = step.slope < 1e-4 * rho * square
    update = settled | flat | (state.age >= _PATIENCE)
    p = jnp.where(update & ~settled, 0.0, subspace.tangent(step.p))
    U, u = R + change_of_R(p), jnp.where(excess != 0, excess + p, 0.0)
    growth = jnp.maximum(schedule.growth, 2.0 * (rho >= _UNDECIDED))
    next_rho = jnp.where(update, rho * growth, rho)

    # The least value of a round bounds, locally, what this start can reach.
    bound = value - step.decrease - rho / 2 * (jnp.sum(state.U**2) + state.u @ state.u)
    return state._replace(
        trial=x + p,
        U=jnp.where(update, (U + U.T) * (rho / next_rho / 2), state.U),
        u=jnp.where(update, u * (rho / next_rho), state.u),
        rho=next_rho,
        step=step,
        age=jnp.where(update, 0, state.age + 1),
        # This step is still to be taken, and shrinks both tenfold or more.
        converged=jnp.maximum(square, step.square / 100) <= (10 * schedule.rtol) ** 2,
        beaten=settled & (bound > schedule.to_beat),
    )


def descend(problem: ScaledProblem, x: Coordinates, schedule: Schedule) -> Descent:
    def unfinished(state: Descent) -> Array:
        within = (state.steps < schedule.max_steps) & (state.rho < _STIFFEST)
        return within & ~state.converged & ~state.beaten

    n, zero, count, no = len(problem.mu), jnp.zeros(()), jnp.zeros((), int), jnp.array(False)
    U, u = jnp.zeros((n, n)), jnp.zeros_like(x)
    start = Descent(
        point=Point(x, U, jnp.zeros(n), u, zero),
        trial=x,
        U=U,
        u=u,
        rho=schedule.rho,
        step=Step(u, zero, zero, zero, no),
        radius=zero + _RADIUS,
        age=count,
        steps=count,
        rejected=count,
        converged=no,
        beaten=no,
    )
    return jax.lax.while_loop(
        unfinished, lambda s: _propose_step(problem, _accept_step(problem, s), schedule), start
    )


def polish(
    problem: ScaledProblem, x: Coordinates, steps: Array
) -> tuple[Coordinates, Scalar, Array]:
    """Meet the constraints to rounding, by Gauss–Newton steps that ignore the objective.

    They also converge, linearly, to a solution at which no multipliers exist. Entries at a bound
    stay there. Returns the best x, its largest error, and the steps taken.
    """
    subspace, target = problem.subspace, problem.target

    def unfinished(state: tuple) -> Array:
        _, _, error, failures, count = state
        patience = jnp.where(error < 1e-13, 1, 4)
        return (count == 0) | ((error > 1e-14) & (failures < patience) & (count < steps))

    def improve(state: tuple) -> tuple:
        x, best, least, failures, count = state
        eigenvalues, QT = eigh(problem.basis.matrix(x))
        misfit, residual = eigenvalues - target.clip(eigenvalues), subspace.residual(x)
        error = jnp.max(jnp.abs(jnp.concatenate([misfit, 10 * residual])))
        moving = subspace.inside(x)
        tangent, remedy = subspace.scaled(moving)
        mu = eigenvalues - misfit
        # Only close eigenvalues must be kept from mixing. Other rows would bend a long step.
        W = _curvatures(target, eigenvalues) * (jnp.abs(mu[:, None] - mu[None]) < 1e-3)
        J, step = _stiff_part(problem, QT.T, W, moving), residual @ remedy
        damping = jnp.minimum(misfit @ misfit, 1e-6) + 1e-14
        step += tangent(_least_squares(tangent(J), target.on_diagonal(misfit) - J @ step, damping))
        share = _RADIUS / jnp.maximum(jnp.linalg.norm(step), _RADIUS)
        best = jnp.where(error < least, x, best)
        failures += ~(error < jnp.where(share < 1, 1.0, 0.8) * least)
        return subspace.clip(x - share * step), best, jnp.fmin(error, least), failures, count + 1

    start: tuple = (x, x, np.inf, 0, 0)
    _, x, error, _, count = jax.lax.while_loop(unfinished, improve, start)
    return x, error, count
