"""From the end of the time loop to a `Solution`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, norm, or_else, unpack
from .._results import monitors
from .._results.solution import Solution
from .._results.status import FIRST_FAILURE, Status
from .._steppers.base import State
from .adjoint import no_derivative
from .limit import settled
from .loop import Run
from .problem import Problem
from .stopping import packed_norm, packed_off


def _at_threshold(problem: Problem, run: Run) -> tuple[Scalar, State]:
    """The time and state at which d_off meets its threshold: one Newton step from the last step.

    That step also carries their true derivatives. Any other stop comes at no particular time.
    """
    stopping, stepper = problem.controller.stopping, problem.controller.stepper
    if stopping is None:
        return run.t * problem.unit, run.y
    velocity = stepper.velocity_at(run.y, run.solver_state, (problem.field, problem.unit))
    reference, window = monitors.off_reference(problem.X0), stopping.window()
    off, falling = (packed_off(x) / reference for x in (run.y[0], velocity[0]))
    slope = jnp.vdot(off, falling)
    crossed = (run.memory.code == int(Status.DIAGONAL)) & (slope < 0)
    tol = stopping.tol if problem.settings.tol is None else problem.settings.tol
    level = tol * (1 - jnp.maximum(10 * window**2, 1e-13))  # the line's error stays below tol

    def delay(level: Scalar) -> Scalar:
        size = jnp.where(crossed, norm(off), 1.0)
        shift = jnp.log(jnp.where(crossed, level / size, 1.0)) * size**2
        return jnp.where(crossed, shift / jnp.where(crossed, slope, 1.0), 0.0)

    short = jnp.abs(delay(level)) * packed_norm(velocity[0]) <= jnp.sqrt(stopping.rtol) * reference
    near = (norm(off) >= tol * (1 - 2 * window)) & (norm(off + delay(level) * falling) <= tol)
    located = stopping.locates & short & near
    shift = delay(jnp.where(located, level, jax.lax.stop_gradient(norm(off))))
    y = jax.tree.map(lambda y, dy: y + shift * jnp.where(crossed, dy, 0.0), run.y, velocity)
    return run.t + jnp.where(crossed, shift, no_derivative(run.y[0]).sum()), y


@eqx.filter_custom_jvp
def _moving_at_once(states: Array, ts: Array, start: tuple) -> Array:
    """The saved states. At t1 = 0 the loop's times are all 0, and lose the derivative in `ts`."""
    return states


@_moving_at_once.def_jvp
def _moving_at_once_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (states, _, (field, X0, unit)), (change, in_ts, _) = primals, tangents
    change = jnp.zeros_like(states) if change is None else change
    if in_ts is None:
        return states, change
    return states, change + in_ts[:, None, None] * jnp.where(unit == 0, field(X0)[0], 0.0)[None]


def _status(problem: Problem, run: Run, drift: Scalar) -> Array:
    accuracy, code, X0 = problem.accuracy, run.memory.code, problem.X0
    tolerance = accuracy.rtol + accuracy.atol * len(X0) / or_else(norm(X0), 1.0)
    for status, applies in (
        (Status.OUT_OF_STEPS, (code == int(Status.END_TIME)) & (run.t < problem.end)),
        (Status.DRIFTED, drift > jnp.clip(1000 * tolerance, 1e-11, 1e-3)),
        (Status.NON_FINITE, ~jnp.isfinite(drift)),
        (Status.INVALID_INPUT, ~problem.valid),
    ):
        code = jnp.where(applies, int(status), code)
    return code


def conclude(problem: Problem, run: Run) -> Solution:
    field, settings, valid = problem.field, problem.settings, problem.valid
    eigenvalues = problem.accuracy.eigenvalues

    def state(x: Array) -> Matrix:
        return field.confine(unpack(x))  # implicit solvers leave rounding outside the pattern

    t, (x, Q) = _at_threshold(problem, run)
    X, Q, ts, Xs = state(x), None if Q is None else Q / problem.Q_scale, settings.ts, None
    if settings.t1 is None:
        X, Q = settled(problem.X0, X, Q, run.memory.code == int(Status.DIAGONAL))
    if ts is not None and run.reached is not None and run.saved is not None:
        reached = run.reached & (settings.t1 is not None or ts <= t)
        states = jax.vmap(state)(jnp.where(reached[:, None], run.saved, 0.0))
        states = _moving_at_once(states, ts, (field, problem.X0, problem.unit))
        ts, Xs = jnp.where(reached, ts, t), jnp.where(reached[:, None, None], states, X[None])
    drift = monitors.d_ev(X, eigenvalues)
    code = _status(problem, run, drift)

    if settings.project:

        def restore(X: Matrix) -> Matrix:
            # The correction undoes an error, so it is no part of the derivative.
            fixed = jax.lax.stop_gradient(X)
            return field.restore(fixed, eigenvalues) + (X - fixed)

        X, Xs = restore(X), None if Xs is None else jax.lax.map(restore, Xs)
        drift = monitors.d_ev(X, eigenvalues)

    def unless_invalid(value: Any) -> Any:
        return None if value is None else jnp.where(valid, value, np.nan)

    steps = (run.memory.steps - problem.controller.stepper.primes).astype(int)
    return Solution(
        X=unless_invalid(X),
        t=jnp.where(valid, t, 0.0),
        d_ev=unless_invalid(drift),
        d_off=unless_invalid(monitors.d_off(X if settings.project else state(x), problem.X0)),
        ok=code < int(FIRST_FAILURE),
        code=code,
        num_steps=jnp.where(valid & (problem.unit > 0), steps, 0),
        num_rejected=run.memory.rejected.astype(int),
        X0=problem.given,
        t1=jnp.array(np.inf) if settings.t1 is None else settings.t1,
        ts=unless_invalid(ts),
        Xs=unless_invalid(Xs),
        Q=unless_invalid(Q),
    )
