"""Choose a batch's schedule, and run it in chunks on every device and core."""

import concurrent.futures
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._cores import one_blas_thread
from .._inputs import is_traced
from .._integrate.derivatives import allows_forward_mode
from .._integrate.progress import close, show
from .._memory import require_memory
from .._results.solution import Solution
from .._types import PyTree
from . import kernel
from .devices import AnyMesh, Axes, is_staged, leading_axes, on_devices, place, split_over
from .lanes import in_lanes
from .layout import Layout, footprint, lay_out, result_bytes
from .members import from_shapes, in_blocks, length, pick, solve_member


class _Job(NamedTuple):
    """`method(members, shared, size)` handles the first `size` members on one device."""

    method: Callable
    shared: PyTree
    mesh: AnyMesh | None
    forward: bool


def _on_each_device(job: _Job, work: Callable, mapped: PyTree) -> PyTree:
    """`work(run, a device's part of mapped)`, where `run(members, size)` is the method."""
    arrays, static = eqx.partition((job.method, job.shared), eqx.is_array)

    def on_device(mapped: PyTree, arrays: PyTree) -> PyTree:
        method, shared = eqx.combine(arrays, static)
        return work(lambda members, size: method(members, shared, size), mapped)

    return on_devices(on_device, job.mesh, mapped, arrays, job.forward)


@eqx.filter_jit
def _run_chunk(job: _Job, members: PyTree, sizes: Array) -> PyTree:
    return _on_each_device(job, lambda run, mine: run(mine[0], mine[1][0]), (members, sizes))


# JAX 0.10 still has XLA's older code generator for CPUs, which compiles a long program of small
# operations sooner. Later releases refuse the option.
_OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else None
_run_chunk_sooner = eqx.filter_jit(inspect.unwrap(_run_chunk), compiler_options=_OLDER)  # pyright: ignore


@eqx.filter_jit
def _run_all(job: _Job, members: PyTree, share: int, leading: Axes, progress: bool) -> PyTree:
    """One program for the whole batch. Each device works through its part in equal chunks."""
    count, devices = length(members), 1 if job.mesh is None else job.mesh.size
    each = math.ceil(count / devices)
    chunks = math.ceil(each / share)
    index = np.arange(chunks * math.ceil(each / chunks), dtype=np.int32).reshape(chunks, -1)

    def work(run: Callable, mine: tuple) -> PyTree:
        members, size = mine

        def chunk(index: Array) -> PyTree:
            if progress:
                show(index[0].astype(float) / each)
            wanted = jnp.sum(index < size[0], dtype=np.int32)
            return run(pick(members, jnp.minimum(index, each - 1)), wanted)

        results = jax.lax.map(chunk, index)
        results = jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:each], results)
        if progress:
            close(jax.tree.leaves(results)[0])
        return results

    sizes = jnp.asarray(np.clip(count - each * np.arange(devices), 0, each), np.int32)
    if count == each * devices:
        return split_over(job.mesh, leading, _on_each_device(job, work, (members, sizes)))
    padded = pick(split_over(job.mesh, None, members), np.arange(each * devices) % count)
    results = split_over(job.mesh, None, _on_each_device(job, work, (padded, sizes)))
    return split_over(job.mesh, leading, jax.tree.map(lambda x: x[:count], results))


