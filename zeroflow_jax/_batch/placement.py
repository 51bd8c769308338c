"""Where a batch runs: where its input lives, or else on every local device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .._inputs import is_traced


class Placement(NamedTuple):
    """
    Attributes:
        device: one of the devices, or where tracing hides them, the default device.
        mesh: what the members are split over, or None for one device.
        chosen: whether the caller chose the place, so that the result must be left there.
    """

    device: Any
    mesh: Mesh | AbstractMesh | None
    chosen: bool

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def sharding(self, leading: Any = None) -> Any:
        if self.mesh is None:
            return jax.sharding.make_single_device_sharding(self.device)
        return NamedSharding(self.mesh, PartitionSpec(leading))

    def everywhere(self, tree: Any) -> Any:
        mesh = self.mesh
        whole = self.sharding() if mesh is None else NamedSharding(mesh, PartitionSpec())
        return jax.device_put(tree, whole)

    def home(self, x: np.ndarray, leading: Any) -> jax.Array:
        return jax.device_put(x, self.sharding(leading)) if self.chosen else jnp.asarray(x)


def _probe() -> jax.Array:
    """A new array shows the contexts: it is traced under jit, and lies on the scoped mesh."""
    return jax.lax.iota("int32", 1)


def is_staged() -> bool:
    return is_traced(_probe())


def _arrays(tree: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def _sharding(x: Any) -> Any:
    return jax.typeof(x).sharding if is_traced(x) else x.sharding


def leading_axes(mapped: Any) -> Any:
    """The mesh axes over which the caller has split the members, as far as that can be seen."""
    specs = (getattr(_sharding(x), "spec", ()) for x in _arrays(mapped))
    return next((axes for spec in specs for axes in spec[:1] if axes is not None), None)


def _local_devices() -> list[Any]:
    default = jax.default_device.value
    if isinstance(default, str):
        return jax.local_devices(backend=default)[:1]
    return jax.local_devices() if default is None else [default]


def place(inputs: Any) -> Placement:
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
