"""Recurrences for two series G and X that meet in a product, and their derivative.

Order k takes the sum P = Σ G_j X_{k−j} over j < k, and finds G_k and X_{k+1}. No row of a stack is
written twice, so the finished stacks hold all that the derivative needs. The forward pass can
therefore be a plain loop of any length, and keeps nothing for the reverse pass.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._algebra.matrices import Matrix, is_complex, take
from .._algebra.space import Space
from .._transforms import for_any_member, join, only_where, replace, split
from .._types import PyTree

# Up to this n an order is so cheap that the cost of a loop or a branch inside it shows.
_SMALL = 16
_TERMS = 4  # in one product, above that n
# An accelerator waits for the host at a branch, so it asks only here whether to go on.
_GATES = 10, 16
_UNCHECKED = "promise_in_bounds"


def put(stack: Array, k: Array, row: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stack, row, k, axis, allow_negative_indices=False)


def get(stack: Array, k: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(stack, k, axis, False, allow_negative_indices=False)


def window(stack: Array, k: Array, length: int) -> Array:
    """Rows k, k − 1, …, 0 and then zeros."""
    index = k - np.arange(length, dtype=np.int32)
    kept = (index >= 0).reshape(-1, *[1] * (stack.ndim - 1))
    return jnp.where(kept, take(stack, jnp.maximum(index, 0)), 0.0)


class Stacks(NamedTuple):
    G: Inexact[Array, "m p n"]  # one or more square blocks, one above the other
    X: Inexact[Array, "p+1 n n"]
    rates: Float[Array, "p N"]  # one packed matrix for each order
    memory: PyTree  # whatever else the recurrence keeps


class Row(NamedTuple):
    """What order k finds."""

    G: Sequence[Matrix]
    X: Matrix  # of order k + 1
    rate: Matrix
    memory: PyTree


class Given(NamedTuple):
    """What order k starts from."""

    P: Sequence[Matrix]  # for each block of G
    last_rate: Matrix  # anything at order 0
    memory: PyTree


class Recurrence(eqx.Module):
    """Order k forms a right-hand side, solves it, and makes the new row from the answer."""

    length: int = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    X0: Matrix

    @abc.abstractmethod
    def start(self) -> Stacks:
        """The stacks before order 0, from `blank`."""

    def blank(self, blocks: int, memory: PyTree, zero: Array | float = 0.0) -> Stacks:
        """X_0, and zeros everywhere else."""
        n, p, dtype = self.space.n, self.length, self.X0.dtype
        G, X = jnp.full((blocks * n, p, n), zero, dtype), jnp.full((p + 1, n, n), zero, dtype)
        return Stacks(G, X.at[0].set(self.X0), jnp.full((p, self.space.size), zero, float), memory)

    @abc.abstractmethod
    def right_side(self, k: Array, given: Given, rate: Matrix | None) -> tuple[PyTree, PyTree]:
        """The right-hand side, which must be affine in P, and anything else that `row` needs.

        The derivative calls this with the finished memory and order k's own `rate`. It must then
        be the residual of order k's equations, since its change is the right-hand side for the
        unknowns' change. That of X_0 is all in P's by then, so `X0` is held fixed.
        """

    @abc.abstractmethod
    def row(self, k: Array, answer: PyTree, extra: PyTree) -> Row:
        """It must be linear in the answer and the extra."""

    def solve(self, k: Array, right: PyTree) -> PyTree:
        return right

    def solve_linearly(self, k: Array, right: PyTree) -> PyTree:
        """`solve`, in a form that can be transposed and differentiated."""
        return right

    def doubt(self) -> Array | None:
        """The flag on which `solve` branches, if it does."""
        return None

    def settled(self, doubtful: bool) -> Self:
        """The same recurrence without that branch."""
        return self

    def rate(self, rates: Array, k: Array) -> Matrix:
        return self.space.unpack(get(rates, jnp.maximum(k, 0)))

    def advance(self, k: Array, given: Given) -> Row:
        right, extra = self.right_side(k, given, None)
        return self.row(k, self.solve(k, right), extra)


@eqx.filter_custom_jvp
def recur(recurrence: Recurrence, order: Array) -> Stacks:
    """The stacks after orders 0 to `order` − 1. Later rows may be filled in, or be zero."""
    if len(recurrence.X0) > _SMALL:
        return _looped(recurrence, order)
    arrays, static = split((recurrence, order))
    run = jax.custom_batching.custom_vmap(lambda arrays: _looped(*join(arrays, static)))

    @run.def_vmap
    def _(_size: int, batched: list, arrays: list) -> tuple[Stacks, Stacks]:
        def mapped(form: Callable[[Recurrence, Array], Stacks]) -> Stacks:
            axes = jax.tree.map(lambda own: 0 if own else None, batched)
            return jax.vmap(lambda arrays: form(*join(arrays, static)), axes)(arrays)

        stacks = jax.lax.platform_dependent(
            cpu=lambda: mapped(_looped), default=lambda: mapped(_written_out)
        )
        return stacks, jax.tree.map(lambda _: True, stacks)

    return run(arrays)


def _blocks(P: Array) -> list[Matrix]:
    return jnp.split(P, len(P) // P.shape[1])


def _zero_row(stacks: Stacks) -> Row:
    zero, memory = jax.tree.map(jnp.zeros_like, (stacks.X[0], stacks.memory))
    blocks = [zero] * (len(stacks.G) // len(zero))
    return Row(blocks, zero, zero, memory)


def _stacks(recurrence: Recurrence, X0: Matrix, rows: Row, memory: PyTree) -> Stacks:
    """From all the rows, stacked along a first axis."""
    G, X = jnp.concatenate(rows.G, 1).swapaxes(0, 1), jnp.concatenate([X0[None], rows.X])
    return Stacks(G, X, jax.vmap(recurrence.space.pack)(rows.rate), memory)


def _times(A: Array, B: Array) -> Array:
    """A @ B, with three real products for a complex one and not four."""
    if not is_complex(A):
        return A @ B
    reals, imaginaries = A.real @ B.real, A.imag @ B.imag
    mixed = (A.real + A.imag) @ (B.real + B.imag) - (reals + imaginaries)
    return jax.lax.complex(reals - imaginaries, mixed)


def _cauchy(G: Array, X: Array, k: Array) -> Array:
    """Σ G_j X_{k−j} over j < k, where G's later rows are zero."""
    m, length, n = G.shape

    def whole() -> Array:
        return G.reshape(m, -1) @ window(X, k, length).reshape(-1, n)

    def by_term() -> Array:
        size = math.gcd(length, _TERMS)

        def add(block: Array, total: Array) -> Array:
            some = jax.lax.dynamic_slice_in_dim(G, size * block, size, 1)
            partners = window(X, k - size * block, size)
            return total + _times(some.reshape(m, -1), partners.reshape(-1, n))

        return jax.lax.fori_loop(np.int32(0), (k + size - 1) // size, add, jnp.zeros_like(G[:, 0]))

    return whole() if n <= _SMALL else jax.lax.platform_dependent(cpu=by_term, default=whole)


def _looped(recurrence: Recurrence, order: Array | np.integer) -> Stacks:
    def advance(k: Array, stacks: Stacks) -> Stacks:
        G, X, rates, memory = stacks
        given = Given(_blocks(_cauchy(G, X, k)), recurrence.rate(rates, k - 1), memory)
        row = recurrence.advance(k, given)
        G, X = put(G, k, jnp.concatenate(row.G), 1), put(X, k + 1, row.X)
        return Stacks(G, X, put(rates, k, recurrence.space.pack(row.rate)), row.memory)

    return jax.lax.fori_loop(np.int32(0), order, advance, recurrence.start())


def _written_out(recurrence: Recurrence, order: Array) -> Stacks:
    """For a batch on an accelerator, where a loop or a branch means a wait for the host.

    Every order takes the quick way, and then the doubtful members are done over.
    """
    quick, doubtful = recurrence.settled(False), recurrence.doubt()
    (arrays, static), start = split(quick), quick.start()
    advance = jax.jit(lambda arrays, k, given: join(arrays, static).advance(k, given))
    blank = _zero_row(start)

    def finish(rows: list[Row]) -> Stacks:
        full = [row._replace(memory=None) for row in rows + [blank] * (quick.length - len(rows))]
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *full)
        return _stacks(quick, quick.X0, stacked, rows[-1].memory)

    def go_on(rows: list[Row]) -> Stacks:
        last, Xs = (rows or [blank])[-1], [row.X for row in reversed(rows)]
        blocks = zip(*(row.G for row in rows), strict=True)
        P = [_sum_of_products(Gs, Xs) for Gs in blocks] or blank.G
        rows = [*rows, advance(arrays, np.int32(len(rows)), Given(P, last.rate, last.memory))]
        if len(rows) == recurrence.length:
            return finish(rows)
        if len(rows) not in _GATES:
            return go_on(rows)
        with jax.named_scope(f"past_order_{len(rows)}"):
            return jax.lax.cond(for_any_member(len(rows) < order), go_on, finish, rows)

    def carefully(recurrence: Recurrence) -> Stacks:
        return _looped(recurrence.settled(True), np.int32(recurrence.length))

    stacks = go_on([])
    return stacks if doubtful is None else only_where(doubtful, carefully, (recurrence,), stacks)


