"""Random problems from an explicit JAX key. Every function works under jit and vmap.

With `count=`, member k depends only on the key and k, so a longer batch extends a shorter one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ._algebra.matrices import packed_size, unpack
from ._algebra.pattern import Pattern
from ._inputs import as_count, as_scalar, concrete, require_float64
from ._memory import require_memory

__all__ = ["banded", "matrix", "pattern", "tree"]


def _check(key: Any, n: int, count: int | None) -> None:
    require_float64()
    if not isinstance(key, jax.Array):
        raise ValueError(f"key must be a JAX key such as jax.random.key(0), but is {key!r}.")
    members = 1 if count is None else as_count(count, "count")
    require_memory(32.0 * members * as_count(n, "n") ** 2, f"Drawing {members} × {n} × {n} entries")


def _member_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))


def _draw(one: Callable[[PRNGKeyArray], Array], key: PRNGKeyArray, count: int | None) -> Pattern:
    return Pattern(one(key) if count is None else jax.vmap(one)(_member_keys(key, count)))


@functools.partial(jax.jit, static_argnums=1)
def _tree_mask(key: PRNGKeyArray, n: int) -> Bool[Array, "n n"]:
    """Aldous's construction of a uniform labelled tree: k joins min(U, k − 1), then shuffle."""
    parent_key, order_key = jax.random.split(key)
    child = jnp.arange(1, n)
    parent = jnp.minimum(jax.random.randint(parent_key, (n - 1,), 0, n), child - 1)
    label = jax.random.permutation(order_key, n)
    mask = jnp.zeros((n, n), dtype=bool).at[label[child], label[parent]].set(True)
    return mask | mask.T


@functools.partial(jax.jit, static_argnums=(1, 3))
def _random_mask(key: PRNGKeyArray, n: int, density: Array, connected: bool) -> Bool[Array, "n n"]:
    edge_key, tree_key = jax.random.split(key)
    draws = unpack(jax.random.uniform(edge_key, (packed_size(n),)))
    if not connected:
        return draws < density
    # The tree already takes the fraction 2/n of all pairs.
    return _tree_mask(tree_key, n) | (draws * (1 - 2 / n) < density - 2 / n)


def pattern(
    key: PRNGKeyArray, n: int, density: Any, *, connected: bool = False, count: int | None = None
) -> Pattern:
    """A pattern that holds each off-diagonal pair with probability `density`.

    For k neighbours a row on average, take density = k / (n − 1). With `connected`, it is a
    random tree plus independent edges, and has the same density unless that is below a tree's 2/n.
    """
    _check(key, n, count)
    density = as_scalar(density, "density")
    if (value := concrete(density)) is not None and value > 1:
        raise ValueError(f"density is a probability, so at most 1, but is {value:g}.")
    return _draw(lambda key: _random_mask(key, n, density, connected), key, count)


def tree(key: PRNGKeyArray, n: int, *, count: int | None = None) -> Pattern:
    """A tree on n vertices, uniform among all labelled trees."""
    _check(key, n, count)
    return _draw(lambda key: _tree_mask(key, n), key, count)


def banded(n: int, bandwidth: int) -> Pattern:
    """The entries with |i − j| ≤ bandwidth."""
    k = np.arange(as_count(n, "n"))
    return Pattern(np.abs(k[:, None] - k) <= as_count(bandwidth, "bandwidth", 0))


@jax.jit
def _entries(key: PRNGKeyArray, mask: Array) -> Array:
    # Folding keeps the entries independent of a pattern drawn from the same key.
    draws = jax.random.normal(jax.random.fold_in(key, 2**31), (packed_size(len(mask)),))
    return jnp.where(mask, unpack(draws), 0.0)


def matrix(
    key: PRNGKeyArray, pattern: Any, *, count: int | None = None
) -> Float[Array, "*count n n"]:
    """A symmetric matrix with standard normal entries on `pattern`, or a stack of them.

    Example:
        >>> key = jax.random.key(0)
        >>> matrix(key, pattern(key, 6, 0.4, count=100)).shape
        (100, 6, 6)
    """
    mask = Pattern(pattern).mask
    if mask.ndim == 3:
        if count not in (None, len(mask)):
            raise ValueError(f"count is {count}, but there are {len(mask)} patterns.")
        count = len(mask)
    _check(key, mask.shape[-1], count)
    if count is None:
        return _entries(key, mask)
    return jax.vmap(_entries, (0, 0 if mask.ndim == 3 else None))(_member_keys(key, count), mask)
