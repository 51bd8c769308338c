"""The pattern of interest: the entries that may be nonzero."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._inputs import as_array, as_count, check_finite, check_square, place, visible
from .matrices import packed_size

# Up to this n every pattern has full capacity, so all of them share one compiled program.
SMALL = 12


def _capacity_for(entries: int, n: int) -> int:
    """Round up, in steps of at most a quarter, so that similar patterns share a program."""
    if n <= SMALL:
        return packed_size(n)
    least = 3 * n + math.ceil(3 * math.sqrt(2 * n))  # holds 99.9% of those with 4 neighbours a row
    if entries <= least:
        return least
    halves = math.ceil(2 * entries / n)
    grain = 2 ** (halves.bit_length() - 3)
    return math.ceil(math.ceil(halves / grain) * grain * n / 2)


def _graph_mask(graph: Any) -> np.ndarray:
    index = {node: k for k, node in enumerate(graph.nodes)}
    mask = np.zeros((len(index), len(index)), dtype=bool)
    for node, neighbours in graph.adj.items():
        mask[index[node], [index[other] for other in neighbours]] = True
    return mask


class _Unchecked(NamedTuple):
    mask: Array
    capacity: int


class Pattern(eqx.Module):
    """A symmetric set of entries that always includes the diagonal: the paper's Δ.

    `mask` is a boolean (n, n) array, a matrix whose nonzeros count, or a NetworkX graph (rows
    follow `graph.nodes`). A stack (count, n, n) gives one pattern for each member of a batch.

    The mask is data. `capacity` is static: room for that many entries on or above the diagonal,
    which fixes the size of the spectral route's linear system. It is chosen from the mask where
    that can be seen, and is n(n+1)/2 where it is traced.
    """

    mask: Bool[Array, "*count n n"]
    capacity: int = eqx.field(static=True)

    def __init__(self, mask: Any, *, capacity: int | None = None) -> None:
        if isinstance(mask, _Unchecked):
            self.mask, self.capacity = mask
            return
        if isinstance(mask, Pattern):
            capacity = mask.capacity if capacity is None else capacity
            mask = mask.mask
        elif hasattr(mask, "adj") and hasattr(mask, "nodes"):
            mask = _graph_mask(mask)
        mask = as_array(mask, "pattern")
        check_square(mask.shape[1:] if mask.ndim == 3 else mask.shape, "pattern")
        n = mask.shape[-1]
        diagonal = np.broadcast_to(np.eye(n, dtype=bool), mask.shape)
        if capacity is not None:
            capacity = min(as_count(capacity, "capacity", n), packed_size(n))
        if (value := visible(mask)) is None:
            self.mask = mask.astype(bool) | diagonal
            self.capacity = capacity or packed_size(n)
            return
        check_finite(value, "pattern")
        value = value.astype(bool) | diagonal
        if (lone := np.argwhere(value & ~value.mT)).size:
            raise ValueError(
                f"pattern is not symmetric: it holds entry {place(lone[0])} but not its mirror "
                "image. Pass mask | mask.T, or an undirected graph."
            )
        entries = (int(value.sum(axis=(-2, -1)).max(initial=n)) + n) // 2
        if capacity is not None and capacity < entries:
            raise ValueError(
                f"pattern has {entries} entries on or above the diagonal, more than "
                f"capacity={capacity}. Raise the capacity or leave it out."
            )
        with jax.ensure_compile_time_eval():
            self.mask = jnp.asarray(value)
        self.capacity = capacity or min(_capacity_for(entries, n), packed_size(n))

    @classmethod
    def from_matrix(cls, X: Any, *, capacity: int | None = None) -> "Pattern":
        """The nonzeros of X, and the diagonal."""
        X = as_array(X, "X")
        check_square(X.shape[1:] if X.ndim == 3 else X.shape, "X")
        value = visible(X)
        nonzero = X.astype(bool) if value is None else value != 0
        return cls(nonzero | nonzero.mT, capacity=capacity)

    @property
    def n(self) -> int:
        return self.mask.shape[-1]

    def __call__(self, Y: Array) -> Array:
        """The paper's m: Y with zeros outside the pattern."""
        return jnp.where(self.mask, Y, 0.0)


def with_capacity(pattern: Pattern, capacity: int) -> Pattern:
    """The same mask with other room, unchecked: see `fits`."""
    return pattern if capacity == pattern.capacity else Pattern(_Unchecked(pattern.mask, capacity))


def fits(pattern: Pattern) -> Bool[Array, ""]:
    return jnp.sum(pattern.mask) + pattern.n <= 2 * pattern.capacity


def check_holds(pattern: Pattern, X: Array, name: str) -> None:
    """Refuse a pattern that is not one pattern of X's size, or leaves out a nonzero of X."""
    if pattern.mask.shape != X.shape:
        raise ValueError(
            f"pattern has shape {pattern.mask.shape} but {name} has shape {X.shape}; they must "
            "match."
        )
    mask, value = visible(pattern.mask), visible(X)
    if mask is None or value is None:
        return
    outside = np.where(mask, 0.0, np.abs(value))
    if outside.any():
        worst = np.unravel_index(outside.argmax(), outside.shape)
        raise ValueError(
            f"{name} has nonzeros outside the pattern, the largest being {name}{place(worst)} = "
            f"{value[worst]:.6g}. Widen the pattern, or set those entries to zero."
        )


def holds(pattern: Pattern, X: Array) -> Bool[Array, ""]:
    """For traced input: is the pattern well formed, and does it cover X's nonzeros?"""
    mask = pattern.mask
    return fits(pattern) & jnp.all((mask == mask.T) & (mask | (X == 0)))
