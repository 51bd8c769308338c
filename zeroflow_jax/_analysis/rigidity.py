"""Has a matrix any isospectral direction inside its pattern?"""

import numbers
from typing import NamedTuple

import numpy as np

from .._algebra.matrices import is_complex
from .._algebra.pattern import PatternLike
from .._inputs import as_array, as_scalar
from .._memory import require_memory
from .._types import MatrixLike
from .directions import Basis, count_phases, normals, phases
from .equilibria import TOL, with_mask
from .exact_rank import exact_rank


class Rigidity(NamedTuple):
    """What `rigidity` finds. The difference of the two ranks counts the directions that X has.

    Attributes:
        rigid: whether the ranks agree.
        rank: that of K ↦ [K, X] on skew K, which is the dimension of X's isospectral surface. For
            a complex X it is the real dimension, less the number of phases.
        outside_rank: that of the part of [K, X] outside the pattern.
        margin: the sine of the least angle between that surface and the pattern; 0 unless rigid.
        exact: whether the ranks come from integer arithmetic. The margin never does.
    """

    rigid: bool
    rank: int
    outside_rank: int
    margin: float
    exact: bool


def _integers(given: MatrixLike, hermitian: bool) -> np.ndarray | None:
    """The real part and any imaginary part as integers, if none can have been rounded to one."""
    # NumPy would turn a list with a very large integer into floats.
    plain = isinstance(given, list | tuple | np.ndarray)
    entries = np.array(given if plain else as_array(given, "X", complex_ok=True), dtype=object)
    parts = [x.real for x in entries.flat] + [x.imag for x in entries.flat if hermitian]
    if not all(isinstance(x, numbers.Integral) or abs(x) <= 2**53 and x == int(x) for x in parts):
        return None
    X = np.array([int(x) for x in parts], dtype=object).reshape(-1, *entries.shape)
    if np.any(_adjoint(X) != X):
        return None
    return X.astype(np.int64) if np.abs(X).max() < 2**61 else X


def _adjoint(X: np.ndarray) -> np.ndarray:
    """Of matrices whose first axis holds the real part and any imaginary part."""
    return np.concatenate([X[:1].mT, -X[1:].mT])


def _commutators(X: np.ndarray) -> np.ndarray:
    """[K, X] for each K of a basis of the skew matrices, as an array (count, parts, n, n)."""

    def products(X: np.ndarray, sign: int, offset: int) -> np.ndarray:
        """(e_i e_jᵀ + sign e_j e_iᵀ) X."""
        i, j = np.triu_indices(X.shape[-1], offset)
        P, k = np.zeros((len(X), len(i), *X.shape[1:]), dtype=X.dtype), np.arange(len(i))
        P[:, k, i], P[:, k, j] = X[:, j], sign * X[:, i]
        return P

    P = products(X, -1, 1)
    if len(X) == 2:  # √−1 times a symmetric matrix is skew too
        P = np.concatenate([P, products(np.stack([-X[1], X[0]]), 1, 0)], axis=1)
    return (P + _adjoint(P)).swapaxes(0, 1)


def _exact_ranks(X: np.ndarray, mask: np.ndarray, phase_count: int) -> tuple[int, int]:
    commutators = _commutators(X)

    def within(mask: np.ndarray) -> np.ndarray:
        return commutators[:, np.stack([np.triu(mask, part) for part in range(len(X))])]

    rank = exact_rank(within(np.ones_like(mask))) - phase_count
    return rank, exact_rank(within(~mask), at_most=rank)


def rigidity(X: MatrixLike, pattern: PatternLike | None = None, *, tol: float = TOL) -> Rigidity:
    """Is [K, X] = 0 the only isospectral direction that stays inside the pattern?

    If so, no flow that keeps eigenvalues and zeros can leave X, or take a start near X far away.
    Whole numbers give exact ranks, at a cost of O(n⁶) or more.

    Args:
        X: a symmetric or Hermitian matrix. If its type is complex, it may move among Hermitian
            matrices. Its *phases* then do not count: a diagonal K keeps every pattern, and changes
            the size of no entry.
        pattern: a `Pattern`, a boolean mask or a graph. None means X's nonzeros.
        tol: unless X holds whole numbers, eigenvalues within this fraction of the spectrum's width
            are equal, and sines below it are zero.

    Returns:
        A `Rigidity`: the verdict, the ranks that it rests on, and a margin.

    Example:
        >>> zf.analysis.rigidity([[0, 1], [1, 0]])
        Rigidity(rigid=False, rank=1, outside_rank=0, margin=0.0, exact=True)
    """
    given, (X, mask), tol = X, with_mask(X, pattern), float(as_scalar(tol, "tol"))
    n, hermitian = len(X), is_complex(X)
    require_memory((96.0 if hermitian else 24.0) * n**4, f"This analysis at n = {n}")

    eigenvalues, Q = np.linalg.eigh(X - X[0, 0] * np.eye(n))
    (a, b), least = np.triu_indices(n, 1), tol * np.ptp(eigenvalues)
    gaps, integers = eigenvalues[b] - eigenvalues[a], _integers(given, hermitian)
    phase_count = count_phases(X, least if integers is None else 0)
    ranks = None if integers is None else _exact_ranks(integers, mask, phase_count)
    # Each pair of distinct eigenvalues gives the surface one dimension, or two if it is complex.
    each = 1 + hermitian
    rank = each * int(np.sum(gaps > least)) - phase_count if ranks is None else ranks[0]

    closest = np.argsort(gaps)[: len(gaps) - (rank + phase_count) // each]
    equal = np.eye(n, dtype=bool)
    equal[a[closest], b[closest]] = True
    inside = Basis.of(mask, hermitian)
    barred = normals(inside, Q, equal)
    if phase_count:
        barred = np.hstack([barred, phases(inside, X, np.eye(n))[0][:, :phase_count]])
    sines = np.linalg.svdvals(barred)  # of the angles between the pattern and the surface
    outside_rank = rank - len(barred) + int(np.sum(sines > tol)) if ranks is None else ranks[1]
    rigid = rank == outside_rank
    return Rigidity(rigid, rank, outside_rank, float(sines[-1]) if rigid else 0.0, bool(ranks))
