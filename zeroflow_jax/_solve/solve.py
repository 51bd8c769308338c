"""`solve`: convert, check, run."""

from typing import Any, Unpack

from .._flows.base import Flow, bind
from .._inputs import host_symmetric
from .._integrate.core import integrate
from .._integrate.options import Options, takes_options
from .._integrate.settings import make_settings
from .._results.solution import Solution, raise_if_failed


@takes_options()
def solve(
    flow: Flow, X0: Any, t1: Any = None, *, throw: bool = True, **options: Unpack[Options]
) -> Solution:
    """Follow X' = flow(X) from X(0) = X0 to time t1. Pure under jit, vmap and grad.

    Args:
        flow: a flow such as `ZeroFlow()`.
        X0: a real symmetric (n, n) matrix: NumPy, JAX, SciPy sparse or nested lists.
        t1: the end time. None runs until the matrix is diagonal or at rest.
        throw: raise `SolveError` if the run fails. If False, check `sol.ok`.

    Example:
        >>> sol = solve(zf.ZeroFlow(), [[0, 1], [1, 0]], 30.0)
        >>> sol.X.diagonal().round(6).tolist()
        [-1.0, 1.0]
    """
    X0 = host_symmetric(X0, "X0")
    sol = integrate(bind(flow, X0, "X0"), X0, make_settings(t1, **options))
    return raise_if_failed(sol) if throw else sol
