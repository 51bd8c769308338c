"""Form the spectral route's p × p matrix UᵀCU.

U takes pattern entries to the eigenbasis and C multiplies entrywise there. For pattern entries
(i, j) and (k, l), up to their norms, the result is

    Σ_ab C[a, b] Q[i, a] Q[j, b] (Q[k, a] Q[l, b] + Q[l, a] Q[k, b]).

Only its upper triangle is formed in full. A CPU is quickest with loops that follow the pattern.
Under vmap, and on an accelerator, the products have a fixed shape instead.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra.matrices import Matrix, take

_GRAM = 20  # the largest n for one Gram product
_ROWS = 4
_COLUMNS = 64
_GROUPS = 16  # of tiles, in the form of fixed shape


def _gram(Q: Matrix, C: Matrix, heads: Array, tails: Array) -> Array:
    """One Gram product: p²n² operations, and the fewest kernels."""
    a, b = np.triu_indices(Q.shape[0])
    Qi, Qj = take(Q, heads).T, take(Q, tails).T
    U = take(Qi, a) * take(Qj, b) + take(Qi, b) * take(Qj, a)
    U = U * jnp.sqrt(C[a, b] * np.where(a == b, 0.5, 1.0))[:, None]
    # Without the barrier XLA picks a slow kernel for the transposed product.
    return jax.lax.optimization_barrier(U.T) @ U


def _by_vertex(Q: Matrix, C: Matrix, heads: Array, tails: Array) -> Array:
    """Sum over a once for each vertex i: n⁴ + p²n operations in O(p²) memory.

    Tiles have a fixed shape. Rows that spill past a vertex's own are overwritten by the next.
    """
    n, p = Q.shape[0], heads.size
    starts = jnp.searchsorted(heads, jnp.arange(n + 1, dtype=heads.dtype), method="compare_all")
    width = min(_COLUMNS, p)
    Q_heads, Q_tails = take(Q, jnp.minimum(heads, n - 1)), take(Q, jnp.minimum(tails, n - 1))
    Q_rows = jnp.pad(Q_tails, ((0, _ROWS), (0, 0)))

    def tiles(size: Array, tile: int) -> Array:
        return (size + tile - 1) // tile

    def add_vertices(S: Array, first: int, last: int) -> Array:
        # The upper triangle needs no vertex before i, so later stages multiply fewer rows.
        k, l = (jnp.clip(ends - first, 0, n - first - 1) for ends in (heads, tails))

        def add_vertex(i: Array, S: Array) -> Array:
            T = (Q[first:] * Q[i][None]) @ C
            start, end = starts[i], starts[i + 1]

            def add_columns(tile: Array, S: Array) -> Array:
                column = jnp.minimum(start + tile * width, p - width)
                ks, ls, Qk, Ql = (
                    jax.lax.dynamic_slice_in_dim(x, column, width) for x in (k, l, Q_heads, Q_tails)
                )
                W = take(T, ks) * Ql + take(T, ls) * Qk

                def add_rows(tile: Array, S: Array) -> Array:
                    row = start + tile * _ROWS
                    block = jax.lax.dynamic_slice_in_dim(Q_rows, row, _ROWS) @ W.T
                    return jax.lax.dynamic_update_slice(S, block, (row, column))

                return jax.lax.fori_loop(np.int32(0), tiles(end - start, _ROWS), add_rows, S)

            if width == p:
                return add_columns(jnp.int32(0), S)
            return jax.lax.fori_loop(np.int32(0), tiles(starts[n] - start, width), add_columns, S)

        return jax.lax.fori_loop(first, last, add_vertex, S)

    stages = min(max(n // 25, 1), 8)
    S = jnp.zeros((p + _ROWS, p))
    for first, last in itertools.pairwise(n * stage // stages for stage in range(stages + 1)):
        S = add_vertices(S, first, last)
    return S[:p]


def _tiling(n: int, p: int) -> tuple[int, int]:
    """The rows in a tile, and the tiles in a group: enough for any p entries."""
    rows = max(2 * p // n, 1)
    return rows, math.ceil((p + (n - 1) * (rows - 1)) / rows / _GROUPS)


def tile_bytes(n: int, p: int) -> float:
    """The scratch memory of `_by_tiles`: a group's products, and all tiles' rows."""
    rows, tiles = _tiling(n, p)
    return 8.0 * (2 * n * n * p if n <= _GRAM else tiles * (2 * n * (n + p) + _GROUPS * rows * p))


def _by_tiles(Q: Matrix, C: Matrix, heads: Array, tails: Array) -> Array:
    """As `_by_vertex`, with each vertex's rows cut into tiles: at most about 3n/2 of them."""
    n, p = Q.shape[0], heads.size
    rows, tiles = _tiling(n, p)
    heads, tails = jnp.minimum(heads, n - 1), jnp.minimum(tails, n - 1)
    Q_heads, Q_tails = take(Q, heads), take(Q, tails)
    entry = jax.lax.iota("int32", p)
    row = (entry - jnp.searchsorted(heads, heads, method="compare_all")) % rows
    slot = (jnp.cumsum(row == 0, dtype=jnp.int32) - 1) * rows + row
    entries = jnp.zeros(_GROUPS * tiles * rows, jnp.int32).at[slot].set(entry)

    def group(entries: Array) -> Array:
        T = (take(Q_heads, entries[:, 0])[:, None] * Q[None]).reshape(-1, n) @ C
        W = jax.vmap(lambda T: take(T, heads) * Q_tails + take(T, tails) * Q_heads)(
            T.reshape(tiles, n, n)
        )
        return (W @ jax.lax.optimization_barrier(take(Q_tails, entries).mT)).mT

    return take(jax.lax.map(group, entries.reshape(_GROUPS, tiles, rows)).reshape(-1, p), slot)


@jax.custom_batching.custom_vmap
def _large(*arguments: Array) -> Array:
    return jax.lax.platform_dependent(*arguments, cpu=_by_vertex, default=_by_tiles)


@_large.def_vmap
def _(_size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    return jax.vmap(_by_tiles, [0 if is_ else None for is_ in batched])(*arguments), True


def schur_matrix(
    Q: Matrix, C: Matrix, heads: Int[Array, " p"], tails: Int[Array, " p"]
) -> Float[Array, "p p"]:
    """Entries come sorted by head, with head ≤ tail. Padding is n, and its rows hold rubbish."""
    n = Q.shape[0]
    if n <= _GRAM:
        return _gram(Q, C, jnp.minimum(heads, n - 1), jnp.minimum(tails, n - 1))
    return _large(Q, C, heads, tails)