def _deal(count: int, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each chunk its members, which of those count, and how many do on each device.

    Even a few members are spread over all threads and devices.
    """
    devices, share = layout.placement.size, layout.share
    each = math.ceil(count / devices)
    rounds = math.ceil(each / (share * layout.threads))
    chunks = max(math.ceil(each / share), min(rounds * layout.threads, each // (layout.lanes or 1)))
    ends = np.arange(chunks * devices + 1) * count // (chunks * devices)
    index = ends[:-1, None] + np.arange(share)
    wanted = index < ends[1:, None]
    index = np.where(wanted, index, ends[:-1, None])
    sizes = np.diff(ends).astype(np.int32)
    return index.reshape(chunks, -1), wanted.reshape(chunks, -1), sizes.reshape(chunks, -1)


def _map_traced(job: _Job, members: PyTree, layout: Layout, bar: tqdm) -> PyTree:
    """Under grad or vmap but not jit, where chunks of one shape still serve every count."""
    index, wanted, sizes = _deal(length(members), layout._replace(threads=1))
    leaves, structure = jax.tree.flatten(pick(jax.tree.map(jnp.asarray, members), index))
    results = []
    for size, *chunk in zip(sizes, *map(jnp.unstack, leaves), strict=True):
        results.append(_run_chunk(job, structure.unflatten(chunk), size))
        bar.update(size.sum())
    kept = np.flatnonzero(wanted)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[kept], *results)


def _map_now(job: _Job, members: PyTree, layout: Layout, bar: tqdm) -> PyTree:
    """Chunks of one shape, so one compile serves every count, and Ctrl-C works between them."""
    placement, leading = layout.placement, leading_axes(members)
    members, (arrays, static) = jax.device_get(members), eqx.partition(job, eqx.is_array)
    job = eqx.combine(placement.everywhere(arrays), static)
    index, wanted, sizes = _deal(length(members), layout)

    def chunk(number: int) -> PyTree:
        return jax.tree.map(lambda x: x[index[number]], members)

    def work(run: Callable, number: int) -> PyTree:
        result = run(job, chunk(number), sizes[number])
        result = jax.tree.map(lambda x: np.asarray(x)[wanted[number]], result)
        bar.update(sizes[number].sum())
        return result

    jitted = _run_chunk_sooner if layout.compiles_soon else _run_chunk
    debugging = jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit  # pyright: ignore
    if debugging or min(layout.threads, len(index)) == 1:
        results = [work(jitted, number) for number in range(len(index))]
    else:
        # JAX's contexts belong to a thread. So this thread traces and compiles, under all of them,
        # and the workers only run the finished program.
        nobody = (job, chunk(0), np.zeros_like(sizes[0]))
        np.asarray(jax.tree.leaves(jitted(*nobody))[0])  # raises if a closure holds a tracer
        program = jitted.lower(*nobody).compile()  # pyright: ignore

        def in_thread(number: int) -> PyTree:
            with jax.enable_x64(True):  # or the chunk would be read as float32
                return work(program, number)

        pool = concurrent.futures.ThreadPoolExecutor(layout.threads)
        try:
            results = list(pool.map(in_thread, range(len(index))))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: placement.home(np.concatenate(parts), leading), *results)


def _map_chunks(
    method: Callable,
    arguments: tuple,
    in_axes: tuple,
    layout: Layout,
    *,
    progress: bool = False,
    forward: bool = False,
) -> PyTree:
    """`map_members`, for a `method(members, shared, size)` that takes a device's share at once."""
    members, shared = eqx.partition(arguments, in_axes)
    placement = layout.placement
    job = _Job(method, shared, placement.mesh, forward)
    if not is_staged():
        with tqdm(total=length(members), unit="member", disable=not progress, leave=False) as bar:
            if not any(map(is_traced, jax.tree.leaves(arguments))):
                try:
                    with one_blas_thread:
                        return _map_now(job, members, layout, bar)
                except jax.errors.TracerArrayConversionError:
                    pass  # a closure of the user's holds a tracer
            if placement.mesh is None or not placement.chosen:
                return _map_traced(job, members, layout, bar)
    return _run_all(job, members, layout.share, leading_axes(members), progress)


def map_members(
    function: Callable,
    arguments: tuple,
    in_axes: tuple,
    layout: Layout,
    *,
    progress: bool = False,
    forward: bool = False,
) -> PyTree:
    """`function(*arguments)` for each member. `in_axes` is true at the leaves with a batch axis.

    `forward` says that the function may be differentiated in forward mode.
    """
    method = eqx.Partial(in_blocks, function, layout.lanes)
    return _map_chunks(method, arguments, in_axes, layout, progress=progress, forward=forward)


def takes_kernel(arguments: tuple, in_axes: tuple, schedule: str, count: float) -> bool:
    """Is the kernel asked for, or will `count` such members repay the time to compile it?"""
    if schedule == "auto":
        if not (kernel.repays(arguments[0].space.n, count) and place(arguments).on_cpu):
            return False
    elif schedule != "kernel":
        return False
    lacking = from_shapes(kernel.obstacle, arguments, in_axes)
    if lacking and schedule == "kernel":
        raise ValueError(f'schedule="kernel" needs {lacking}. Use schedule="auto".')
    return not lacking


def solve_members(
    arguments: tuple,
    in_axes: tuple,
    schedule: str = "auto",
    chunk_size: int | None = None,
    *,
    progress: bool = False,
    total: float | None = None,
) -> tuple[Solution, Array | None]:
    """`solve_member` for each member, and in lanes the lane-steps that were spent on each.

    `total` is the number of members that this call and others like it will solve, if that is more.
    """
    equation, count, settings = arguments[0], len(arguments[1]), arguments[2]
    result = result_bytes(equation.space, settings)
    require_memory(2 * count * result, f"The result for {count} members", "Solve them in parts.")
    if in_kernel := takes_kernel(arguments, in_axes, schedule, total or count):
        schedule = "kernel"
    layout = lay_out(
        count,
        equation.working_bytes() + result,
        schedule,
        chunk_size,
        inputs=arguments,
        measure=lambda: footprint(arguments, in_axes),
    )
    how = {"progress": progress, "forward": allows_forward_mode(settings.adjoint)}
    if in_kernel:
        if chunk_size is None:
            layout = layout._replace(share=kernel.chunk_size(equation.space.n))
        layout = layout._replace(lanes=kernel.LANES, compiles_soon=True)
        return _map_chunks(kernel.in_kernel, arguments, in_axes, layout, **how), None
    if layout.lanes is None:
        return map_members(solve_member, arguments, in_axes, layout, **how), None
    method = eqx.Partial(in_lanes, layout.widths, layout.block)
    return _map_chunks(method, arguments, in_axes, layout, **how)
