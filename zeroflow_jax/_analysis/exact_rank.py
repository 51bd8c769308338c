"""The rank of an integer matrix over the rationals, with no rounding and no luck.

A rank modulo a prime p is a lower bound r. It is the rank if the other columns are combinations
of the r pivot columns. Dixon's lifting finds those combinations one base-p digit at a time, and k
digits show that pᵏ divides every minor that borders the pivots. Once pᵏ passes Hadamard's bound,
those minors are zero.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # loads its parts on first use, which starts the command sooner


def _primes(terms: int) -> Iterator[int]:
    """Downwards from the largest p for which `terms` products of residues add exactly in floats."""
    for p in range(math.isqrt(2**53 // terms), 1, -1):
        if all(p % k for k in range(2, math.isqrt(p) + 1)):
            yield p


def _times(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The product of two matrices of residues. NumPy's integer product has no BLAS behind it."""
    return (A.astype(np.float64, copy=False) @ B.astype(np.float64)).astype(np.int64)


def _echelon(M: np.ndarray, p: int) -> tuple[np.ndarray, list[int], list[int]]:
    """M's reduced echelon form modulo p, with the row and the column of each pivot."""
    if not M.any():
        return M[:0], [], []
    if len(M) == 1:
        column = int(np.flatnonzero(M)[0])
        return M * pow(int(M[0, column]), -1, p) % p, [0], [column]
    half = len(M) // 2
    top, rows, columns = _echelon(M[:half], p)
    bottom, later_rows, later = _echelon((M[half:] - _times(M[half:, columns], top)) % p, p)
    top = (top - _times(top[:, later], bottom)) % p
    return np.vstack([top, bottom]), rows + [half + row for row in later_rows], columns + later


def _residues(M: np.ndarray, p: int) -> np.ndarray:
    return (M % p).astype(np.int64, copy=False)


def _spans(M: np.ndarray, rows: list[int], columns: list[int], p: int) -> bool:
    """Do these columns span all of M's, given that they are independent in these rows modulo p?"""
    r = len(rows)
    beside = np.hstack([_residues(M[np.ix_(rows, columns)], p), np.eye(r, dtype=np.int64)])
    reduced, _, order = _echelon(beside, p)
    inverse = reduced[np.argsort(order), r:].astype(np.float64)

    sizes = np.abs(M).astype(np.float64)
    lengths = np.log2(np.maximum(np.linalg.norm(sizes, axis=0), 1.0))
    bits = lengths[columns].sum() + lengths.max() + 1  # the last bit covers this sum's rounding
    fits = p * sizes.sum(axis=1).max() < 2**62
    M = M.astype(np.int64 if fits else object)
    pivots = scipy.sparse.csr_array(M[:, columns]) if fits else M[:, columns]
    rest = np.delete(M, columns, axis=1)
    for _ in range(math.ceil(bits / math.log2(p))):
        digits = _times(inverse, _residues(rest[rows], p)) % p
        multiple = rest - pivots @ digits.astype(M.dtype, copy=False)
        rest = multiple // p
        if np.any(rest * p != multiple):
            return False
    return True


def exact_rank(M: np.ndarray, at_most: float = math.inf) -> int:
    """M holds int64 or Python integers. A known bound `at_most` saves the proof, if it is met."""
    M = M if M.shape[0] >= M.shape[1] else M.T
    for p in _primes(max(M.shape[1], 1)):
        _, rows, columns = _echelon(_residues(M, p), p)
        if len(rows) == min(M.shape[1], at_most) or _spans(M, rows, columns, p):
            return len(rows)
    raise AssertionError("Every prime divides a minor, which no matrix that fits in memory allows.")
