"""The pattern of interest: the entries that may be nonzero."""

import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._foreign import adjacency, is_graph, note_labels, rows_of_labels
from .._inputs import as_array, as_count, check_finite, check_square, concrete, place, to_device
from .._types import AnyArray, MatrixLike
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


def _as_mask(mask: MatrixLike, name: str) -> AnyArray:
    """Every edge of a graph counts, whatever its weight."""

    def edges(x: MatrixLike) -> MatrixLike:
        return adjacency(x, name, weighted=False) if is_graph(x) else x

    mask = list(map(edges, mask)) if isinstance(mask, list | tuple) else edges(mask)
    mask = as_array(mask, name, complex_ok=True)
    check_square(mask.shape[1:] if mask.ndim == 3 else mask.shape, name)
    return mask


def _as_capacity(capacity: int | None, n: int) -> int | None:
    return None if capacity is None else min(as_count(capacity, "capacity", n), packed_size(n))


def _room_for(mask: np.ndarray, capacity: int | None) -> int:
    n = mask.shape[-1]
    most = np.count_nonzero(mask) if mask.ndim == 2 else mask.sum(axis=(1, 2)).max(initial=n)
    entries = (int(most) + n) // 2
    if capacity is not None and capacity < entries:
        raise ValueError(
            f"pattern has {entries} entries on or above the diagonal, more than "
            f"capacity={capacity}. Raise the capacity or leave it out."
        )
    return capacity or min(_capacity_for(entries, n), packed_size(n))


class _Unchecked(NamedTuple):
    mask: Array
    capacity: int


class Pattern(eqx.Module):
    """A symmetric set of entries that always includes the diagonal: the paper's Δ.

    Args:
        mask: a boolean (n, n) array, a matrix whose nonzeros count, or a NetworkX graph, whose
            rows follow `graph.nodes`. A stack (count, n, n) or a list of graphs gives one pattern
            for each member of a batch. The mask is data: a new one compiles nothing.
        capacity: room for this many entries on or above the diagonal, which fixes the size of the
            compiled linear system. None chooses it from the mask, or n(n+1)/2 if that is traced.

    Example:
        >>> zf.Pattern([[0, 5, 0], [5, 0, 0], [0, 0, 0]]).mask.astype(int).tolist()
        [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    """

    mask: Bool[Array, "*count n n"]
    capacity: int = eqx.field(static=True)

    def __init__(self, mask: "PatternLike | _Unchecked", *, capacity: int | None = None) -> None:
        if isinstance(mask, _Unchecked):
            self.mask, self.capacity = mask
            return
        given = mask
        if isinstance(mask, Pattern):
            mask, capacity = mask.mask, mask.capacity if capacity is None else capacity
        mask = _as_mask(mask, "pattern")
        n = mask.shape[-1]
        diagonal, capacity = np.eye(n, dtype=bool), _as_capacity(capacity, n)
        if (value := concrete(mask)) is None:
            self.mask = jnp.not_equal(mask, 0) | np.broadcast_to(diagonal, mask.shape)
            self.capacity = capacity or packed_size(n)
            return
        check_finite(value, "pattern")
        full = np.logical_or(value, diagonal)
        if (lone := full > full.mT).any():
            raise ValueError(
                f"pattern is not symmetric: it holds entry {place(np.argwhere(lone)[0])} but not "
                "its mirror image. Pass mask | mask.T, or an undirected graph."
            )
        self.capacity = _room_for(full, capacity)
        ready = mask.dtype == bool and (full == value).all()
        self.mask = mask if ready and isinstance(mask, jax.Array) else to_device(full)
        if is_graph(given):
            note_labels(self.mask, given)

    @classmethod
    def from_matrix(cls, X: MatrixLike, *, capacity: int | None = None) -> "Pattern":
        """The pattern of a matrix: its nonzeros, their mirror images, and the diagonal.

        Args:
            X: a square matrix, or a stack of them.
            capacity: as for `Pattern`.

        Returns:
            The pattern, or one for each matrix of the stack.

        Example:
            >>> zf.Pattern.from_matrix([[0, 5], [5, 0]]).mask.tolist()
            [[True, True], [True, True]]
        """
        X = as_array(X, "X", complex_ok=True)
        check_square(X.shape[1:] if X.ndim == 3 else X.shape, "X")
        if (value := concrete(X)) is None:
            return cls((X != 0) | (X != 0).mT, capacity=capacity)
        n, nonzero = X.shape[-1], value != 0
        mask = nonzero | nonzero.mT | np.eye(n, dtype=bool)
        return cls(_Unchecked(to_device(mask), _room_for(mask, _as_capacity(capacity, n))))

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.mask.shape[-1]

    def __call__(self, Y: Array) -> Array:
        """The paper's m: Y with zeros outside the pattern."""
        return jnp.where(self.mask, Y, 0.0)


# A `Pattern`, or anything whose nonzeros or edges make one.
PatternLike: TypeAlias = Pattern | MatrixLike


def with_capacity(pattern: Pattern, capacity: int) -> Pattern:
    """The same mask with other room, unchecked: see `fits`."""
    return pattern if capacity == pattern.capacity else Pattern(_Unchecked(pattern.mask, capacity))


def fits(pattern: Pattern) -> Bool[Array, ""]:
    return jnp.sum(pattern.mask) + pattern.n <= 2 * pattern.capacity


def check_node_order(pattern: Pattern, X: AnyArray, name: str) -> None:
    """Refuse a matrix, or a stack, that fits a graph by its labels but not in its nodes' order."""
    rows = rows_of_labels(pattern.mask)
    if rows is None or X.shape[-2:] != pattern.mask.shape or (value := concrete(X)) is None:
        return
    mask, nonzero = np.asarray(pattern.mask), value != 0
    if (nonzero > mask).any() and not (nonzero > mask[np.ix_(rows, rows)]).any():
        first = ", ".join(map(str, np.argsort(rows)[:6])) + ", …" * (len(rows) > 6)
        raise ValueError(
            f"{name} has nonzeros outside the pattern, whose rows follow the graph's node order "
            f"({first}), but it fits if row k is the node labelled k. For that, pass "
            "pattern=nx.to_numpy_array(graph, sorted(graph), weight=None); to keep the graph's "
            "order, leave out sorted(graph)."
        )


def check_holds(pattern: Pattern, X: AnyArray, name: str) -> None:
    """Refuse a pattern that is not one pattern of X's size, or leaves out a nonzero of X."""
    if pattern.mask.shape != X.shape:
        raise ValueError(
            f"pattern has shape {pattern.mask.shape} but {name} has shape {X.shape}; they must "
            "match."
        )
    mask, value = concrete(pattern.mask), concrete(X)
    if mask is None or value is None:
        return
    if ((value != 0) > mask).any():
        check_node_order(pattern, X, name)
        outside = np.where(mask, 0.0, np.abs(value))
        worst = np.unravel_index(outside.argmax(), outside.shape)
        raise ValueError(
            f"{name} has nonzeros outside the pattern, the largest being {name}{place(worst)} = "
            f"{value[worst]:.6g}. Widen the pattern, or set those entries to zero."
        )


def holds(pattern: Pattern, X: Array) -> Bool[Array, ""]:
    """For traced input: is the pattern well formed, and does it cover X's nonzeros?"""
    mask = pattern.mask
    return fits(pattern) & jnp.all((mask == mask.T) & (mask | (X == 0)))
