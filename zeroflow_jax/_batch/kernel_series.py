"""The Taylor series of X' = 2 w m (A + w m)⁺ A v for several small matrices at once, on a CPU.

Every array has the members on its last axis, so each vector instruction serves several of them.
`vmap` cannot give this layout: its loops and library calls move the members to the front.

The recurrence is the general one for constant v and w. One matrix G = K + y holds both unknowns,
since [K, X] is the symmetric part of [G, X], and [y, X] its skew part. For order k,

    b + c = Σ [G_j, X_{k−j}] over j < k,        (A + w m) z = b + [c, X_0],
    G_k = c − [z, X_0] − z,                     X_{k+1} = 2 σ w m z / (k + 1),

except that order 0 starts from c = [v, X_0], and adds v to G_0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

from .._algebra.matrices import or_else, packed_size, take
from .._algebra.space import Space

# With fewer, LLVM unrolls the loop over the lanes and no longer vectorises it. More overflow the
# cache.
LANES = 16
# This hint has XLA compile all the loops into one function, since their small bodies cost less than
# dispatching them would. It saves a third of the time, but XLA fails to compile such a function if
# it holds a reduction, a dot, a scatter or work for several threads, or leaves an argument unread.
# An operation is work for several threads if it does more flops than it touches bytes, which a
# product of three different matrices does from n = 17. The hint is given only to the releases that
# it was tested on.
_ONE_FUNCTION = {"xla_cpu_small_call": "true"} if jax.__version_info__ < (0, 13) else {}

Matrices = Float[Array, "n n lanes"]
Packed = Float[Array, "N lanes"]
Numbers = Float[Array, " lanes"]
Stacks = tuple[Array, Array, Array]  # every order of the rates, X and G
Index = Array | int
Result = TypeVar("Result")


def apart(function: Callable[..., Result], *arrays: object, **hints: str) -> Result:
    """`function(*arrays)`, which XLA may not fuse with its neighbours.

    Fused, an operand of a product is computed again for every term. The CPU backend fuses across
    `optimization_barrier`, but not across a call that it may not inline.
    """
    return set_xla_metadata(jax.jit(function)(*arrays), inlineable="false", **hints)  # pyright: ignore


def _part(A: Array, *index: Index | None) -> Array:
    """A[index] with None for `:`. A product reads one slice in place, but copies a slice of one."""
    index += (None,) * (A.ndim - len(index))
    starts = [i if isinstance(i, Array) else np.int32(i or 0) for i in index]
    sizes = [size if i is None else 1 for i, size in zip(index, A.shape, strict=True)]
    part = lax.dynamic_slice(A, starts, sizes, allow_negative_indices=False)
    return lax.squeeze(part, [axis for axis, i in enumerate(index) if i is not None])


def _put(A: Array, part: Array, *index: Index) -> Array:
    starts = [i if isinstance(i, Array) else np.int32(i) for i in index + (0,) * part.ndim]
    part = lax.expand_dims(part, range(len(index)))
    return lax.dynamic_update_slice(A, part, starts, allow_negative_indices=False)


def _loop(start: Index, stop: Index, body: Callable[..., Result], first: Result) -> Result:
    """A `fori_loop` whose counter has 32 bits, as the other indices do."""
    step = lambda carry: (carry[0] + 1, body(*carry))  # noqa: E731
    return lax.while_loop(lambda carry: carry[0] < stop, step, (jnp.int32(start), first))[1]


def _outer(column: Array, row: Array) -> Array:
    shape = (len(column), *row.shape)
    return lax.broadcast_in_dim(column, shape, (0, 2)) * lax.broadcast_in_dim(row, shape, (1, 2))


def _product(A: Matrices, B: Matrices, total: Matrices) -> Matrices:
    """total + A B, written out term by term. A sum over an axis is ten times slower."""
    return sum((_outer(_part(A, None, m), _part(B, m)) for m in range(len(B))), total)


def _entries(A: Matrices, i: np.ndarray | Array, j: np.ndarray | Array) -> Array:
    return take(A.reshape(-1, A.shape[-1]), i * A.shape[1] + j)


def _transposed(A: Matrices) -> Matrices:
    """XLA would copy for `swapaxes`, while it reads these entries where they lie."""
    return _entries(A, *np.indices(A.shape[:2], np.int32)[::-1])


def _pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    return Space(n, False).coordinates()[1:]


def _unpack(x: Packed) -> Matrices:
    return Space(math.isqrt(2 * len(x)), False).unpack(x)


def _invert_factor(C: Matrices) -> tuple[Matrices, Array]:
    """The inverse of C's Cholesky factor, by elimination on [C, I], and the pivots."""
    size = len(C)
    rows = np.arange(size, dtype=np.int32)

    def pivot_row(both: Array, k: Array) -> tuple[Array, Array]:
        row = _part(both, k)
        return jnp.where(rows[:, None] > k, row[:size] / _part(both, k, k)[None], 0.0), row

    def eliminate(k: Array, both: Array) -> Array:
        return both - _outer(*apart(pivot_row, both, k))

    identity = jnp.broadcast_to(np.eye(size)[:, :, None], C.shape)
    both = _loop(0, size - 1, eliminate, jnp.concatenate([C, identity], 1))
    pivots = _entries(both, rows, rows)
    return both[:, size:] * apart(lambda p: 1 / jnp.sqrt(p), pivots)[:, None], pivots


