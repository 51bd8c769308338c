"""Get to the diagonal without choosing a time, a scale or a D."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.matrices import Matrix, symmetric_part
from .._analysis.explain import explain
from .._flows.base import Field, Flow, bind, changed
from .._flows.derived import DiagonalizingFlow
from .._inputs import as_symmetric, is_sound
from .._integrate import monitors
from .._integrate.core import integrate
from .._integrate.settings import DOPRI5, Adjoint, Settings, Solver, make_settings
from .._integrate.solution import Solution, SolveError, raise_if_failed
from .._integrate.status import Status

MAX_STEPS = 10_000


@eqx.filter_jit
def _integrate_centred(field: Field, X0: Matrix, settings: Settings) -> Solution:
    """Take out the mean eigenvalue, which would otherwise loosen the relative tolerance."""
    n, sound = X0.shape[0], is_sound(X0)
    safe = jnp.where(sound, symmetric_part(X0), 0.0)
    start = safe - jax.lax.stop_gradient(jnp.trace(safe)) / n * np.eye(n)
    if settings.atol is None:
        # This field is accurate relative to the off-diagonal entries, however small they are.
        reference = jax.lax.stop_gradient(monitors.off_reference(start))
        atol = jnp.minimum(settings.rtol, settings.tol / 20) * reference / n  # pyright: ignore
        settings = changed(settings, atol=atol)
    sol = integrate(field, jnp.where(sound, start, np.nan), settings)

    def shifted_back(X: Matrix) -> Matrix:
        return jnp.where(np.eye(n, dtype=bool), safe + (X - start), X)

    X = shifted_back(sol.X)
    return changed(
        sol,
        X=X,
        X0=X0,
        Xs=None if sol.Xs is None else jax.vmap(shifted_back)(sol.Xs),
        d_ev=monitors.d_ev(X, monitors.spectrum(safe)),
    )


def diagonalize(
    X0: Any,
    *,
    tol: Any = 1e-8,
    flow: Flow | None = None,
    ts: Any = None,
    solver: Solver = DOPRI5,
    rtol: Any = 1e-9,
    atol: Any = None,
    max_steps: int = MAX_STEPS,
    adjoint: Adjoint | None = None,
    eigenvectors: bool = False,
    project: bool = False,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Flow to a diagonal matrix, keeping X0's eigenvalues and zeros all the way.

    It stops at d_off ≤ `tol` or at rest. `sol.ok` means that the diagonal was reached; rest
    elsewhere is reported by `sol.status` and is not raised. The default flow is a zero-preserving
    Wegner flow that is blind to X0's scale and shift; a `flow` of your own is run as it is. Other
    options are as for `solve`. If eigenvalues are all you need, `eigh` is far faster.

    Example:
        >>> sol = diagonalize([[2, 1], [1, 2]])
        >>> sol.status, sol.X.diagonal().round(6).tolist()
        (<Status.DIAGONAL: 1>, [1.0, 3.0])
    """
    X0 = as_symmetric(X0, "X0")
    field = bind(DiagonalizingFlow() if flow is None else flow, X0, "X0")
    settings = make_settings(
        None,
        ts=ts,
        solver=solver,
        rtol=rtol,
        atol=atol,
        tol=1e-8 if tol is None else tol,
        max_steps=max_steps,
        adjoint=adjoint,
        eigenvectors=eigenvectors,
        project=project,
        progress=progress,
    )
    sol = (_integrate_centred if flow is None else integrate)(field, X0, settings)
    sol = changed(sol, ok=sol.code == int(Status.DIAGONAL))
    try:
        return raise_if_failed(sol) if throw else sol
    except SolveError as error:
        assert error.solution is not None
        raise SolveError(explain(error.solution, flow), error.solution) from None
