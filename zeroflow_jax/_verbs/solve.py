"""`solve`: convert, check, run."""

from typing import Any

from .._flows.base import Flow, bind
from .._inputs import as_symmetric
from .._integrate.core import integrate
from .._integrate.settings import DOPRI5, MAX_STEPS, RTOL, Adjoint, Solver, make_settings
from .._integrate.solution import Solution, raise_if_failed


def solve(
    flow: Flow,
    X0: Any,
    t1: Any = None,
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
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Follow X' = flow(X) from X(0) = X0 to time t1. Pure under jit, vmap and grad.

    Args:
        flow: a flow such as `ZeroFlow()`.
        X0: a real symmetric (n, n) matrix: NumPy, JAX, SciPy sparse or nested lists.
        t1: the end time. None runs until the matrix is diagonal or at rest.
        ts: sorted times at which to save states. Steps end on them, so each may add one.
        solver: any diffrax ODE solver.
        rtol, atol: the error allowed in a step. `atol=None` means `rtol` times the root mean
            square of X0's entries, so that units do not matter.
        tol: with `t1=None`, the d_off that counts as diagonal. None means 100 `rtol`.
        max_steps: the most steps to try, besides one for each of `ts`.
        adjoint: None for reverse mode, `diffrax.ForwardMode()` for forward mode, or
            `diffrax.DirectAdjoint()` for both.
        eigenvectors: also carry Q, with X = Q @ X0 @ Q.T.
        project: correct the returned states onto X0's spectrum, within the pattern.
        throw: raise `SolveError` if the run fails. If False, check `sol.ok`.
        progress: show a progress bar.

    Example:
        >>> sol = solve(zf.ZeroFlow(), [[0, 1], [1, 0]], 30.0)
        >>> sol.X.diagonal().round(6).tolist()
        [-1.0, 1.0]
    """
    X0 = as_symmetric(X0, "X0")
    field = bind(flow, X0, "X0")
    settings = make_settings(
        t1,
        ts=ts,
        solver=solver,
        rtol=rtol,
        atol=atol,
        tol=tol,
        max_steps=max_steps,
        adjoint=adjoint,
        eigenvectors=eigenvectors,
        project=project,
        progress=progress,
    )
    sol = integrate(field, X0, settings)
    return raise_if_failed(sol) if throw else sol
