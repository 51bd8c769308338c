"""The options of a run, checked once for `solve` and everything built on it."""

import dataclasses
from typing import Any, Unpack

import diffrax
import jax
import numpy as np
from jaxtyping import Array

from .._inputs import as_array, as_count, check_finite, concrete, host_float64, host_scalar
from .._steppers.choice import DOPRI5, TAYLOR, Solver, check_solver
from .options import DEFAULTS, Options

SOLVERS = {
    "dopri5": DOPRI5,
    "dopri8": diffrax.Dopri8(),
    "tsit5": diffrax.Tsit5(),
    "kvaerno5": diffrax.Kvaerno5(),
    "taylor": TAYLOR,
}


_STATIC = {"static": True}


# Not an Equinox module, which would take a tenth of a millisecond to make.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """Arrays are data, and can change without compiling again. The rest is static.

    Without `locates`, a run that ends diagonal stops after the first step past the threshold.
    Version 1 sweep folders hold such runs.
    """

    t1: Array | None
    ts: Array | None
    rtol: Array
    atol: Array | None
    tol: Array | None
    solver: Solver | None
    adjoint: diffrax.AbstractAdjoint | None
    max_steps: int = dataclasses.field(metadata=_STATIC)
    eigenvectors: bool = dataclasses.field(metadata=_STATIC)
    project: bool = dataclasses.field(metadata=_STATIC)
    progress: bool = dataclasses.field(metadata=_STATIC)
    locates: bool = dataclasses.field(metadata=_STATIC)


def _as_end(t1: Any, members: bool) -> Array:
    """One time is checked now. Of many, a bad one marks its member."""
    if isinstance(t1, float):
        if t1 == np.inf:
            raise ValueError("t1 is infinite. To run until at rest, leave it out or pass None.")
    elif members and (t1 := as_array(t1, "t1")).ndim == 1:
        return host_float64(t1)
    return host_scalar(t1, "t1", members=members)


def _as_times(ts: Any, t1: Array | None) -> Array:
    ts = as_array(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"ts must be a non-empty list of times, but has shape {ts.shape}.")
    if (value := concrete(ts)) is not None:
        value = value.astype(np.float64)
        check_finite(value, "ts")
        if value[0] < 0 or np.any(np.diff(value) < 0):
            raise ValueError("ts must not be negative, and must be sorted upwards.")
        end = None if t1 is None or t1.ndim else concrete(t1)
        if end is not None and value[-1] > end * (1 + 1e-14):
            raise ValueError(f"ts ends at {value[-1]:g}, after t1 = {end:g}. Raise t1.")
    return host_float64(ts)


def as_tolerance(value: Any, name: str) -> Array:
    tolerance = host_scalar(value, name, positive=True)
    if (seen := concrete(tolerance)) is not None and not 1e-16 <= float(seen) < 1:
        raise ValueError(f"{name} must lie between 1e-16 and 1, but is {seen:g}.")
    return tolerance


def _check_adjoint(adjoint: Any) -> None:
    if adjoint is not None and (
        isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint)
        or not isinstance(adjoint, diffrax.AbstractAdjoint)
    ):
        raise ValueError(
            "adjoint must be diffrax's RecursiveCheckpointAdjoint(), ForwardMode() or "
            "DirectAdjoint(). These flows contract, so they cannot be solved backwards, and their "
            "equilibria are not isolated, so they cannot be differentiated implicitly."
        )


def make_settings(
    t1: Any, *, members: bool = False, locates: bool = True, **options: Unpack[Options]
) -> Settings:
    """With `members`, t1 may hold one time for each member of a batch."""
    given: dict[str, Any] = DEFAULTS | options
    ts, atol, tol = given["ts"], given["atol"], given["tol"]
    if t1 is not None:
        t1 = _as_end(t1, members)
        if tol is not None:
            raise ValueError("tol is for a run until at rest. Leave out either tol or t1.")
    check_solver(given["solver"])
    _check_adjoint(given["adjoint"])
    return Settings(
        t1=t1,
        ts=None if ts is None else _as_times(ts, t1),
        rtol=as_tolerance(given["rtol"], "rtol"),
        atol=None if atol is None else host_scalar(atol, "atol", positive=True),
        tol=None if tol is None else as_tolerance(tol, "tol"),
        solver=given["solver"],
        adjoint=given["adjoint"],
        max_steps=as_count(given["max_steps"], "max_steps"),
        eigenvectors=bool(given["eigenvectors"]),
        project=bool(given["project"]),
        progress=bool(given["progress"]),
        locates=locates,
    )
