"""Map a function over the members of a batch: in chunks, on every device and core."""

import concurrent.futures
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._cores import one_blas_thread
from .._inputs import is_traced
from .._integrate.progress import close, show
from .blocks import in_blocks, length, pick
from .devices import on_devices, split_over
from .layout import Layout
from .placement import is_staged, leading_axes


class _Job(NamedTuple):
    """`kernel(members, shared, size)` handles the first `size` members on one device."""

    kernel: Callable
    shared: Any
    mesh: Any
    forward: bool


def _on_each_device(job: _Job, work: Callable, mapped: Any) -> Any:
    """`work(run, a device's part of mapped)`, where `run(members, size)` is the kernel."""
    arrays, static = eqx.partition((job.kernel, job.shared), eqx.is_array)

    def on_device(mapped: Any, arrays: Any) -> Any:
        kernel, shared = eqx.combine(arrays, static)
        return work(lambda members, size: kernel(members, shared, size), mapped)

    return on_devices(on_device, job.mesh, mapped, arrays, job.forward)


@eqx.filter_jit
def _run_chunk(job: _Job, members: Any, sizes: Array) -> Any:
    return _on_each_device(job, lambda run, mine: run(mine[0], mine[1][0]), (members, sizes))


@eqx.filter_jit
def _run_all(job: _Job, members: Any, share: int, leading: Any, progress: bool) -> Any:
    """One program for the whole batch. Each device works through its part in equal chunks."""
    count, devices = length(members), 1 if job.mesh is None else job.mesh.size
    each = math.ceil(count / devices)
    chunks = math.ceil(each / share)
    index = np.arange(chunks * math.ceil(each / chunks), dtype=np.int32).reshape(chunks, -1)

    def work(run: Callable, mine: tuple) -> Any:
        members, size = mine

        def chunk(index: Array) -> Any:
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
    chunks = max(math.ceil(each / share), min(layout.threads, each // (layout.lanes or 1)))
    ends = np.arange(chunks * devices + 1) * count // (chunks * devices)
    index = ends[:-1, None] + np.arange(share)
    wanted = index < ends[1:, None]
    index = np.where(wanted, index, ends[:-1, None])
    sizes = np.diff(ends).astype(np.int32)
    return index.reshape(chunks, -1), wanted.reshape(chunks, -1), sizes.reshape(chunks, -1)


def _map_traced(job: _Job, members: Any, layout: Layout, bar: tqdm) -> Any:
    """Under grad or vmap but not jit, where chunks of one shape still serve every count."""
    index, wanted, sizes = _deal(length(members), layout._replace(threads=1))
    leaves, structure = jax.tree.flatten(pick(jax.tree.map(jnp.asarray, members), index))
    results = []
    for size, *chunk in zip(sizes, *map(jnp.unstack, leaves), strict=True):
        results.append(_run_chunk(job, structure.unflatten(chunk), size))
        bar.update(size.sum())
    kept = np.flatnonzero(wanted)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[kept], *results)


def _map_now(job: _Job, members: Any, layout: Layout, bar: tqdm) -> Any:
    """Chunks of one shape, so one compile serves every count, and Ctrl-C works between them."""
    placement, leading = layout.placement, leading_axes(members)
    members, (arrays, static) = jax.device_get(members), eqx.partition(job, eqx.is_array)
    job = eqx.combine(placement.everywhere(arrays), static)
    index, wanted, sizes = _deal(length(members), layout)

    def chunk(number: int) -> Any:
        return jax.tree.map(lambda x: x[index[number]], members)

    def work(run: Callable, number: int) -> Any:
        result = run(job, chunk(number), sizes[number])
        result = jax.tree.map(lambda x: np.asarray(x)[wanted[number]], result)
        bar.update(sizes[number].sum())
        return result

    debugging = jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit  # pyright: ignore
    if debugging or min(layout.threads, len(index)) == 1:
        results = [work(_run_chunk, number) for number in range(len(index))]
    else:
        # JAX's contexts belong to a thread. So this thread traces and compiles, under all of them,
        # and the workers only run the finished program.
        nobody = (job, chunk(0), np.zeros_like(sizes[0]))
        np.asarray(jax.tree.leaves(_run_chunk(*nobody))[0])  # raises if a closure holds a tracer
        program = _run_chunk.lower(*nobody).compile()  # pyright: ignore

        def in_thread(number: int) -> Any:
            with jax.enable_x64(True):  # or the chunk would be read as float32
                return work(program, number)

        pool = concurrent.futures.ThreadPoolExecutor(layout.threads)
        try:
            results = list(pool.map(in_thread, range(len(index))))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: placement.home(np.concatenate(parts), leading), *results)


def map_chunks(
    kernel: Callable,
    arguments: tuple,
    per_member: tuple,
    layout: Layout,
    *,
    progress: bool = False,
    forward: bool = False,
) -> Any:
    """`map_members`, for a `kernel(members, shared, size)` that takes a device's share at once."""
    members, shared = eqx.partition(arguments, per_member)
    placement = layout.placement
    job = _Job(kernel, shared, placement.mesh, forward)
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
    per_member: tuple,
    layout: Layout,
    *,
    progress: bool = False,
    forward: bool = False,
) -> Any:
    """`function(*arguments)` for each member. `per_member` marks the leaves with a batch axis.

    `forward` says that the function may be differentiated in forward mode.
    """
    kernel = eqx.Partial(in_blocks, function, layout.lanes)
    return map_chunks(kernel, arguments, per_member, layout, progress=progress, forward=forward)
