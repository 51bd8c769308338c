"""Where a batch runs, and how it is split over several devices.

It runs where its input lives, or else on every local device.

diffrax's checkpointed loop cannot be differentiated while it is traced inside `shard_map`: its
counters' types name the mesh on the way back but not on the way out, and Equinox refuses that. So
each device's program, the reverse pass included, is traced outside and only replayed inside.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, Sharding

from .._inputs import is_traced
from .._types import PyTree

Device: TypeAlias = jax.Device  # pyright: ignore
AnyMesh = Mesh | AbstractMesh
Axes = str | tuple[str, ...] | None  # of a mesh


class Placement(NamedTuple):
    """
    Attributes:
        device: one of the devices, or where tracing hides them, the default device.
        mesh: what the members are split over, or None for one device.
        chosen: whether the caller chose the place, so that the result must be left there.
    """

    device: Device
    mesh: AnyMesh | None
    chosen: bool

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"

    def sharding(self, leading: Axes = None) -> Sharding:
        if self.mesh is None:
            return jax.sharding.make_single_device_sharding(self.device)
        return NamedSharding(self.mesh, PartitionSpec(leading))

    def everywhere(self, tree: PyTree) -> PyTree:
        mesh = self.mesh
        whole = self.sharding() if mesh is None else NamedSharding(mesh, PartitionSpec())
        return jax.device_put(tree, whole)

    def home(self, x: np.ndarray, leading: Axes) -> jax.Array:
        return jax.device_put(x, self.sharding(leading)) if self.chosen else jnp.asarray(x)


def _probe() -> jax.Array:
    """A new array shows the contexts: it is traced under jit, and lies on the scoped mesh."""
    return jax.lax.iota("int32", 1)


def is_staged() -> bool:
    return is_traced(_probe())


def _arrays(tree: PyTree) -> list:
    return [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def _sharding(x: jax.Array) -> Sharding:
    return jax.typeof(x).sharding if is_traced(x) else x.sharding


def leading_axes(mapped: PyTree) -> Axes:
    """The mesh axes over which the caller has split the members, as far as that can be seen."""
    specs = (getattr(_sharding(x), "spec", ()) for x in _arrays(mapped))
    return next((axes for spec in specs for axes in spec[:1] if axes is not None), None)


def _local_devices() -> list[Device]:
    default = jax.default_device.value
    if isinstance(default, str):
        return jax.local_devices(backend=default)[:1]
    return jax.local_devices() if default is None else [default]


def place(inputs: PyTree) -> Placement:
    arrays, devices = [_probe(), *_arrays(inputs)], _local_devices()
    values = [x.to_concrete_value() if is_traced(x) else x for x in arrays]
    if any(value is None for value in values):
        # A tracer's type names its mesh, but not a device that it is committed to. Naming devices
        # of our own could contradict that, so the program runs wherever JAX puts it.
        meshes = (jax.typeof(x).sharding.mesh for x in arrays)
        mesh = next((mesh for mesh in meshes if not mesh.empty), None)
        return Placement(devices[0], None if mesh is None or mesh.manual_axes else mesh, True)
    shardings = [x.sharding for x in _arrays(values) if x.committed]
    if shardings:
        widest = max(shardings, key=lambda sharding: sharding.num_devices)
        devices = sorted(widest.device_set, key=lambda device: device.id)
        if isinstance(widest, NamedSharding):
            return Placement(devices[0], widest.mesh, True)
    mesh = Mesh(np.array(devices), ("members",)) if len(devices) > 1 else None
    return Placement(devices[0], mesh, bool(shardings))


def split_over(mesh: AnyMesh | None, axes: Axes, tree: PyTree) -> PyTree:
    """`tree` with its leading axis split over `axes`, where the mesh makes that part of a type."""
    if mesh is None or not mesh.explicit_axes:
        return tree
    axes = (axes,) if isinstance(axes, str) else axes or ()
    explicit = tuple(axis for axis in axes if axis in mesh.explicit_axes)
    sharding = NamedSharding(mesh, PartitionSpec(explicit) if explicit else PartitionSpec())
    return jax.sharding.reshard(tree, sharding)


def _traced_for_one(function: Callable, mesh: AnyMesh, mapped: PyTree, shared: PyTree) -> tuple:
    """`function` as a closed program for one device's share, and the tracers it closed over."""
    share = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((len(x) // mesh.size, *x.shape[1:]), x.dtype), mapped
    )
    whole = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return jax.closure_convert(function, share, whole)


def _replay(function: Callable, mesh: AnyMesh, mapped: PyTree, shared: PyTree) -> PyTree:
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
def _reversible(function: Callable, mesh: AnyMesh, mapped: PyTree, shared: PyTree) -> PyTree:
    return _replay(function, mesh, mapped, shared)


def _forward(function: Callable, mesh: AnyMesh, mapped: PyTree, shared: PyTree) -> tuple:
    """A differentiated run takes steps of its own, and its status must be the one reported."""

    def real_part(*inputs: PyTree) -> tuple:
        result = function(*inputs)
        return eqx.filter(result, eqx.is_inexact_array), result

    def record(mapped: PyTree, shared: PyTree) -> tuple:
        _, pull_back, result = eqx.filter_vjp(real_part, mapped, shared, has_aux=True)
        return result, jax.tree.map(lambda x: jax.lax.expand_dims(x, [0]), pull_back)

    return _replay(record, mesh, mapped, shared)


def _backward(_: Callable, mesh: AnyMesh, pull_backs: PyTree, cotangent: PyTree) -> tuple:
    def pull(mine: tuple, _: None) -> tuple:
        pull_back, cotangent = mine
        for_mapped, for_shared = jax.tree.map(lambda x: x[0], pull_back)(cotangent)
        return for_mapped, jax.tree.map(lambda x: x[None], for_shared)

    mine = (pull_backs, eqx.filter(cotangent, eqx.is_inexact_array))
    for_mapped, by_device = _replay(pull, mesh, mine, None)
    return for_mapped, jax.tree.map(lambda x: x.sum(axis=0), by_device)


_reversible.defvjp(_forward, _backward)


def on_devices(
    function: Callable, mesh: AnyMesh | None, mapped: PyTree, shared: PyTree, forward: bool
) -> PyTree:
    """`function(mapped, shared)`, with the leading axis of `mapped` and of the result split.

    It is differentiable in reverse mode, or, with `forward`, in whatever mode `function` is.
    """
    if mesh is None:
        return function(mapped, shared)
    if forward:
        return _replay(function, mesh, mapped, shared)
    program, hoisted = _traced_for_one(function, mesh, mapped, shared)

    def closed(mapped: PyTree, rest: tuple) -> PyTree:
        return program(mapped, rest[0], *rest[1])

    mapped = split_over(mesh, mesh.axis_names, mapped)
    return _reversible(closed, mesh, mapped, split_over(mesh, None, (shared, hoisted)))
