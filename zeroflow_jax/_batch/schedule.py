"""Map a function over the members of a batch: in chunks, on every local device and core."""

import concurrent.futures
import contextlib
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._inputs import as_count, is_traced
from .._integrate.progress import close, show
from .._memory import memory_size, require_memory
from .devices import on_devices

SCHEDULES = ("auto", "sequential", "vectorized")
# Members for each device in a chunk. Short sequences balance the load; wide vectors fill a GPU.
_SEQUENCE = 8
_WIDTH = 4096


class Layout(NamedTuple):
    devices: tuple[Any, ...]
    vectorized: bool
    chunk: int
    threads: int


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lay_out(count: int, member_bytes: float, schedule: str, chunk_size: int | None) -> Layout:
    if schedule not in SCHEDULES:
        raise ValueError(f"schedule must be one of {', '.join(SCHEDULES)}, but is {schedule!r}.")
    devices = tuple(jax.local_devices())
    on_cpu = devices[0].platform == "cpu"
    vectorized = not on_cpu if schedule == "auto" else schedule == "vectorized"
    # CPU devices share one memory, and one of them leaves cores idle unless threads feed it.
    room = max(memory_size() / 8 / member_bytes / (len(devices) if on_cpu else 1), 1)
    if chunk_size is not None:
        each = math.ceil(min(as_count(chunk_size, "chunk_size"), max(count, _WIDTH)) / len(devices))
    elif vectorized:
        each = int(min(math.ceil(count / len(devices)), room, _WIDTH))
    else:
        each = _SEQUENCE
    at_once = each if vectorized else 1
    require_memory(at_once * member_bytes, f"A chunk of {at_once}", "Lower chunk_size.")
    threads = min(math.ceil(cores() / len(devices)) + 1, room / at_once) if on_cpu else 1
    return Layout(devices, vectorized, each * len(devices), max(int(threads), 1))


@eqx.filter_jit
def _run_chunk(
    function: Callable, mapped: Any, shared: Any, devices: tuple, vectorized: bool, forward: bool
) -> Any:
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(mapped: Any, arrays: Any) -> Any:
        def member(mine: Any) -> Any:
            return function(*eqx.combine(mine, arrays, static))

        # Reverse mode solves each member again, rather than hold every member's checkpoints.
        if vectorized:
            return jax.checkpoint(jax.vmap(member))(mapped)  # pyright: ignore
        return jax.lax.map(jax.checkpoint(member), mapped)  # pyright: ignore

    return on_devices(on_device, devices, mapped, arrays, forward)


def _padded(x: Any, size: int, xp: Any) -> Any:
    """Fill up with invalid members, which end at once."""
    filler = np.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0
    return xp.concatenate([x, xp.full((size - len(x), *x.shape[1:]), filler, dtype=x.dtype)])


def _map_now(run: Callable, mapped: Any, count: int, layout: Layout, bar: tqdm) -> Any:
    """Chunks of one shape, so one compile serves every count, and Ctrl-C works between them."""
    mapped = jax.device_get(mapped)

    def work(start: int) -> Any:
        stop = min(start + layout.chunk, count)
        chunk = jax.tree.map(lambda x: _padded(x[start:stop], layout.chunk, np), mapped)
        result = jax.tree.map(lambda x: np.asarray(x)[: stop - start], run(chunk))
        bar.update(stop - start)
        return result

    first, *others = range(0, count, layout.chunk)
    results = [work(first)]  # alone, so that threads do not each compile it
    pool = concurrent.futures.ThreadPoolExecutor(layout.threads)
    try:
        results += pool.map(work, others)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)), *results)


def _map_traced(run: Callable, mapped: Any, count: int, layout: Layout, progress: bool) -> Any:
    chunks = math.ceil(count / layout.chunk)

    def work(numbered: tuple[Any, Any]) -> Any:
        number, chunk = numbered
        if progress:
            show(number / chunks)
        return run(chunk)

    def split(x: Any) -> Any:
        return _padded(x, chunks * layout.chunk, jnp).reshape(chunks, layout.chunk, *x.shape[1:])

    results = jax.lax.map(work, (jnp.arange(float(chunks)), jax.tree.map(split, mapped)))
    if progress:
        close(jax.tree.leaves(results)[0])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def map_members(
    function: Callable,
    arguments: tuple,
    per_member: tuple,
    layout: Layout,
    *,
    progress: bool = False,
    forward: bool = False,
) -> Any:
    """`function(*arguments)` for each member. `per_member` marks the leaves with a batch axis.

    `forward` says that the function may be differentiated in forward mode.
    """
    mapped, shared = eqx.partition(arguments, per_member)
    count = len(jax.tree.leaves(mapped)[0])

    def run(chunk: Any) -> Any:
        return _run_chunk(function, chunk, shared, layout.devices, layout.vectorized, forward)

    # Under jit even constants come back traced. A user's closure may also hold a tracer.
    if not any(map(is_traced, jax.tree.leaves((arguments, jax.lax.iota("int32", 1))))):
        with (
            contextlib.suppress(jax.errors.TracerArrayConversionError),
            tqdm(total=count, unit="member", disable=not progress, leave=False) as bar,
        ):
            return _map_now(run, mapped, count, layout, bar)
    return _map_traced(run, mapped, count, layout, progress)
