"""The paper's Problem 1: the matrix with given eigenvalues and zeros that is nearest to D."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from .._algebra.pattern import Pattern, check_node_order
from .._foreign import is_graph
from .._inputs import (
    as_array,
    as_count,
    check_finite,
    check_symmetric,
    concrete,
    host_float64,
    host_scalar,
    host_symmetric,
    place,
)
from .._integrate.options import RTOL
from .._integrate.settings import as_tolerance
from .._memory import require_memory
from .._results.nearest import NearestSolution
from .._results.solution import raise_if_failed
from .core import find_nearest
from .problem import room_for_pairs
from .search import make_budget


def _as_eigenvalues(eigenvalues: Any) -> Any:
    eigenvalues = as_array(eigenvalues, "eigenvalues")
    if eigenvalues.ndim != 1 or eigenvalues.size == 0:
        raise ValueError(f"eigenvalues must be a non-empty vector, not {eigenvalues.shape}.")
    if (value := concrete(eigenvalues)) is not None:
        check_finite(value, "eigenvalues")
        check_symmetric(np.abs(value).max().reshape(1, 1), "eigenvalues")  # for its test of range
    return host_float64(eigenvalues)


def _check_size(shape: tuple[int, ...], n: int, name: str) -> None:
    if shape != (n, n):
        raise ValueError(
            f"{name} has shape {shape} but there are {n} eigenvalues; they must match."
        )


def _as_D(D: Any, n: int) -> Any:
    D = np.arange(1.0, n + 1) if D is None else as_array(D, "D")
    if D.shape == (n,):
        D = np.diag(D) if isinstance(D, np.ndarray) else jnp.diag(D)
    _check_size(D.shape, n, "D")
    return host_symmetric(D, "D")


def _check_graphs_agree(**given: Any) -> None:
    orders = {name: list(graph.nodes) for name, graph in given.items() if is_graph(graph)}
    for name, other in zip(orders, list(orders)[1:], strict=False):
        if orders[name] != orders[other] and set(orders[name]) == set(orders[other]):
            raise ValueError(
                f"{name} and {other} are graphs with the same nodes in different orders, and rows "
                f"follow each one's node order. Pass nx.to_numpy_array({other}, list({name}))."
            )


def _as_fixed(fixed: Any, D: Any, pattern: Pattern, min_edge: Any) -> Any:
    if fixed is None:
        return np.zeros(D.shape, bool)
    fixed = as_array(fixed, "fixed")
    _check_size(fixed.shape, len(D), "fixed")
    if (value := concrete(fixed)) is not None:
        if not np.isin(value, (0, 1)).all():
            raise ValueError("fixed is a mask, of True and False. The values to keep are D's.")
        if (lone := np.argwhere(value > value.T)).size:
            raise ValueError(
                f"fixed holds entry {place(lone[0])} but not its mirror. Pass fixed | fixed.T."
            )
    D, mask, min_edge = concrete(D), concrete(pattern.mask), concrete(min_edge)
    if not (value is None or D is None or mask is None or min_edge is None):
        small = mask & (np.abs(D) < min_edge) & ~np.eye(len(D), dtype=bool)
        for clash, fault in (
            (~mask & (D != 0), "outside the pattern. Widen the pattern"),
            (small, f"on an edge, below min_edge = {min_edge:g}. Lower min_edge"),
        ):
            if (found := np.argwhere(clash & (value != 0))).size:
                raise ValueError(
                    f"fixed keeps D{place(found[0])} = {D[*found[0]]:g} {fault}, or free the entry."
                )
    return fixed.astype(bool)


def nearest(
    D: Any,
    eigenvalues: Any,
    pattern: Any = None,
    *,
    min_edge: Any = 0.0,
    fixed: Any = None,
    orderings: int | None = None,
    weight: Any = None,
    rtol: Any = RTOL,
    max_steps: int = 10_000,
    throw: bool = True,
    progress: bool = False,
) -> NearestSolution:
    """The matrix with these eigenvalues and this pattern that is nearest to D, as far as found.

    It takes Newton steps from several starts. The result's `distance` is ‖X − D‖, and `certified`
    says if the minimum is proved global. It works under jit and vmap, and has first derivatives in
    D, the eigenvalues and `min_edge`, which are NaN where they do not exist.

    Args:
        D: a symmetric matrix, a vector for a diagonal one, or a graph for its adjacency matrix.
        eigenvalues: in any order. They may repeat.
        pattern: a `Pattern`, a mask or a graph. None means D's nonzeros.
        min_edge: the least |X[i, j]| on every edge of the pattern. At 0 an edge may vanish.
        fixed: a symmetric mask of entries that keep D's value.
        orderings: how many starts to compare. None means from 16 for the smallest n down to 2.
            The search stops at a certified minimum, and goes on for longer while it has none.
        weight: has no effect. It is the Zero flow's, whose equilibria do not depend on it.
        rtol: how nearly X must be stationary. The spectrum is right to rounding in any case.
        max_steps: the most steps from one start.
        throw: raise `SolveError` if no matrix is found. If False, check `sol.ok`.
        progress: show a progress bar.

    Example:
        >>> sol = nearest([[0, 1], [1, 0]], [1, 5])
        >>> sol.X.round(6).tolist(), sol.message
        ([[3.0, 2.0], [2.0, 3.0]], 'global minimum, certified')
    """
    _check_graphs_agree(D=D, pattern=pattern, fixed=fixed)
    eigenvalues = _as_eigenvalues(eigenvalues)
    n = len(eigenvalues)
    D = _as_D(D, n)
    pattern = Pattern.from_matrix(D) if pattern is None else Pattern(pattern)
    _check_size(pattern.mask.shape, n, "pattern")
    check_node_order(pattern, D, "D")
    min_edge = host_scalar(min_edge, "min_edge")
    fixed = _as_fixed(fixed, D, pattern, min_edge)
    if weight is not None:
        host_scalar(weight, "weight", positive=True)
    rtol = as_tolerance(rtol, "rtol")
    starts = None if orderings is None else as_count(orderings, "orderings")
    budget = make_budget(n, starts, as_count(max_steps, "max_steps"), rtol)
    pairs = room_for_pairs(n, concrete(eigenvalues))
    require_memory(
        64.0 * pattern.capacity * pairs,
        f"A pattern with room for {pattern.capacity:,} entries",
        "Use a sparser pattern; under jit, pass it as a Pattern.",
    )
    sol = find_nearest((D, eigenvalues, min_edge), pattern, fixed, budget, pairs, bool(progress))
    return cast(NearestSolution, raise_if_failed(sol)) if throw else sol
