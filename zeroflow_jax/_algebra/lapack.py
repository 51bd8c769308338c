"""The factorisations that a run uses, safe under vmap. None of them can be differentiated.

jaxlib 0.10 hands a stack of matrices to XLA's CPU threads, and waits for them on one of those same
threads. When as many stacks are in hand as there are cores, the process hangs. So on a CPU a vmap
takes the matrices one after another. An accelerator gets the whole stack.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array

from .._types import PyTree

Function = TypeVar("Function", bound=Callable)

_UNTHREADED = 1023  # the most entries of a right-hand side that OpenBLAS solves for on one thread


def singly(function: Function) -> Function:
    one = jax.custom_batching.custom_vmap(function)

    @one.def_vmap
    def _(_size: int, batched: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        def member(mine: list) -> PyTree:
            return one(*(x if own is None else own for x, own in zip(arrays, mine, strict=True)))

        stacks = [x if is_ else None for x, is_ in zip(arrays, batched, strict=True)]
        in_turn = functools.partial(jax.lax.map, member)
        at_once = jax.vmap(function, [0 if is_ else None for is_ in batched])
        results = jax.lax.platform_dependent(
            cpu=lambda: in_turn(stacks), default=lambda: at_once(*arrays)
        )
        return results, jax.tree.map(lambda _: True, results)

    return jax.jit(one)  # pyright: ignore[reportReturnType]


@singly
def eigh(X: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the V with X = Vᴴ diag(eigenvalues) V. It reads X's upper triangle."""
    # Transposes are in LAPACK's column order already, here and below, which saves copies.
    Q, eigenvalues = jax.lax.linalg.eigh(X.T, symmetrize_input=False)
    return eigenvalues, Q.T


@singly
def cholesky(A: Array) -> Array:
    """The upper triangular R with RᵀR = A, from A's upper triangle. It is NaN if there is none."""
    return jax.lax.linalg.cholesky(A.T, symmetrize_input=False).T


@singly
def cho_solve(R: Array, r: Array) -> Array:
    return jax.scipy.linalg.cho_solve((R.T, True), r)


@singly
def invert_factor(R: Array) -> Array:
    """R⁻¹. A CPU takes a few rows at a time, which skips zeros and wakes none of BLAS's threads.

    Inside a user's `jit` nothing else holds them back, and they spin against XLA's own.
    """

    def rows(first: int, count: int) -> Array:
        unit = np.eye(len(R) - first, count)
        part = jax.scipy.linalg.solve_triangular(R[first:, first:].T, unit, lower=True).T
        return jnp.pad(part, ((0, 0), (first, 0)))

    def in_parts() -> Array:
        parts, first = [], 0
        while (left := len(R) - first) > 0:
            parts.append(rows(first, int(np.clip(_UNTHREADED // left, 1, left))))
            first += len(parts[-1])
        return jnp.concatenate(parts)

    return jax.lax.platform_dependent(cpu=in_parts, default=lambda: rows(0, len(R)))


@singly
def svd(A: Array) -> tuple[Array, Array, Array]:
    return tuple(jnp.linalg.svd(A, full_matrices=False))  # pyright: ignore[reportReturnType]


@singly
def least_squares(A: Array, b: Array) -> Array:
    return jnp.linalg.lstsq(A, b)[0]
