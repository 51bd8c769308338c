"""The paper's Problem 1: a matrix with given eigenvalues and zeros that is near to D."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.matrices import or_else
from .._algebra.pattern import Pattern
from .._flows.target import as_target, is_per_member, target_matrix
from .._flows.zero import ZeroFlow
from .._inputs import as_array, as_count, check_finite, to_float64, visible
from .._integrate import monitors
from .._integrate.settings import DOPRI5, KVAERNO5, RTOL
from .._integrate.solution import Solution, raise_if_failed
from .._integrate.status import Status
from .solve import solve
from .solve_batch import solve_batch

# Every ordering gets this many explicit steps. If the leader is still moving then, it lies in a
# flat valley (a star's is), and goes on alone with an implicit solver, up to the size _IMPLICIT.
_HEAT = 1500
_IMPLICIT = 40
_SUMMED = ("t", "num_steps", "num_rejected")


def nearest(
    D: Any,
    eigenvalues: Any,
    pattern: Any = None,
    *,
    orderings: int = 8,
    weight: Any = None,
    rtol: Any = RTOL,
    max_steps: int = 10_000,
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
            f"pattern has shape {pattern.mask.shape} but there are {n} eigenvalues; "
            "they must match."
        )
    if weight is None:
        weight = jax.lax.stop_gradient(or_else(jnp.ptp(eigenvalues) / n, 1.0) ** 2)

    shuffles = np.random.RandomState(0)  # NumPy promises never to change this stream
    others = [shuffles.permutation(n) for _ in range(as_count(orderings, "orderings") - 1)]
    ranks = jnp.argsort(jnp.argsort(jnp.diagonal(D)))
    starts = jax.vmap(jnp.diag)(jnp.sort(eigenvalues)[jnp.stack([ranks, *others])])
    flow, max_steps = ZeroFlow(D, pattern, weight=weight), as_count(max_steps, "max_steps")
    options = {"rtol": rtol, "project": True, "progress": progress}
    sols = solve_batch(flow, starts, max_steps=min(max_steps, _HEAT), **options)
    # ‖X‖ is the same for all, so the nearest has the largest inner product with D.
    overlap = jnp.sum(sols.X * D[None], axis=(1, 2))
    running = sols.ok | (sols.code == int(Status.OUT_OF_STEPS))
    sol = sols[jnp.argmax(jnp.where(running, overlap, -np.inf))]

    def finish(first: Solution) -> Solution:
        solver = KVAERNO5 if n <= _IMPLICIT else DOPRI5
        rest = solve(
            flow, first.X, solver=solver, max_steps=max_steps - _HEAT, throw=False, **options
        )
        sums = {name: getattr(first, name) + getattr(rest, name) for name in _SUMMED}
        d_ev, d_off = (monitor[0] for monitor in monitors.along(rest.X[None], first.X0))
        return dataclasses.replace(rest, X0=first.X0, d_ev=d_ev, d_off=d_off, **sums)

    if max_steps > _HEAT:
        unfinished = sol.code == int(Status.OUT_OF_STEPS)
        if visible(unfinished) is None:
            sol = jax.lax.cond(unfinished, finish, lambda sol: sol, sol)
        elif unfinished:
            sol = finish(sol)
    return raise_if_failed(sol) if throw else sol
