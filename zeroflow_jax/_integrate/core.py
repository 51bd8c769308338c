"""The one jitted core that every run goes through. It never raises: faults become a status."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, norm, or_else, pack, unpack
from .._flows.base import Field
from .._steppers.stages import Scanned
from . import monitors, progress
from .adjoint import default_adjoint, step_limit
from .controller import Controller, State
from .settings import Settings, is_split
from .solution import Solution
from .status import FIRST_FAILURE, Status

_FOREVER = 1e300


def _velocity(_: Any, y: State, args: tuple[Field, Scalar]) -> State:
    field, unit = args
    x, Q = y
    dX, K = field(unpack(x))
    return unit * pack(dX), None if Q is None else unit * (K @ Q)


def _still(_: Any, y: State, args: Any) -> State:
    return jax.tree.map(jnp.zeros_like, y)


def _screen(settings: Settings) -> tuple[Array, Settings]:
    """Are traced settings valid? If not, replace them so that the run ends at once."""
    t1, ts = settings.t1, settings.ts
    valid = jnp.array(True)
    for tolerance in (settings.rtol, settings.atol, settings.tol):
        if tolerance is not None:
            valid &= jnp.isfinite(tolerance) & (tolerance > 0)
    if t1 is not None:
        valid &= jnp.isfinite(t1) & (t1 >= 0)
    if ts is not None:
        last = _FOREVER if t1 is None else t1 * (1 + 1e-14)
        valid &= (ts[0] >= 0) & jnp.all(jnp.diff(ts) >= 0) & (ts[-1] <= last)

    def numbers(s: Settings) -> list[Array]:
        return [x for x in (s.t1, s.ts, s.rtol, s.atol, s.tol) if x is not None]

    return valid, eqx.tree_at(numbers, settings, replace_fn=lambda x: jnp.where(valid, x, 0.5))


def _controller(
    field: Field, X0: Matrix, eigenvalues: Array, unit: Scalar, stops: Any, settings: Settings
) -> Controller:
    n = X0.shape[0]
    inputs = (X0, eqx.filter(field, eqx.is_inexact_array))
    X0, unit = jax.lax.stop_gradient((X0, unit))
    rtol, atol, tol = jax.lax.stop_gradient((settings.rtol, settings.atol, settings.tol))
    pace, stiffness = (unit * rate for rate in jax.lax.stop_gradient(field.rates(X0, eigenvalues)))
    size, reference = or_else(norm(X0), 1.0), monitors.off_reference(X0)
    if settings.t1 is None:
        # The stepper hovers near its tolerance, so that must lie well below the threshold.
        tol = jnp.minimum(100 * rtol, 1e-2) if tol is None else tol
        size = jnp.maximum(reference, 1e-5 * size) * jnp.minimum(1.0, tol / (100 * rtol))
    dormant = field.free(n) & ~np.eye(n, dtype=bool) & (jnp.abs(X0) <= 1e-6 * size / n)
    return Controller(
        rtol=rtol,
        atol=rtol * size / n if atol is None else atol,
        x0=pack(X0),
        pace=pace,
        stiffness=stiffness,
        stops=jax.lax.stop_gradient(stops),
        limit=jax.lax.stop_gradient(step_limit(0.25 / stiffness, inputs)),
        dormant=jnp.any(dormant),
        reference=reference,
        tol=tol,
        primes=isinstance(settings.solver, Scanned),
        progress=settings.progress,
    )


def _drift_limit(controller: Controller, X0: Matrix) -> Scalar:
    tolerance = controller.rtol + controller.atol * X0.shape[0] / or_else(norm(X0), 1.0)
    return jnp.clip(1000 * tolerance, 1e-11, 1e-3)


@eqx.filter_jit
def integrate(field: Field, X0: Matrix, settings: Settings) -> Solution:
    given = X0
    timely, settings = _screen(settings)
    valid, field, X0 = field.screen(jnp.where(timely, X0, np.nan))
    n, t1, ts = X0.shape[0], settings.t1, settings.ts
    eigenvalues = monitors.spectrum(X0)

    # Time runs in units of t1, which makes the derivative in t1 right even at t1 = 0.
    unit, end = (jnp.ones(()), _FOREVER) if t1 is None else (t1, 1.0)
    stops = None if ts is None else jnp.where(ts > end * unit, end, ts / or_else(unit, 1.0))
    controller = _controller(field, X0, eigenvalues, unit, stops, settings)
    # Q is scaled so that X's absolute tolerance is a relative one for it.
    Q_scale = controller.atol / controller.rtol * np.sqrt(n)
    y0 = (pack(X0), Q_scale * np.eye(n) if settings.eigenvectors else None)
    saves = [diffrax.SubSaveAt(t1=True)]
    if ts is not None:
        saves.append(diffrax.SubSaveAt(ts=stops, fn=lambda _, y, __: y[0]))
    term = diffrax.ODETerm(_velocity)
    run: Any = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(_still), term) if is_split(settings.solver) else term,
        settings.solver,
        t0=0.0,
        t1=end,
        dt0=None,
        y0=y0,
        args=(field, unit),
        saveat=diffrax.SaveAt(subs=saves, controller_state=True),
        stepsize_controller=controller,
        adjoint=settings.adjoint or default_adjoint(y0),
        max_steps=settings.max_steps + controller.primes + (0 if ts is None else len(ts)),
        throw=False,
    )
    if settings.progress:
        progress.close(run.stats["num_steps"])

    def state(x: Array) -> Matrix:
        return field.confine(unpack(x))  # implicit solvers leave rounding outside the pattern

    x, Q = run.ys[0]
    X, t = state(x[0]), run.ts[0][0] * unit
    Xs = None
    if ts is not None:
        reached = jnp.isfinite(run.ts[1])
        ts = jnp.where(reached, ts, t)
        Xs = jax.vmap(state)(jnp.where(reached[:, None], run.ys[1], x))

    code, drift = run.controller_state.code, monitors.d_ev(X, eigenvalues)
    unfinished = (code == int(Status.END_TIME)) & (run.ts[0][0] < end)
    for status, applies in (
        (Status.OUT_OF_STEPS, unfinished),
        (Status.DRIFTED, drift > _drift_limit(controller, X0)),
        (Status.NON_FINITE, ~jnp.isfinite(drift)),
        (Status.INVALID_INPUT, ~valid),
    ):
        code = jnp.where(applies, int(status), code)

    if settings.project:

        def restore(X: Matrix) -> Matrix:
            # The correction undoes an error, so it is no part of the derivative.
            fixed = jax.lax.stop_gradient(X)
            return field.restore(fixed, eigenvalues) + (X - fixed)

        X, Xs = restore(X), None if Xs is None else jax.lax.map(restore, Xs)
        drift = monitors.d_ev(X, eigenvalues)

    def unless_invalid(value: Any) -> Any:
        return None if value is None else jnp.where(valid, value, np.nan)

    return Solution(
        X=unless_invalid(X),
        t=jnp.where(valid, t, 0.0),
        d_ev=unless_invalid(drift),
        d_off=unless_invalid(monitors.d_off(X, X0)),
        ok=code < int(FIRST_FAILURE),
        code=code,
        num_steps=jnp.where(valid & (unit > 0), run.stats["num_steps"] - controller.primes, 0),
        num_rejected=run.stats["num_rejected_steps"],
        X0=given,
        t1=jnp.array(np.inf) if t1 is None else t1,
        ts=unless_invalid(ts),
        Xs=unless_invalid(Xs),
        Q=unless_invalid(None if Q is None else Q[0] / Q_scale),
    )