def _factor(X: Matrices, square: Matrices, diagonal: Packed, L: Array) -> tuple[Array, Packed]:
    """Cholesky of A + `diagonal` in tiles, with the diagonal tiles inverted, and the pivots.

    The basis is E_ij + E_ji, which needs no scaling. L is only memory to write in.
    """
    count, size = L.shape[1:3]
    first, second = (jnp.asarray(index.reshape(count, size)) for index in _pairs(len(X)))
    diagonal = diagonal.reshape(count, size, -1)

    def system(I: Array, J: Array) -> Matrices:  # noqa: E741
        """A Y = X²Y + YX² − 2XYX, between the pairs (i, j) of tile I and (k, l) of tile J."""
        i, j = _part(first, I)[:, None], _part(second, I)[:, None]
        k, l = _part(first, J)[None], _part(second, J)[None]
        A = -2 * (_entries(X, i, k) * _entries(X, j, l) + _entries(X, i, l) * _entries(X, j, k))
        for p, q, r, s in ((i, k, j, l), (i, l, j, k), (j, l, i, k), (j, k, i, l)):
            A += (r == s).astype(float)[..., None] * _entries(square, p, q)
        return A + ((i == k) & (j == l)).astype(float)[..., None] * _part(diagonal, I)[None]

    def reduced(L: Array, I: Array, J: Array) -> Matrices:  # noqa: E741
        def subtract(K: Array, C: Matrices) -> Matrices:
            for m in range(size):
                C -= _outer(_part(L, I, K, None, m), _part(L, J, K, None, m))
            return C

        return _loop(0, J, subtract, system(I, J))

    def column(J: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, pivots = _invert_factor(reduced(carry[0], J, J))

        def below(I: Array, L: Array) -> Array:  # noqa: E741
            C = reduced(L, I, J)
            terms = (_outer(_part(C, None, m), _part(inverse, None, m)) for m in range(size))
            return _put(L, sum(terms, jnp.zeros_like(C)), I, J)

        return _loop(J + 1, count, below, _put(carry[0], inverse, J, J)), _put(carry[1], pivots, J)

    L, pivots = _loop(0, count, column, (L, jnp.zeros_like(diagonal)))
    return L, pivots.reshape(count * size, -1)


def _substitute(L: Array, r: Packed) -> Packed:
    """(L Lᵀ)⁻¹ r."""
    count, size = L.shape[1:3]

    def sweep(z: Array, row: Array, known: tuple[Index, Index], tile: Callable) -> Array:
        """Solve for one tile of z. `tile(K, m)` is column m of the tile that multiplies z[K]."""

        def subtract(K: Array, rest: Array) -> Array:
            return sum((-tile(K, m) * _part(z, K, m)[None] for m in range(size)), rest)

        rest = _loop(*known, subtract, _part(z, row))
        terms = (tile(row, m) * _part(rest, m)[None] for m in range(size))
        return _put(z, sum(terms, jnp.zeros_like(rest)), row)

    def forward(row: Array, z: Array) -> Array:
        return sweep(z, row, (0, row), lambda K, m: _part(L, row, K, None, m))

    def backward(done: Array, z: Array) -> Array:
        row = count - 1 - done
        return sweep(z, row, (row + 1, count), lambda K, m: _part(L, K, row, m))

    z = _loop(0, count, forward, r.reshape(count, size, -1))
    return _loop(0, count, backward, z).reshape(r.shape)


class Workspace(NamedTuple):
    """An expansion, and its scratch memory. The next one reuses both, to save clearing them."""

    rates: Float[Array, "length N lanes"]  # X_{k+1} / σ
    pivots: Packed  # of A + w m
    square: Packed  # X²
    L: Float[Array, "tiles tiles side side lanes"]
    X: Float[Array, "length+1 n n lanes"]
    G: Float[Array, "length n n lanes"]


def workspace(n: int, length: int) -> Workspace:
    N = packed_size(n)
    # The products of a smaller tile are so short that LLVM does not vectorise them. A single
    # tile would only be overwritten, and so left unread.
    side = next((side for side in range(5, N) if N % side == 0), 3)
    tiles = (N // side, N // side, side, side)
    shapes = (length, N), (N,), (N,), tiles, (length + 1, n, n), (length, n, n)
    return Workspace(*(jnp.zeros((*shape, LANES)) for shape in shapes))


def _expand(
    L: Array,
    stacks: Stacks,
    x: Packed,
    v: Packed,
    wm: Packed,
    scale: Numbers,
    degree: Array,
    unit: Numbers,
) -> Workspace:
    """X, G and L are those of X / `unit`, with the weight to match."""
    x, scale, area = x / unit[None], scale / unit, unit[None] ** 2
    X, V = apart(_unpack, x), apart(_unpack, v)
    n, square = len(X), apart(_product, X, apart(_transposed, X), apart(jnp.zeros_like, X))
    i, j = _pairs(n)
    twice = np.where(i == j, 2.0, 1.0)[:, None]  # E_ii + E_ii
    L, pivots = _factor(X, square, wm * twice / area, L)

    def next_order(k: Array, stacks: Stacks) -> Stacks:
        rates, Xs, Gs = stacks

        def left(j: Array, T: Matrices) -> Matrices:
            return sum((_outer(_part(Gs, j, None, m), _part(Xs, k - j, m)) for m in range(n)), T)

        def right(j: Array, T: Matrices) -> Matrices:
            for m in range(n):
                T -= _outer(_part(Xs, k - j, None, m), _part(Gs, j, m))
            return T

        terms = jnp.maximum(k, 1)
        T = _loop(0, terms, right, _loop(0, terms, left, jnp.zeros_like(X)))
        c = apart(lambda T: T - _transposed(T), T)  # twice the c above
        R = apart(_product, c, X, T)
        z = _substitute(L, apart(lambda R: (_entries(R, i, j) + _entries(R, j, i)) / 2, R))
        z = apart(lambda z: z * twice, z)
        Z = apart(_unpack, z)
        S = apart(lambda Z, X, c: _product(Z, X, c / -4), Z, X, c)
        G = _transposed(S) - S - Z + (k == 0).astype(float) * V
        rate = z * wm * (2 / (k + 1.0))
        x = apart(lambda rate, scale: rate * scale[None], rate, scale)
        return _put(rates, rate, k), _put(Xs, _unpack(x), k + 1), _put(Gs, G, k)

    stacks = stacks[0], _put(stacks[1], X, 0), _put(stacks[2], V, 0)
    rates, Xs, Gs = _loop(0, degree, next_order, stacks)
    return Workspace(rates, pivots * area / twice, _entries(square, i, j) * area, L, Xs, Gs)


def expand(
    old: Workspace, x: Packed, v: Packed, wm: Packed, scale: Numbers, degree: Array
) -> Workspace:
    """The series of X(t + σ s) up to `degree`, for σ = `scale`. wm is the diagonal of w m."""
    # K is about ‖X‖ times y. Unless that is near 1, their sum G would round one of them away.
    stacks, unit = (old.rates, old.X, old.G), or_else(jnp.abs(x).max(axis=0), 1.0)
    return apart(_expand, old.L, stacks, x, v, wm, scale, degree, unit, **_ONE_FUNCTION)
