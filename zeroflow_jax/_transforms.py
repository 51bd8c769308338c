"""Small tools for working under jit, vmap and grad."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._cores import run_alone
from ._types import PyTree

Tree = TypeVar("Tree")


def replace(module: Tree, **fields: object) -> Tree:
    """A copy with other fields, unchecked. `eqx.tree_at` would cost more than a small solve."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def frozen(tree: Tree) -> Tree:
    """The tree without derivatives."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def select(flag: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)


@jax.custom_batching.custom_vmap
def for_any_member(flag: Array) -> Array:
    """One flag for a whole vmap, so that a `cond` on it runs one branch and not both."""
    return flag


@for_any_member.def_vmap
def _(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return for_any_member(jnp.any(flag)), False


def split(tree: PyTree) -> tuple[list, tuple]:
    """A tree's arrays, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
    arrays = [None if other else x for x, other in zip(leaves, others, strict=True)]
    return arrays, (others, structure)


def join(arrays: list, static: tuple) -> PyTree:
    """The inverse of `split`."""
    others, structure = static
    pairs = zip(arrays, others, strict=True)
    return structure.unflatten(array if other is None else other[1] for array, other in pairs)


class Program(Generic[Tree]):
    """`eqx.filter_jit` for positional arguments and a result of arrays, at a third of its cost."""

    def __init__(self, function: Callable[..., Tree]) -> None:
        def flat(arrays: list, static: tuple) -> Tree:
            return function(*join(arrays, static))

        self.name = flat.__name__ = function.__name__
        self.jitted = jax.jit(flat, static_argnums=1)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: PyTree) -> Tree:
        return run_alone(self.jitted, *split(arguments))
