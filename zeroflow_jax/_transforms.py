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


def only_where(flag: Array, function: Callable[..., Tree], arguments: tuple, other: Tree) -> Tree:
    """`function(*arguments)` if the flag is set, and otherwise `other`. It has no derivative.

    Under vmap a `cond` would run the function for every member. Here the few that need it are
    gathered first, so that the rest do not pay. The function must not close over traced values.
    """
    arrays, static = split(arguments)

    def run(arrays: list) -> Tree:
        return function(*join(arrays, static))

    @jax.custom_batching.custom_vmap
    def alone(flag: Array, arrays: list, other: Tree) -> Tree:
        return jax.lax.cond(flag, lambda: run(arrays), lambda: other)

    @alone.def_vmap
    def _(size: int, batched: list, flags: Array, arrays: list, other: Tree) -> tuple:
        def spread(x: Array, own: bool) -> Array:
            return x if own else jnp.broadcast_to(x, (size, *x.shape))

        def member(index: Array) -> Tree:
            return run(jax.tree.map(lambda x, own: x[index] if own else x, arrays, batched[1]))

        flags, other = spread(flags, batched[0]), jax.tree.map(spread, other, batched[2])
        results = jax.lax.platform_dependent(
            cpu=lambda: _in_turn(flags, member, other),
            default=lambda: _together(flags, member, other),
        )
        return results, jax.tree.map(lambda _: True, results)

    return alone(flag, arrays, other)


def _in_turn(flags: Array, member: Callable[[Array], Tree], results: Tree) -> Tree:
    def redo(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        index = jnp.argmax(state[0])
        return jax.tree.map(lambda x, new: x.at[index].set(new), state, (False, member(index)))

    return jax.lax.while_loop(lambda state: jnp.any(state[0]), redo, (flags, results))[1]


def _together(flags: Array, member: Callable[[Array], Tree], results: Tree) -> Tree:
    """An accelerator waits for the host at each turn of a loop, so it chooses once among widths."""
    size = len(flags)

    def redo(width: int) -> Tree:
        (index,) = jnp.nonzero(flags, size=width, fill_value=size)
        better = jax.vmap(member)(jnp.minimum(index, size - 1))
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), results, better)

    widths = [size // 16, size] if size >= 256 else [size]
    choice = sum(for_any_member(flags.sum() > width).astype(int) for width in (0, *widths[:-1]))
    branches = [lambda: results, *(functools.partial(redo, width) for width in widths)]
    with jax.named_scope("only_where"):
        return jax.lax.switch(choice, branches)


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
