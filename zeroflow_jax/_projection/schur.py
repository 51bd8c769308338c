"""Form the spectral route's p × p matrix UᵀCU.

U takes a `Subspace` to the eigenbasis, and C multiplies entrywise there. For basis matrices with
the entries (i, j) and (k, l) and the phases c and d, the result is the real part of

    Σ_ab C[a, b] Q[i, a] conj(c Q[j, b]) (conj(Q[k, a]) d Q[l, b] + conj(d Q[l, a]) Q[k, b]).

Only its upper triangle is formed in full. A CPU is quickest with loops that follow the pattern.
Under vmap, and on an accelerator, the products have a fixed shape instead.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.matrices import Matrix, as_reals, conj, is_complex, take
from .._algebra.subspace import Subspace

_Basis = tuple[Array, Array, Array | None]  # a subspace's heads, tails and phases

_GRAM = 20  # the largest n for one Gram product
_ROWS = 4  # in a tile, and twice as many if each entry has a real and an imaginary part
_COLUMNS = 64
_GROUPS = 16  # of tiles, in the form of fixed shape


def _rows(Q: Matrix, basis: _Basis) -> tuple[Array, Array]:
    """For each basis matrix, the rows c̄ Q[i] and c Q[j]."""
    Qi, Qj = (take(Q, jnp.minimum(ends, len(Q) - 1)) for ends in basis[:2])
    return (Qi, Qj) if basis[2] is None else (conj(basis[2])[:, None] * Qi, basis[2][:, None] * Qj)


def _gram(Q: Matrix, C: Matrix, basis: _Basis) -> Array:
    """One Gram product: p²n² operations, and the fewest kernels."""
    a, b = np.triu_indices(Q.shape[0])
    Qi, Qj = _rows(Q, (basis[0], basis[1], None))[0].T, _rows(Q, basis)[1].T
    U = conj(take(Qi, a)) * take(Qj, b) + take(Qi, b) * conj(take(Qj, a))
    U = U * jnp.sqrt(C[a, b] * np.where(a == b, 0.5, 1.0))[:, None]
    U = jnp.concatenate([U.real, U.imag]) if is_complex(U) else U
    # Without the barrier XLA picks a slow kernel for the transposed product.
    return jax.lax.optimization_barrier(U.T) @ U


def _by_vertex(Q: Matrix, C: Matrix, basis: _Basis) -> Array:
    """Sum over a once for each vertex i: n⁴ + p²n operations in O(p²) memory.

    Tiles have a fixed shape. Rows that spill past a vertex's own are overwritten by the next.
    """
    heads, tails, _ = basis
    n, p = Q.shape[0], heads.size
    starts = jnp.searchsorted(heads, jnp.arange(n + 1, dtype=heads.dtype), method="compare_all")
    height, width = _ROWS * (1 + is_complex(Q)), min(_COLUMNS, p)
    Q_heads, Q_tails = _rows(Q, basis)
    Q_rows = jnp.pad(as_reals(Q_tails), ((0, height), (0, 0)))

    def tiles(size: Array, tile: int) -> Array:
        return (size + tile - 1) // tile

    def add_vertices(S: Array, first: int, last: int) -> Array:
        # The upper triangle needs no vertex before i, so later stages multiply fewer rows.
        k, l = (jnp.clip(ends - first, 0, n - first - 1) for ends in (heads, tails))

        def add_vertex(i: Array, S: Array) -> Array:
            T = conj(Q[first:]) * Q[i][None]
            T = jax.lax.complex(T.real @ C, T.imag @ C) if is_complex(T) else T @ C
            start, end = starts[i], starts[i + 1]

            def add_columns(tile: Array, S: Array) -> Array:
                column = jnp.minimum(start + tile * width, p - width)
                ks, ls, Qk, Ql = (
                    jax.lax.dynamic_slice_in_dim(x, column, width) for x in (k, l, Q_heads, Q_tails)
                )
                W = as_reals(take(T, ks) * Ql + take(T, ls) * Qk)

                def add_rows(tile: Array, S: Array) -> Array:
                    row = start + tile * height
                    block = jax.lax.dynamic_slice_in_dim(Q_rows, row, height) @ W.T
                    return jax.lax.dynamic_update_slice(S, block, (row, column))

                return jax.lax.fori_loop(np.int32(0), tiles(end - start, height), add_rows, S)

            if width == p:
                return add_columns(jnp.int32(0), S)
            return jax.lax.fori_loop(np.int32(0), tiles(starts[n] - start, width), add_columns, S)

        return jax.lax.fori_loop(first, last, add_vertex, S)

    stages = min(max(n // 25, 1), 8)
    S = jnp.zeros((p + height, p))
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


def _by_tiles(Q: Matrix, C: Matrix, basis: _Basis) -> Array:
    """As `_by_vertex`, with each vertex's rows cut into tiles: at most about 3n/2 of them."""
    heads, tails, _ = basis
    n, p = Q.shape[0], heads.size
    rows, tiles = _tiling(n, p)
    heads, tails = jnp.minimum(heads, n - 1), jnp.minimum(tails, n - 1)
    Q_heads, Q_tails = _rows(Q, basis)
    entry = jax.lax.iota("int32", p)
    row = (entry - jnp.searchsorted(heads, heads, method="compare_all")) % rows
    slot = (jnp.cumsum(row == 0, dtype=jnp.int32) - 1) * rows + row
    entries = jnp.zeros(_GROUPS * tiles * rows, jnp.int32).at[slot].set(entry)

    def group(entries: Array) -> Array:
        T = (take(Q, take(heads, entries[:, 0]))[:, None] * conj(Q)[None]).reshape(-1, n) @ C
        W = jax.vmap(lambda T: take(T, heads) * Q_tails + take(T, tails) * Q_heads)(
            T.reshape(tiles, n, n)
        )
        return (as_reals(W) @ jax.lax.optimization_barrier(as_reals(take(Q_tails, entries)).mT)).mT

    return take(jax.lax.map(group, entries.reshape(_GROUPS, tiles, rows)).reshape(-1, p), slot)


@jax.custom_batching.custom_vmap
def _large(Q: Matrix, C: Matrix, basis: _Basis) -> Array:
    return jax.lax.platform_dependent(Q, C, basis, cpu=_by_vertex, default=_by_tiles)


@_large.def_vmap
def _(_size: int, batched: list, Q: Matrix, C: Matrix, basis: _Basis) -> tuple[Array, bool]:
    in_axes = jax.tree.map(lambda is_: 0 if is_ else None, tuple(batched))
    return jax.vmap(_by_tiles, in_axes)(Q, C, basis), True


def schur_matrix(Q: Matrix, C: Matrix, subspace: Subspace) -> Float[Array, "p p"]:
    """The rows and columns of the subspace's padding hold rubbish."""
    basis = subspace.heads, subspace.tails, subspace.phases
    return (_gram if len(Q) <= _GRAM else _large)(Q, C, basis)
