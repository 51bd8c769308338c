"""Solve many problems at once."""

from typing import Any

import jax

from .._algebra.matrices import Matrix
from .._batch.schedule import lay_out, map_members
from .._flows.base import Field, Flow, bind, changed
from .._inputs import as_stack, widen
from .._integrate.adjoint import allows_forward_mode
from .._integrate.core import integrate
from .._integrate.settings import DOPRI5, MAX_STEPS, RTOL, Adjoint, Settings, Solver, make_settings
from .._integrate.solution import Solution
from .._memory import require_memory


def solve_member(field: Field, X0: Matrix, settings: Settings) -> Solution:
    return integrate(field, widen(X0), settings)


def per_member(field: Field, X0s: Any, settings: Settings) -> tuple:
    """Which leaves of `solve_member`'s arguments have a batch axis."""
    t1 = settings.t1
    if t1 is not None and t1.shape not in ((), X0s.shape[:1]):
        raise ValueError(
            f"t1 has shape {t1.shape}. Give one time, or one for each of the {len(X0s)} members."
        )
    marks = jax.tree.map(lambda _: False, settings)
    marks = changed(marks, t1=None if t1 is None else t1.ndim == 1)
    return field.per_member(X0s.shape[-1]), True, marks


def solve_batch(
    flow: Flow,
    X0s: Any,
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
    schedule: str = "auto",
    chunk_size: int | None = None,
    progress: bool = False,
) -> Solution:
    """`solve` for each matrix of a stack (count, n, n), on all of this process's devices.

    Each member has its own pattern, steps and status. One that fails or is invalid is marked in
    `sol.status` and `sol.ok`, and never raises. The flow's D, pattern and weight, and t1, are
    shared unless they have a leading axis of length count. An (n, n) D is always shared.

    Args:
        schedule: "sequential" solves members one after another on each core, so none waits for
            the slowest. "vectorized" is a wide vmap. "auto" takes the first on a CPU and the
            second on an accelerator.
        chunk_size: the members in one compiled call. None chooses it from the free memory.

    Other options are as for `solve`.

    Example:
        >>> sols = solve_batch(zf.ZeroFlow(), [[[0, 1], [1, 0]], [[0, 1], [2, 0]]], 1.0)
        >>> sols.message
        '1 end time reached, 1 invalid input'
    """
    X0s = as_stack(X0s, "X0s")
    count, n, _ = X0s.shape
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
        members=True,
    )
    result_bytes = 8.0 * n * n * (3 + (0 if settings.ts is None else len(settings.ts)))
    require_memory(
        2 * count * result_bytes, f"The result for {count} members", "Solve them in parts."
    )
    field = bind(flow, X0s, "X0s")
    layout = lay_out(count, field.working_bytes(n) + result_bytes, schedule, chunk_size)
    arguments = (field, X0s, settings)
    marks, forward = per_member(*arguments), allows_forward_mode(adjoint)
    return map_members(solve_member, arguments, marks, layout, progress=progress, forward=forward)