@jax.jit
def _sum_of_products(As: Sequence[Matrix], Bs: Sequence[Matrix]) -> Matrix:
    """In this form XLA makes one kernel, which reads each matrix once and copies none."""
    terms = (A[:, :, None] * B[None] for A, B in zip(As, Bs, strict=True))
    return functools.reduce(jnp.add, terms).sum(axis=1)


@recur.def_jvp
def _recur_jvp(primals: tuple, tangents: tuple) -> tuple[Stacks, Stacks]:
    """Each new row of the derivative is added at once to all the later sums that it is part of.

    Transposed, that is one long product for each row, as in the forward pass. Forming each sum
    when it is due would transpose to an update of both whole stacks in every order.
    """
    (recurrence, order), (change, _) = primals, tangents
    finished = G, X, rates, memory = recur(*primals)
    (m, length, n), blank = G.shape, _zero_row(finished)
    dX0 = _or_zeros(blank.X, change.X0)

    def partners(count: int) -> tuple[Array, Array]:
        """The first rows, laid out so that XLA picks quick kernels for the transposed products."""
        rows = G[:, :count].reshape(-1, n).T, X[1 : count + 1].mT.reshape(-1, n)
        return jax.lax.optimization_barrier(rows)

    def advance(rows: tuple, state: tuple[Array, Row], k: Array) -> tuple[tuple[Array, Row], Row]:
        (G_rows, X_rows), (sums, last) = rows, state
        by_X, by_G = jnp.einsum("ia,ib->ab", G_rows, last.X), jnp.concatenate(last.G) @ X_rows.T
        sums = _add_from(sums, k, by_X.reshape(m, -1, n) + by_G.reshape(m, -1, n))

        def right_side(recurrence: Recurrence, given: Given) -> tuple[PyTree, PyTree]:
            return recurrence.right_side(k, given, recurrence.rate(rates, k))

        given = Given(blank.G, recurrence.rate(rates, k - 1), memory)
        changes = replace(change, X0=None), Given(_blocks(_row(sums, k)), last.rate, last.memory)
        values, moved = eqx.filter_jvp(right_side, (recurrence, given), changes)
        right, extra = jax.tree.map(_or_zeros, values, moved)
        row = recurrence.row(k, recurrence.solve_linearly(k, right), extra)
        return (sums, row), row._replace(memory=None)

    def orders(state: tuple, ks: Array, rows: tuple) -> tuple:
        return jax.lax.scan(_recomputed(functools.partial(advance, rows)), state, ks)

    def skip(state: tuple, ks: Array, _: tuple) -> tuple:
        row = state[1]._replace(memory=None)
        return state, jax.tree.map(lambda x: jnp.zeros((len(ks), *x.shape), x.dtype), row)

    @_recomputed
    def if_wanted(state: tuple, ks: Array, rows: tuple) -> tuple:
        return jax.lax.cond(for_any_member(ks[0] < order), orders, skip, state, ks, rows)

    # Reverse mode cannot follow a loop of unknown length, so a branch skips unwanted orders. It
    # copies all that they read, which for a small n costs several orders. There it is asked only
    # for the later half, whose rows are part of half as many sums.
    state = jnp.zeros((m, 2 * length, n), G.dtype), blank._replace(X=dX0)
    ks, half = jnp.arange(length, dtype=np.int32), length // 2
    if n <= _SMALL:
        state, early = orders(state, ks[:half], partners(length))
        (_, last), late = if_wanted(state, ks[half:], partners(length - half))
        rows = jax.tree.map(lambda *halves: jnp.concatenate(halves), early, late)
    else:
        each = functools.partial(if_wanted, rows=partners(length))
        (_, last), rows = jax.lax.scan(each, state, ks[:, None])
        rows = jax.tree.map(lambda x: x[:, 0], rows)
    return finished, _stacks(recurrence, dX0, rows, last.memory)


def _or_zeros(value: Array, change: Array | None) -> Array:
    return jnp.zeros_like(value) if change is None else change


def _recomputed(function: Callable) -> Callable:
    """Otherwise reverse mode would keep a window of the tape's stacks for every order."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore


# Unlike dynamic slices, a gather and a scatter transpose to each other, and work in place.
def _add_from(sums: Array, k: Array, terms: Array) -> Array:
    axes = jax.lax.ScatterDimensionNumbers((0, 1, 2), (), (1,))
    return jax.lax.scatter_add(sums, k[None], terms, axes, unique_indices=True, mode=_UNCHECKED)


def _row(sums: Array, k: Array) -> Array:
    axes = jax.lax.GatherDimensionNumbers((0, 1), (1,), (1,))
    return jax.lax.gather(sums, k[None], axes, (len(sums), 1, sums.shape[2]), mode=_UNCHECKED)
