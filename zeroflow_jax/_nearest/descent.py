"""From one start to a local minimum: Newton's method on an augmented Lagrangian.

With multipliers ρU for the spectrum and ρu for the floors, it minimises

    ½ ‖x − d‖² + ½ρ ‖λ(X + U) − μ‖² + ½ρ ‖x + u − allowed(x + u)‖².

The middle term is the squared distance to the matrices with spectrum μ. Single eigenvalues have
kinks where they meet, but this sum is smooth where μ repeats, and its other kinks are ridges, which
a descent leaves. At ρ = 1 and without floors the problem is convex, so a ρ that rises slowly from
there leads to a better minimum than a dash for the nearest feasible point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._algebra.lapack import cho_solve, cholesky, eigh
from .._algebra.matrices import Matrix, Scalar
from .problem import Entries, Problem, Spectrum, transposed
from .trust import Operator, Step, newton_step

_RADIUS = 0.3  # of the first trust region
_UNDECIDED = 30.0  # up to about this ρ, it is still open which minimum a descent will reach
_STIFFEST = 1e8
_PATIENCE = 50  # steps between two updates of the multipliers, at most


class Point(NamedTuple):
    """x, the eigenvectors Q of X + U, and how far X + U and x + u are from their sets."""

    x: Entries
    Q: Matrix
    misfit: Spectrum
    shortfall: Entries
    value: Scalar


def _evaluate(problem: Problem, x: Entries, U: Matrix, u: Entries, rho: Scalar) -> Point:
    eigenvalues, QT = eigh(problem.basis.matrix(x) + U)
    misfit, shortfall = eigenvalues - problem.mu, x + u - problem.allowed(x + u)
    penalty = misfit @ misfit + shortfall @ shortfall
    return Point(x, QT.T, misfit, shortfall, problem.objective(x) + rho / 2 * penalty)


def _curvatures(problem: Problem, misfit: Spectrum) -> Matrix:
    """The Hessian of ½ ‖λ − μ‖², which acts entry by entry in the eigenbasis."""
    moved = misfit[:, None] - misfit[None, :]
    gap = jnp.abs(problem.mu[:, None] - problem.mu[None, :] + moved)
    wanted = jnp.abs(problem.mu[:, None] - problem.mu[None, :])
    # On a ridge the curvature is −∞, and any large negative number leads off it.
    return jnp.where(problem.tied, 1.0, 1 - wanted / jnp.maximum(gap, 1e-6 * wanted))


def _stiff_part(problem: Problem, Q: Matrix, W: Matrix, scaling: Entries) -> Float[Array, "k m"]:
    """J, with JᵀJ the part of that Hessian that comes from the closest pairs of eigenvalues."""
    weights = problem.used * jnp.sqrt(jnp.minimum(jnp.abs(W[problem.a, problem.b]), 1.0))
    return weights[:, None] * problem.jacobian(Q) * scaling[None]


def _cholesky(J: Array, damping: Scalar) -> Array:
    """The factor of JJᵀ + damping."""
    return cholesky(J @ J.T + damping * np.eye(len(J)))


def _softener(J: Float[Array, "k m"], rho: Scalar) -> Operator:
    """The inverse of 1 + ρJᵀJ, through the smaller of two factors."""
    if len(J) > J.shape[1]:
        R = _cholesky(J.T, 1 / rho)
        return lambda v: cho_solve(R, v) / rho
    R = _cholesky(J, 1 / rho)
    return lambda v: v - cho_solve(R, J @ v) @ J


def _least_squares(J: Float[Array, "k m"], r: Float[Array, " k"], damping: Scalar) -> Entries:
    """The v that minimises ‖Jv − r‖² + damping ‖v‖², through the smaller of two factors."""
    if len(J) > J.shape[1]:
        return cho_solve(_cholesky(J.T, damping), r @ J)
    return cho_solve(_cholesky(J, damping), r) @ J


class Plan(NamedTuple):
    """ρ starts at `rho`. Give up if the objective cannot fall below `to_beat`."""

    rho: Scalar
    growth: Scalar
    to_beat: Scalar
    rtol: Scalar
    max_steps: Int[Array, ""]


class Descent(NamedTuple):
    """`trial` is `point` after `step`. At the end it is the result."""

    point: Point
    trial: Entries
    U: Matrix
    u: Entries
    rho: Scalar
    step: Step
    radius: Scalar
    age: Int[Array, ""]  # steps since the multipliers changed
    steps: Int[Array, ""]
    rejected: Int[Array, ""]
    converged: Bool[Array, ""]
    beaten: Bool[Array, ""]


def _judge(problem: Problem, state: Descent) -> Descent:
    """Move to the trial point if it is lower, or if the multipliers are new and none compares."""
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


def _propose(problem: Problem, state: Descent, plan: Plan) -> Descent:
    """Choose the next trial point. If the step all but ends this round, update the multipliers."""
    (x, Q, misfit, shortfall, value), rho, basis = state.point, state.rho, problem.basis
    R, W = (Q * misfit[None]) @ Q.T, _curvatures(problem, misfit)
    Qt = transposed(Q)
    diagonal = jnp.where(shortfall != 0, 1 + rho, 1.0)
    scaling = jnp.where(problem.free, jax.lax.rsqrt(diagonal), 0.0)
    soften = _softener(_stiff_part(problem, Q, W, scaling), rho)

    def change_of_R(v: Entries) -> Matrix:
        return Q @ (W * (Qt @ basis.matrix(v) @ Q)) @ Q.T

    step = newton_step(
        x - problem.d + rho * (basis.entries(R) + shortfall),
        lambda v: diagonal * v + rho * basis.entries(change_of_R(v)),
        lambda v: scaling * soften(scaling * v),
        # New multipliers call for a step back onto the constraints, which is safe at any length.
        lambda slope: jnp.maximum(state.radius, jnp.where(state.age == 0, 1.5 * slope, 0.0)),
    )
    square = jnp.sum((R - state.U) ** 2) + jnp.sum((shortfall - state.u) ** 2)
    settled = ~step.at_edge & (step.square <= rho * square)
    flat = step.slope < 1e-4 * rho * square
    update = settled | flat | (state.age >= _PATIENCE)
    p = jnp.where(update & ~settled, 0.0, step.p)
    U, u = R + change_of_R(p), jnp.where(shortfall != 0, shortfall + p, 0.0)
    next_rho = jnp.where(update, rho * jnp.where(rho < _UNDECIDED, plan.growth, 2.0), rho)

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
        converged=jnp.maximum(square, step.square / 100) <= (10 * plan.rtol) ** 2,
        beaten=settled & (bound > plan.to_beat),
    )


def descend(problem: Problem, x: Entries, plan: Plan) -> Descent:
    def unfinished(state: Descent) -> Array:
        within = (state.steps < plan.max_steps) & (state.rho < _STIFFEST)
        return within & ~state.converged & ~state.beaten

    n, zero, count, no = len(problem.mu), jnp.zeros(()), jnp.zeros((), int), jnp.array(False)
    U, u = jnp.zeros((n, n)), jnp.zeros_like(x)
    start = Descent(
        point=Point(x, U, jnp.zeros(n), u, zero),
        trial=x,
        U=U,
        u=u,
        rho=plan.rho,
        step=Step(u, zero, zero, zero, no),
        radius=zero + _RADIUS,
        age=count,
        steps=count,
        rejected=count,
        converged=no,
        beaten=no,
    )
    return jax.lax.while_loop(
        unfinished, lambda state: _propose(problem, _judge(problem, state), plan), start
    )


def polish(problem: Problem, x: Entries, steps: Array) -> tuple[Entries, Scalar, Array]:
    """Meet the constraints to rounding, by Gauss–Newton steps that ignore the objective.

    They also converge, linearly, to a solution at which no multipliers exist. Entries at their
    floor stay there. Returns the best x, its largest error in an eigenvalue, and the steps taken.
    """
    n = len(problem.mu)

    def unfinished(state: tuple) -> Array:
        _, _, error, failures, count = state
        patience = jnp.where(error < 1e-13, 1, 4)
        return (count == 0) | ((error > 1e-14) & (failures < patience) & (count < steps))

    def improve(state: tuple) -> tuple:
        x, best, least, failures, count = state
        eigenvalues, QT = eigh(problem.basis.matrix(x))
        misfit = eigenvalues - problem.mu
        error = jnp.max(jnp.abs(misfit))
        moving = problem.free & ((jnp.abs(x) > problem.floor) | (problem.floor == 0))
        J = _stiff_part(problem, QT.T, _curvatures(problem, misfit), moving)
        step = _least_squares(J, jnp.pad(misfit, (0, len(J) - n)), misfit @ misfit + 1e-14)
        best = jnp.where(error < least, x, best)
        failures += ~(error < 0.8 * least)
        return problem.allowed(x - step), best, jnp.fmin(error, least), failures, count + 1

    start: tuple = (x, x, np.inf, 0, 0)
    _, x, error, _, count = jax.lax.while_loop(unfinished, improve, start)
    return x, error, count
