"""The options of a run, checked once for `solve` and everything built on it."""

import typing
from typing import Any

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._inputs import as_array, as_count, as_scalar, check_finite, to_float64, visible
from .._steppers.stages import Scanned, can_scan

Solver = diffrax.AbstractSolver
Adjoint = diffrax.AbstractAdjoint
DOPRI5 = diffrax.Dopri5()
KVAERNO5 = diffrax.Kvaerno5()
SOLVERS = {
    "dopri5": DOPRI5,
    "dopri8": diffrax.Dopri8(),
    "tsit5": diffrax.Tsit5(),
    "kvaerno5": KVAERNO5,
}
RTOL = 1e-10
MAX_STEPS = 50_000


class Settings(eqx.Module):
    """Arrays are data, and can change without compiling again. The rest is static."""

    t1: Array | None
    ts: Array | None
    rtol: Array
    atol: Array | None
    tol: Array | None
    solver: Solver
    adjoint: Adjoint | None
    max_steps: int
    eigenvectors: bool
    project: bool
    progress: bool


def is_split(solver: Solver) -> bool:
    """Does the solver want an explicit and an implicit term?"""
    return typing.get_origin(solver.term_structure) is diffrax.MultiTerm


def _as_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must be a diffrax solver such as Dopri8(), but is {solver!r}.")
    is_ode = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if not (is_ode or isinstance(solver, diffrax.AbstractRungeKutta)):
        raise ValueError(
            f"{type(solver).__name__} is for stochastic or partitioned equations. Use an ODE "
            "solver such as Dopri5()."
        )
    if can_scan(solver):
        return Scanned(solver)
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return solver
    return diffrax.HalfSolver(solver)  # step doubling supplies the missing error estimate


def _as_times(ts: Any, t1: Array | None) -> Array:
    ts = as_array(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"ts must be a non-empty list of times, but has shape {ts.shape}.")
    if (value := visible(ts)) is not None:
        value = value.astype(np.float64)
        check_finite(value, "ts")
        if value[0] < 0 or np.any(np.diff(value) < 0):
            raise ValueError("ts must not be negative, and must be sorted upwards.")
        end = None if t1 is None else visible(t1)
        if end is not None and value[-1] > end.min() * (1 + 1e-14):
            raise ValueError(f"ts ends at {value[-1]:g}, after t1 = {end.min():g}. Raise t1.")
    return to_float64(ts)


def _as_tolerance(value: Any, name: str) -> Array:
    tolerance = as_scalar(value, name, positive=True)
    if (seen := visible(tolerance)) is not None and not 1e-16 <= seen < 1:
        raise ValueError(f"{name} must lie between 1e-16 and 1, but is {seen:g}.")
    return tolerance


def make_settings(
    t1: Any,
    *,
    ts: Any = None,
    solver: Solver = DOPRI5,
    rtol: Any = RTOL,
    atol: Any = None,
    tol: Any = None,
    max_steps: int = MAX_STEPS,
    adjoint: Adjoint | None = None,
    eigenvectors: bool = False,
    project: bool = False,
    progress: bool = False,
    members: bool = False,
) -> Settings:
    """With `members`, t1 may hold one time for each member of a batch."""
    if t1 is not None:
        if isinstance(t1, float) and t1 == np.inf:
            raise ValueError("t1 is infinite. To run until at rest, leave it out or pass None.")
        t1 = as_scalar(t1, "t1", members=members)
        if tol is not None:
            raise ValueError("tol is for a run until at rest. Leave out either tol or t1.")
    if isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint) or not (
        adjoint is None or isinstance(adjoint, Adjoint)
    ):
        raise ValueError(
            "adjoint must be diffrax's RecursiveCheckpointAdjoint(), ForwardMode() or "
            "DirectAdjoint(). These flows contract, so they cannot be solved backwards, and their "
            "equilibria are not isolated, so they cannot be differentiated implicitly."
        )
    return Settings(
        t1=t1,
        ts=None if ts is None else _as_times(ts, t1),
        rtol=_as_tolerance(rtol, "rtol"),
        atol=None if atol is None else as_scalar(atol, "atol", positive=True),
        tol=None if tol is None else _as_tolerance(tol, "tol"),
        solver=_as_solver(solver),
        adjoint=adjoint,
        max_steps=as_count(max_steps, "max_steps"),
        eigenvectors=bool(eigenvectors),
        project=bool(project),
        progress=bool(progress),
    )
