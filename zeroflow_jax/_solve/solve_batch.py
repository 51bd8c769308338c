"""Solve many problems at once."""

import dataclasses
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batch.budget import footprint, result_bytes
from .._batch.lanes import in_lanes, solve_member
from .._batch.layout import lay_out
from .._batch.schedule import map_chunks, map_members
from .._flows.base import Flow, bind_batch
from .._inputs import as_array, as_stack, host_symmetric
from .._integrate.adjoint import allows_forward_mode
from .._integrate.options import Options, takes_options
from .._integrate.settings import Settings, make_settings
from .._memory import require_memory
from .._results.solution import Solution


def members_of(
    flow: Flow, X0s: Any, settings: Settings, stacked: bool = False
) -> tuple[tuple, tuple]:
    """The arguments of `solve_member` for a batch, and which of their leaves have a batch axis."""
    X0s, t1 = as_array(X0s, "X0s"), settings.t1
    X0s = host_symmetric(X0s, "X0s") if X0s.ndim == 2 else as_stack(X0s, "X0s")
    field, marked, count = bind_batch(flow, X0s, "X0s", stacked)
    if t1 is not None and t1.ndim:
        count = len(t1) if count is None else count
        if len(t1) != count:
            raise ValueError(
                f"t1 has shape {t1.shape}. Give one time, or one for each of the {count} members."
            )
    if not count:
        raise ValueError(
            f"X0s is one matrix of shape {X0s.shape}, and neither the flow nor t1 has an entry for "
            "each member. Give a stack of shape (count, n, n), or use solve."
        )
    X0s = (jnp if isinstance(X0s, jax.Array) else np).broadcast_to(X0s, (count, *X0s.shape[-2:]))
    marks = jax.tree.map(lambda _: False, settings)
    marks = dataclasses.replace(marks, t1=None if t1 is None else t1.ndim == 1)
    return (field, X0s, settings), (marked, True, marks)


def solve_counting(
    flow: Flow, X0s: Any, t1: Any, stacked: bool, schedule: str, chunk_size: Any, options: Any
) -> tuple[Solution, Array | None]:
    """The solutions, and in the vectorized schedule the lane-steps spent on each member."""
    progress = options.pop("progress", False)
    settings = make_settings(t1, members=True, **options)
    arguments, marks = members_of(flow, X0s, settings, stacked)
    field, (count, n, _) = arguments[0], arguments[1].shape
    result = result_bytes(n, settings)
    require_memory(2 * count * result, f"The result for {count} members", "Solve them in parts.")
    layout = lay_out(
        count,
        field.working_bytes(n) + result,
        schedule,
        chunk_size,
        inputs=arguments,
        measure=lambda: footprint(arguments, marks),
    )
    how = {"progress": progress, "forward": allows_forward_mode(settings.adjoint)}
    if layout.lanes is None:
        return map_members(solve_member, arguments, marks, layout, **how), None
    kernel = eqx.Partial(in_lanes, layout.lanes, layout.block)
    return map_chunks(kernel, arguments, marks, layout, **how)


@takes_options()
def solve_batch(
    flow: Flow,
    X0s: Any,
    t1: Any = None,
    *,
    schedule: str = "auto",
    chunk_size: int | None = None,
    **options: Unpack[Options],
) -> Solution:
    """`solve` for each matrix of a stack (count, n, n).

    It runs where its input lives, and otherwise on all of this process's devices.

    Each member has its own pattern, steps and status. One that fails or is invalid is marked in
    `sol.status` and `sol.ok`, and never raises. The flow's D, pattern and weight, and t1, are
    shared unless they have a leading axis of length count. An (n, n) D is always shared. X0s may
    be one matrix, which all members then share.

    Args:
        schedule: "sequential" solves members one after another on each core, so none waits for
            the slowest. "vectorized" is a wide vmap whose lanes are refilled as members finish.
            "auto" takes the first on a CPU and the second on an accelerator.
        chunk_size: the members in one compiled call, or if vectorized, the lanes. None chooses it
            from the device's memory.

    Example:
        >>> sols = solve_batch(zf.ZeroFlow(), [[[0, 1], [1, 0]], [[0, 1], [2, 0]]], 1.0)
        >>> sols.message
        '1 end time reached, 1 invalid input'
    """
    return solve_counting(flow, X0s, t1, False, schedule, chunk_size, options)[0]


def solve_stacked(
    flows: Flow,
    X0s: Any,
    t1: Any = None,
    *,
    schedule: str = "auto",
    chunk_size: int | None = None,
    **options: Any,
) -> Solution:
    """`solve_batch` for flows whose every array has a batch axis. It also takes `locates`."""
    return solve_counting(flows, X0s, t1, True, schedule, chunk_size, options)[0]
