"""Split a batch over devices.

diffrax's checkpointed loop cannot be differentiated while it is traced inside `shard_map`: its
counters' types name the mesh on the way back but not on the way out, and Equinox refuses that. So
each device's program, the reverse pass included, is traced outside and only replayed inside.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def _traced_for_one(function: Callable, devices: tuple, mapped: Any, shared: Any) -> tuple:
    """`function` as a closed program for one device's share, and the tracers it closed over."""
    share = jax.tree.map(lambda x: jnp.zeros_like(x[: len(x) // len(devices)]), mapped)
    return jax.closure_convert(function, share, shared)


def _replay(function: Callable, devices: tuple, mapped: Any, shared: Any) -> Any:
    program, hoisted = _traced_for_one(function, devices, mapped, shared)
    split, whole = PartitionSpec("members"), PartitionSpec()
    return jax.shard_map(
        lambda mapped, shared, hoisted: program(mapped, shared, *hoisted),
        mesh=Mesh(np.array(devices), ("members",)),
        in_specs=(split, whole, whole),
        out_specs=split,
        check_vma=False,
    )(mapped, shared, hoisted)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _reversible(function: Callable, devices: tuple, mapped: Any, shared: Any) -> Any:
    return _replay(function, devices, mapped, shared)


def _forward(function: Callable, devices: tuple, mapped: Any, shared: Any) -> tuple:
    return _replay(function, devices, mapped, shared), (mapped, shared)


def _backward(function: Callable, devices: tuple, inputs: tuple, cotangent: Any) -> tuple:
    def pull_back(mine: tuple, shared: Any) -> tuple:
        mapped, cotangent = mine

        def real_part(*inputs: Any) -> Any:
            return eqx.filter(function(*inputs), eqx.is_inexact_array)

        for_mapped, for_shared = eqx.filter_vjp(real_part, mapped, shared)[1](cotangent)
        return for_mapped, jax.tree.map(lambda x: x[None], for_shared)

    mapped, shared = inputs
    mine = (mapped, eqx.filter(cotangent, eqx.is_inexact_array))
    for_mapped, by_device = _replay(pull_back, devices, mine, shared)
    return for_mapped, jax.tree.map(lambda x: x.sum(axis=0), by_device)


_reversible.defvjp(_forward, _backward)


def on_devices(function: Callable, devices: tuple, mapped: Any, shared: Any, forward: bool) -> Any:
    """`function(mapped, shared)`, with the leading axis of `mapped` and of the result split.

    It is differentiable in reverse mode, or, with `forward`, in whatever mode `function` is.
    """
    if len(devices) == 1:
        return function(mapped, shared)
    if forward:
        return _replay(function, devices, mapped, shared)
    program, hoisted = _traced_for_one(function, devices, mapped, shared)

    def closed(mapped: Any, rest: tuple) -> Any:
        return program(mapped, rest[0], *rest[1])

    return _reversible(closed, devices, mapped, (shared, hoisted))
