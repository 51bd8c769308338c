"""Split a batch over a mesh of devices.

diffrax's checkpointed loop cannot be differentiated while it is traced inside `shard_map`: its
counters' types name the mesh on the way back but not on the way out, and Equinox refuses that. So
each device's program, the reverse pass included, is traced outside and only replayed inside.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def split_over(mesh: Any, axes: Any, tree: Any) -> Any:
    """`tree` with its leading axis split over `axes`, where the mesh makes that part of a type."""
    if mesh is None or not mesh.explicit_axes:
        return tree
    axes = [axes] if isinstance(axes, str) else axes or ()
    explicit = tuple(axis for axis in axes if axis in mesh.explicit_axes)
    sharding = NamedSharding(mesh, PartitionSpec(explicit) if explicit else PartitionSpec())
    return jax.sharding.reshard(tree, sharding)


def _traced_for_one(function: Callable, mesh: Any, mapped: Any, shared: Any) -> tuple:
    """`function` as a closed program for one device's share, and the tracers it closed over."""
    share = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((len(x) // mesh.size, *x.shape[1:]), x.dtype), mapped
    )
    whole = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return jax.closure_convert(function, share, whole)


def _replay(function: Callable, mesh: Any, mapped: Any, shared: Any) -> Any:
    program, hoisted = _traced_for_one(function, mesh, mapped, shared)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.shard_map(
        lambda mapped, rest: program(mapped, rest[0], *rest[1]),
        mesh=mesh,
        in_specs=(split, whole),
        out_specs=split,
        check_vma=False,
    )(split_over(mesh, mesh.axis_names, mapped), split_over(mesh, None, (shared, hoisted)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _reversible(function: Callable, mesh: Any, mapped: Any, shared: Any) -> Any:
    return _replay(function, mesh, mapped, shared)


def _forward(function: Callable, mesh: Any, mapped: Any, shared: Any) -> tuple:
    """A differentiated run takes steps of its own, and its status must be the one reported."""

    def real_part(*inputs: Any) -> tuple:
        result = function(*inputs)
        return eqx.filter(result, eqx.is_inexact_array), result

    def record(mapped: Any, shared: Any) -> tuple:
        _, pull_back, result = eqx.filter_vjp(real_part, mapped, shared, has_aux=True)
        return result, jax.tree.map(lambda x: jax.lax.expand_dims(x, [0]), pull_back)

    return _replay(record, mesh, mapped, shared)


def _backward(_: Callable, mesh: Any, pull_backs: Any, cotangent: Any) -> tuple:
    def pull(mine: tuple, _: None) -> tuple:
        pull_back, cotangent = mine
        for_mapped, for_shared = jax.tree.map(lambda x: x[0], pull_back)(cotangent)
        return for_mapped, jax.tree.map(lambda x: x[None], for_shared)

    mine = (pull_backs, eqx.filter(cotangent, eqx.is_inexact_array))
    for_mapped, by_device = _replay(pull, mesh, mine, None)
    return for_mapped, jax.tree.map(lambda x: x.sum(axis=0), by_device)


_reversible.defvjp(_forward, _backward)


def on_devices(function: Callable, mesh: Any, mapped: Any, shared: Any, forward: bool) -> Any:
    """`function(mapped, shared)`, with the leading axis of `mapped` and of the result split.

    It is differentiable in reverse mode, or, with `forward`, in whatever mode `function` is.
    """
    if mesh is None:
        return function(mapped, shared)
    if forward:
        return _replay(function, mesh, mapped, shared)
    program, hoisted = _traced_for_one(function, mesh, mapped, shared)

    def closed(mapped: Any, rest: tuple) -> Any:
        return program(mapped, rest[0], *rest[1])

    mapped = split_over(mesh, mesh.axis_names, mapped)
    return _reversible(closed, mesh, mapped, split_over(mesh, None, (shared, hoisted)))
