"""Get to the diagonal without choosing a time, a scale or a D."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ._algebra.matrices import Matrix, symmetric_part
from ._analysis.explain import explain
from ._flows.base import Flow, bind
from ._flows.derived import DiagonalizingFlow
from ._flows.field import Field
from ._inputs import host_symmetric, is_valid_matrix
from ._integrate.core import integrate, lean_jit
from ._integrate.limit import on_the_diagonal
from ._integrate.options import Options, takes_options
from ._integrate.settings import Settings, make_settings
from ._results import monitors
from ._results.solution import Solution, SolveError, raise_if_failed
from ._results.status import Status

_TOL = 1e-8


def _integrate_centred(field: Field, X0: Matrix, settings: Settings) -> Solution:
    """Take out the mean eigenvalue, which would otherwise loosen the relative tolerance."""
    n, sound = X0.shape[0], is_valid_matrix(X0)
    safe = jnp.where(sound, symmetric_part(X0), 0.0)
    start = safe - jax.lax.stop_gradient(jnp.trace(safe)) / n * np.eye(n)
    if settings.atol is None:
        # This field is accurate relative to the off-diagonal entries, however small they are.
        reference = jax.lax.stop_gradient(monitors.off_reference(start))
        atol = jnp.minimum(settings.rtol, settings.tol / 20) * reference / n  # pyright: ignore
        settings = dataclasses.replace(settings, atol=atol)
    sol = integrate(field, jnp.where(sound, start, np.nan), settings)

    def shifted_back(X: Matrix) -> Matrix:
        return jnp.where(np.eye(n, dtype=bool), safe + (X - start), X)

    X = shifted_back(sol.X)
    return dataclasses.replace(
        sol,
        X=X,
        X0=X0,
        Xs=None if sol.Xs is None else jax.vmap(shifted_back)(sol.Xs),
        d_ev=monitors.d_ev(X, monitors.spectrum(safe)),
    )


@lean_jit
def _diagonalize(field: Field, X0: Matrix, settings: Settings) -> Solution:
    is_default = isinstance(field.flow, DiagonalizingFlow)
    sol = (_integrate_centred if is_default else integrate)(field, X0, settings)
    sol = dataclasses.replace(sol, ok=sol.code == int(Status.DIAGONAL))
    if not settings.project:
        return sol
    start = field.confine(jnp.where(sol.ok, X0, 0.0))
    X, Q = on_the_diagonal(start, sol.X, sol.Q, sol.ok)
    Xs = sol.Xs
    if Xs is not None:
        Xs = jnp.where((sol.ts == sol.t)[:, None, None], X[None], Xs)
    d_ev = jnp.where(sol.ok, monitors.d_ev(X, monitors.spectrum(start)), sol.d_ev)
    d_off = jnp.where(sol.ok, 0.0, sol.d_off)
    return dataclasses.replace(sol, X=X, Q=Q, Xs=Xs, d_ev=d_ev, d_off=d_off)


@takes_options(solver=None, rtol=1e-9, tol=_TOL, max_steps=10_000)
def diagonalize(
    X0: Any, *, flow: Flow | None = None, throw: bool = True, **options: Unpack[Options]
) -> Solution:
    """Flow to a diagonal matrix, keeping X0's eigenvalues and zeros all the way.

    It stops at d_off ≤ `tol` or at rest. `sol.ok` means that the diagonal was reached; rest
    elsewhere is reported by `sol.status` and is not raised. The default flow is a zero-preserving
    Wegner flow that is blind to X0's scale and shift; a `flow` of your own is run as it is. With
    `project`, a run that gets there returns its limit: exactly diagonal, and right to rounding.
    If eigenvalues are all you need, `eigh` is far faster.

    Example:
        >>> sol = diagonalize([[2, 1], [1, 2]])
        >>> sol.status, sol.X.diagonal().round(6).tolist()
        (<Status.DIAGONAL: 1>, [1.0, 3.0])
    """
    X0 = host_symmetric(X0, "X0")
    field = bind(DiagonalizingFlow() if flow is None else flow, X0, "X0")
    options["tol"] = _TOL if options.get("tol") is None else options.get("tol")
    sol = _diagonalize(field, X0, make_settings(None, **options))
    try:
        return raise_if_failed(sol) if throw else sol
    except SolveError as error:
        assert error.solution is not None
        raise SolveError(explain(error.solution, flow), error.solution) from None
