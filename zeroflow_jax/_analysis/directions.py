"""The directions in which a matrix can move, and keep both its pattern and its eigenvalues.

A Hermitian matrix always has some: diag(exp(iθ)) X diag(exp(−iθ)) changes only the *phases* of its
entries. They lead nowhere, so the analyses leave them out.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy  # loads its parts on first use, which starts the command sooner

from .._algebra.matrices import is_complex
from .._algebra.space import Space
from .._algebra.subspace import Subspace
from .._memory import require_memory

_subspace = jax.jit(Subspace.of, static_argnums=(1, 2))


class Basis(NamedTuple):
    """A `Subspace` in NumPy, and orthonormal: the matrices c e_i e_jᵀ + c̄ e_j e_iᵀ."""

    n: int
    i: np.ndarray
    j: np.ndarray
    c: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, hermitian: bool) -> "Basis":
        n = len(mask)
        _, i, j, phases, _ = jax.device_get(_subspace(mask, Space(n, hermitian).size, hermitian))
        c = np.where(i == j, 0.5, np.sqrt(0.5)) * (1 if phases is None else phases)
        return cls(n, i[i < n], j[i < n], c[i < n])

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """A matrix for each column of coordinates."""
        n, count = self.n, coordinates.shape[1]
        require_memory(4.0 * self.c.itemsize * count * n**2, f"This analysis at n = {n}")
        half = np.zeros((count, n, n), self.c.dtype)
        for part in (np.isreal(self.c), np.iscomplex(self.c)):  # each names an entry only once
            half[:, self.i[part], self.j[part]] += self.c[part] * coordinates[part].T
        return half + half.mT.conj()

    def coordinates(self, entries: np.ndarray) -> np.ndarray:
        """Of symmetric matrices, given a column with each one's entries at (i, j)."""
        return 2 * np.real(self.c.conj()[:, None] * entries)


def phase_directions(X: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """i [diag θ, X] for each row θ of `angles`."""
    return 1j * (angles[:, :, None] - angles[:, None]) * X


def count_phases(X: np.ndarray, least: float) -> int:
    """How many phases X has, if entries up to `least` count as zero."""
    if not is_complex(X):
        return 0
    return len(X) - int(scipy.sparse.csgraph.connected_components(np.abs(X) > least)[0])


def normals(inside: Basis, Q: np.ndarray, equal: np.ndarray) -> np.ndarray:
    """Orthonormal directions that move eigenvalues, as columns of coordinates in a pattern.

    In the eigenbasis Q, they are the entries that join `equal` eigenvalues.
    """
    _, a, b, c = Basis.of(equal, is_complex(Q))
    require_memory(4.0 * Q.itemsize * len(a) * len(inside.i), f"This analysis at n = {len(Q)}")
    left, right, c = Q[inside.i], Q[inside.j].conj(), c[None]
    return inside.coordinates(c * left[:, a] * right[:, b] + c.conj() * left[:, b] * right[:, a])


def phases(inside: Basis, X: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span the `phase_directions`, and their sizes, largest first."""
    columns = inside.coordinates(phase_directions(X, angles)[:, inside.i, inside.j].T)
    return np.linalg.svd(columns, full_matrices=False)[:2]


def tangent_basis(
    X: np.ndarray, mask: np.ndarray, tol: float, angles: np.ndarray | None = None
) -> np.ndarray:
    """An orthonormal basis (count, n, n) of the isospectral directions inside `mask`.

    It leaves out the phases that the rows of `angles` span, or by default all phases. Gaps and
    entries within `tol` of the spectrum's width are zero.
    """
    (eigenvalues, Q), inside = np.linalg.eigh(X), Basis.of(mask, is_complex(X))
    least = tol * np.ptp(eigenvalues)
    barred = normals(inside, Q, np.abs(eigenvalues[:, None] - eigenvalues) <= least)
    if is_complex(X):
        columns, sizes = phases(inside, X, np.eye(len(X)) if angles is None else angles)
        barred = np.hstack([barred, columns[:, sizes > least]])
    require_memory(24.0 * len(barred) ** 2, f"This analysis at n = {len(X)}")
    return inside.combine(scipy.linalg.null_space(barred.T, rcond=tol))
