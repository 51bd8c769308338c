"""The paper's Problem 1: a matrix with given eigenvalues and zeros that is near to D."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.matrices import or_else
from .._algebra.pattern import Pattern
from .._flows.target import as_target, is_per_member, target_matrix
from .._flows.zero import ZeroFlow
from .._inputs import as_array, as_count, check_finite, to_float64, visible
from .._integrate.settings import DOPRI5, RTOL, Solver
from .._integrate.solution import Solution, raise_if_failed
from .batch import solve_batch


def nearest(
    D: Any,
    eigenvalues: Any,
    pattern: Any = None,
    *,
    orderings: int = 8,
    weight: Any = None,
    solver: Solver = DOPRI5,
    rtol: Any = RTOL,
    max_steps: int = 10_000,
    eigenvectors: bool = False,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """A matrix with these eigenvalues and this pattern that is locally nearest to D.

    It follows the Zero flow from diag(eigenvalues) to rest, from several orderings, and returns
    the run that ends nearest, projected onto the spectrum. The minimum is local, and an entry of
    the pattern may end at zero. With D a graph's adjacency matrix, this seeks a solution of the
    inverse eigenvalue problem for that graph.

    Args:
        pattern: a `Pattern`, a mask or a graph. None means D's nonzeros.
        orderings: how many starts to try. The first is ordered like D's diagonal, and the others
            are fixed shuffles.
        weight: the flow's weight. None means the square of the mean gap between eigenvalues.

    Other options are as for `solve`.

    Example:
        >>> nearest([[0, 1], [1, 0]], [1, 5]).X.round(6).tolist()
        [[3.0, 2.0], [2.0, 3.0]]
    """
    eigenvalues = as_array(eigenvalues, "eigenvalues")
    if eigenvalues.ndim != 1 or eigenvalues.size == 0:
        raise ValueError(f"eigenvalues must be a non-empty vector, not {eigenvalues.shape}.")
    if (value := visible(eigenvalues)) is not None:
        check_finite(value, "eigenvalues")
    eigenvalues, n = to_float64(eigenvalues), len(eigenvalues)
    D = as_target(D)
    if D is not None and is_per_member(D, n):
        raise ValueError(f"D has shape {D.shape} but there are {n} eigenvalues; they must match.")
    D = target_matrix(D, n)
    pattern = Pattern.from_matrix(D) if pattern is None else Pattern(pattern)
    if pattern.mask.shape != (n, n):
        raise ValueError(
            f"pattern has shape {pattern.mask.shape} but there are {n} eigenvalues; they must match."
        )
    if weight is None:
        weight = jax.lax.stop_gradient(or_else(jnp.ptp(eigenvalues) / n, 1.0) ** 2)

    shuffles = np.random.RandomState(0)  # NumPy promises never to change this stream
    others = [shuffles.permutation(n) for _ in range(as_count(orderings, "orderings") - 1)]
    ranks = jnp.argsort(jnp.argsort(jnp.diagonal(D)))
    starts = jax.vmap(jnp.diag)(jnp.sort(eigenvalues)[jnp.stack([ranks, *others])])
    sols = solve_batch(
        ZeroFlow(D, pattern, weight=weight),
        starts,
        solver=solver,
        rtol=rtol,
        max_steps=max_steps,
        eigenvectors=eigenvectors,
        project=True,
        progress=progress,
    )
    # ‖X‖ is the same for all, so the nearest has the largest inner product with D.
    overlap = jnp.nan_to_num(jnp.sum(sols.X * D[None], axis=(1, 2)), nan=-np.inf)
    sol = sols[jnp.argmax(jnp.where(sols.ok | ~jnp.any(sols.ok), overlap, -np.inf))]
    return raise_if_failed(sol) if throw else sol
