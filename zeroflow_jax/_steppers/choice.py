"""From the `solver=` that a user gives to the stepper that runs."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np

from .._flows.base import Flow, bind
from .._flows.field import Field
from .._flows.masked import MaskedField
from .._series.tape import NoSeries
from .base import Accuracy, Stepper
from .runge_kutta import RungeKutta
from .series import record_field
from .taylor import SeriesStepper, Taylor

Solver = diffrax.AbstractSolver | Taylor
DOPRI5 = diffrax.Dopri5()
TAYLOR = Taylor()


def check_solver(solver: Any) -> None:
    if solver is None or solver is DOPRI5 or isinstance(solver, Taylor):
        return
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"solver must be zf.Taylor() or a diffrax solver such as Dopri8(), but is {solver!r}."
        )
    is_ode = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if not (is_ode or isinstance(solver, diffrax.AbstractRungeKutta)):
        raise ValueError(
            f"{type(solver).__name__} is for stochastic or partitioned equations. Use an ODE "
            "solver such as Dopri5()."
        )


def _obstacle(field: Field, n: int) -> str | None:
    """The operation that keeps this field from having a series, if there is one."""
    X = jax.ShapeDtypeStruct((n, n), np.float64)
    try:
        eqx.filter_eval_shape(lambda field, X: record_field(field, X)[1], field, X)
    except NoSeries as error:
        return str(error)
    return None


def fastest_solver(flow: Flow, n: int) -> Solver:
    """Taylor if this flow of (n, n) matrices has a series, and otherwise Dopri5."""
    return DOPRI5 if _obstacle(bind(flow, np.zeros((n, n)), "X0"), n) else TAYLOR


def make_stepper(solver: Solver | None, field: Field, accuracy: Accuracy) -> Stepper:
    """`solver=None` takes Taylor wherever it applies."""
    if isinstance(solver, diffrax.AbstractSolver):
        return RungeKutta(accuracy, solver)
    if (obstacle := _obstacle(field, len(accuracy.eigenvalues))) is None:
        return SeriesStepper(accuracy, None if solver is None else solver.order)
    if solver is None:
        return RungeKutta(accuracy, DOPRI5)
    raise ValueError(
        f"Taylor needs the series of {'v' if isinstance(field, MaskedField) else 'generator'}(X), "
        f"which applies `{obstacle}` to X, and there is no rule for that. Use "
        "solver=diffrax.Dopri5(), which takes any function."
    )
