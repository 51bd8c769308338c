"""A run's input, screened and scaled for the time loop."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, norm, or_else, pack
from .._flows.field import Field
from .._results import monitors
from .._steppers.base import Accuracy, State
from .._steppers.choice import make_stepper
from .adjoint import step_limit
from .controller import Controller
from .settings import Settings
from .stopping import Stopping

_FOREVER = 1e300


class Problem(eqx.Module):
    """
    Attributes:
        given, valid: the start as it came, and whether the input can be run. If not, the other
            fields are harmless stand-ins.
        unit: the flow's time in one unit of the loop's. That is t1, which makes the derivative in
            t1 right even at t1 = 0.
        ts: the times to save, in the loop's units.
    """

    given: Matrix
    valid: Array
    field: Field
    X0: Matrix
    settings: Settings
    unit: Scalar
    ts: Array | None
    controller: Controller

    @property
    def end(self) -> float:
        return _FOREVER if self.settings.t1 is None else 1.0

    @property
    def accuracy(self) -> Accuracy:
        return self.controller.stepper.accuracy

    @property
    def Q_scale(self) -> Scalar:
        """Q is scaled so that X's absolute tolerance is a relative one for it."""
        return self.accuracy.atol / self.accuracy.rtol * np.sqrt(len(self.X0))

    def start(self) -> State:
        Q = self.Q_scale * np.eye(len(self.X0)) if self.settings.eigenvectors else None
        return pack(self.X0), Q


def _screen(settings: Settings) -> tuple[Array, Settings]:
    """Are traced settings valid? If not, replace them so that the run ends at once."""
    t1, ts, valid, replaced = settings.t1, settings.ts, jnp.array(True), {}
    # Each tolerance is judged alone, so that under vmap it stays one number for all members.
    tolerances = {"rtol": settings.rtol, "atol": settings.atol, "tol": settings.tol}
    for name, tolerance in tolerances.items():
        if tolerance is not None:
            positive = jnp.isfinite(tolerance) & (tolerance > 0)
            valid, replaced[name] = valid & positive, jnp.where(positive, tolerance, 0.5)
    if t1 is not None:
        valid &= jnp.isfinite(t1) & (t1 >= 0)
    if ts is not None:
        last = _FOREVER if t1 is None else t1 * (1 + 1e-14)
        valid &= (ts[0] >= 0) & jnp.all(jnp.diff(ts) >= 0) & (ts[-1] <= last)
    t1, ts = jax.tree.map(lambda x: jnp.where(valid, x, 0.5), (t1, ts))
    return valid, dataclasses.replace(settings, t1=t1, ts=ts, **replaced)


def _controller(field: Field, X0: Matrix, unit: Scalar, ts: Any, settings: Settings) -> Controller:
    n, (arrays, static) = len(X0), eqx.partition(field, eqx.is_inexact_array)
    inputs = (X0, arrays)
    X0, arrays, unit, ts = jax.lax.stop_gradient((X0, arrays, unit, ts))
    rtol, atol, tol = jax.lax.stop_gradient((settings.rtol, settings.atol, settings.tol))
    eigenvalues = monitors.spectrum(X0)
    bounds = eqx.combine(arrays, static).flow.rate_bounds(X0, eigenvalues)
    pace, stiffness = (jax.lax.stop_gradient(jnp.asarray(rate, float)) for rate in bounds)
    size, reference = or_else(norm(X0), 1.0), monitors.off_reference(X0)
    if settings.t1 is None:
        # The stepper hovers near its tolerance, so that must lie well below the threshold.
        tol = jnp.minimum(100 * rtol, 1e-2) if tol is None else tol
        size = jnp.maximum(reference, 1e-5 * size) * jnp.minimum(1.0, tol / (100 * rtol))
    atol = rtol * size / n if atol is None else atol
    accuracy = Accuracy(rtol, atol, stiffness, unit, eigenvalues, settings.t1 is None)
    stepper = make_stepper(settings.solver, field, accuracy)
    stopping = None
    if tol is not None:
        stopping = Stopping(tol, reference, rtol, atol, pace, stiffness, settings.locates)
    stops = None if stepper.interpolates else ts
    dormant = field.free(n) & ~np.eye(n, dtype=bool) & (jnp.abs(X0) <= 1e-6 * size / n)
    return Controller(  # pyright: ignore[reportCallIssue]  rtol and atol are properties
        stepper=stepper,
        x0=pack(X0),
        reference=reference,
        stopping=stopping,
        stops=stops,
        limit=jax.lax.stop_gradient(step_limit(stepper.span() / (unit * stiffness), inputs)),
        dormant=jnp.any(dormant),
        max_steps=settings.max_steps + stepper.primes + (0 if stops is None else len(stops)),
        progress=settings.progress,
    )


def prepare(field: Field, X0: Matrix, settings: Settings) -> Problem:
    timely, settings = _screen(settings)
    valid, field, start = field.screen(X0, timely)
    t1, ts = settings.t1, settings.ts
    unit, end = (jnp.ones(()), _FOREVER) if t1 is None else (t1, 1.0)
    ts = None if ts is None else jnp.where(ts > end * unit, end, ts / or_else(unit, 1.0))
    controller = _controller(field, start, unit, ts, settings)
    return Problem(X0, valid, field, start, settings, unit, ts, controller)
