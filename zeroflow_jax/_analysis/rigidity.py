"""Has a matrix any isospectral direction inside its pattern?"""

import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.pattern import Pattern, check_holds
from .._inputs import as_array, as_scalar, as_symmetric
from .._memory import require_memory
from .exact_rank import exact_rank


class Rigidity(NamedTuple):
    """X is rigid when the two ranks agree; their difference counts the directions that it has.

    Attributes:
        rank: that of K ↦ [K, X] on skew K, which is the dimension of X's isospectral surface.
        outside_rank: that of the part of [K, X] outside the pattern.
        margin: the sine of the least angle between that surface and the pattern; 0 unless rigid.
        exact: whether the ranks come from integer arithmetic. The margin never does.
    """

    rigid: bool
    rank: int
    outside_rank: int
    margin: float
    exact: bool


def _integers(given: Any) -> np.ndarray | None:
    """The entries as integers, if none of them can have been rounded to one."""
    # NumPy would turn a list with a very large integer into floats.
    plain = isinstance(given, list | tuple | np.ndarray)
    entries = np.array(given if plain else as_array(given, "X"), dtype=object)
    if not all(
        isinstance(x, numbers.Integral) or abs(x) <= 2**53 and x == int(x) for x in entries.flat
    ):
        return None
    entries = np.vectorize(int, otypes=[object])(entries)
    if np.any(entries != entries.T):
        return None
    return entries.astype(np.int64) if np.abs(entries).max() < 2**61 else entries


def _commutators(X: np.ndarray) -> np.ndarray:
    """[K, X] for each K of a basis of the skew matrices, as an array (count, n, n)."""
    i, j = np.triu_indices(len(X), 1)
    products, k = np.zeros((len(i), *X.shape), dtype=X.dtype), np.arange(len(i))
    products[k, i], products[k, j] = X[j], -X[i]
    return products + products.mT


def _exact_ranks(X: np.ndarray, mask: np.ndarray) -> tuple[int, int]:
    commutators = _commutators(X)
    rank = exact_rank(commutators[:, *np.triu_indices(len(X))])
    return rank, exact_rank(commutators[:, np.triu(~mask)], at_most=rank)


def _sines(Q: np.ndarray, equal: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Of the angles between the pattern and the isospectral surface, one for each entry.

    In the eigenbasis Q, the surface's normals are the entries that join `equal` eigenvalues.
    """
    (i, j), (a, b) = np.nonzero(np.triu(mask)), np.nonzero(np.triu(equal))
    overlap = Q[i][:, a] * Q[j][:, b] + Q[i][:, b] * Q[j][:, a]
    overlap /= np.sqrt(np.outer(1 + (i == j), 1 + (a == b)))
    sines = scipy.linalg.svdvals(overlap)
    return np.pad(sines, (0, len(i) - len(sines)))


def rigidity(X: Any, pattern: Any = None, *, tol: float = 1e-7) -> Rigidity:
    """Is [K, X] = 0 the only isospectral direction that stays inside the pattern?

    If so, no flow that keeps eigenvalues and zeros can leave X, or take a start near X far away.
    `pattern=None` means X's nonzeros. Whole numbers give exact ranks, at a cost of O(n⁶) or more.
    Otherwise eigenvalues within `tol` of the spectrum's width are equal, and sines below it zero.

    Example:
        >>> rigidity([[0, 1], [1, 0]])
        Rigidity(rigid=False, rank=1, outside_rank=0, margin=0.0, exact=True)
    """
    given, X = X, as_symmetric(X, "X")
    pattern = Pattern.from_matrix(X) if pattern is None else Pattern(pattern)
    check_holds(pattern, X, "X")
    n, mask, tol = len(X), np.asarray(pattern.mask), float(as_scalar(tol, "tol"))
    require_memory(24.0 * n**4, f"This analysis at n = {n}")

    eigenvalues, Q = np.linalg.eigh(np.asarray(X) - float(X[0, 0]) * np.eye(n))
    a, b = np.triu_indices(n, 1)
    gaps, integers = eigenvalues[b] - eigenvalues[a], _integers(given)
    ranks = None if integers is None else _exact_ranks(integers, mask)
    rank = int(np.sum(gaps > tol * np.ptp(eigenvalues))) if ranks is None else ranks[0]

    equal, closest = np.eye(n, dtype=bool), np.argsort(gaps)[: len(gaps) - rank]
    equal[a[closest], b[closest]] = True
    sines = _sines(Q, equal, mask)
    outside_rank = rank - int(np.sum(sines <= tol)) if ranks is None else ranks[1]
    rigid = rank == outside_rank
    return Rigidity(rigid, rank, outside_rank, float(sines[-1]) if rigid else 0.0, bool(ranks))
