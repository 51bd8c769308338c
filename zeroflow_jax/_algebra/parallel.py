"""Parallel sums and projections of matrices: the paper's Section 2 and Appendix A."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Inexact

from .._inputs import as_array, as_symmetric, check_finite, concrete, is_valid_matrix, to_float64
from .._memory import ALGEBRA_BYTES
from .._types import MatrixLike
from .lapack import singly
from .matrices import Matrix, dagger, symmetric_part

_EPS = float(np.finfo(np.float64).eps)
# Eigenvalues this far below zero, relative to the largest, are rounding.
_INDEFINITE = 1e-10
# Directions this close count as shared. A + B is singular to rounding at the same angle.
_ANGLE = 1e-7


def _as_semidefinite(A: MatrixLike, name: str) -> Matrix:
    A = as_symmetric(A, name, ALGEBRA_BYTES, complex_ok=True)
    if (value := concrete(A)) is not None:
        eigenvalues = np.linalg.eigvalsh(value)
        if eigenvalues[0] < -_INDEFINITE * np.abs(eigenvalues).max():
            raise ValueError(
                f"{name} must be positive semi-definite, but has the eigenvalue "
                f"{eigenvalues[0]:.3g}. For a linear map L, pass L @ L.conj().T."
            )
    return A


def _split(A: Matrix) -> tuple[Matrix, Matrix, Array]:
    """Rows that span A's kernel, R with A⁺ = Rᴴ R, and whether A is semi-definite."""
    eigenvalues, Q = jnp.linalg.eigh(A)
    largest = jnp.max(jnp.abs(eigenvalues))
    kept = (eigenvalues > 10 * len(A) * _EPS * largest)[:, None]
    roots = jnp.sqrt(jnp.where(kept, eigenvalues[:, None], 1.0))
    root = jnp.where(kept, dagger(Q) / roots, 0.0)
    return jnp.where(kept, 0.0, dagger(Q)), root, eigenvalues[0] >= -_INDEFINITE * largest


@jax.custom_jvp
@singly
def _parallel_sum(A: Matrix, B: Matrix) -> Matrix:
    """Form A (A + B)⁺ B without forming A + B, in which the smaller term may drown.

    It is zero outside Range A ∩ Range B. On an orthonormal basis Z of that intersection it is
    (Zᴴ A⁺ Z + Zᴴ B⁺ Z)⁻¹, and each rank is decided at its own matrix's scale.
    """
    (A_kernel, A_root, A_ok), (B_kernel, B_root, B_ok) = _split(A), _split(B)
    _, angles, Zh = jnp.linalg.svd(jnp.vstack([A_kernel, B_kernel]), full_matrices=False)
    shared = angles <= _ANGLE
    Zh = jnp.where(shared[:, None], Zh, 0.0)
    unused = jnp.diag(jnp.where(shared, 0.0, 1.0))
    R = jnp.linalg.qr(jnp.vstack([A_root @ dagger(Zh), B_root @ dagger(Zh), unused]), mode="r")
    root = jax.scipy.linalg.solve_triangular(dagger(R), Zh, lower=True)
    return jnp.where(A_ok & B_ok, symmetric_part(dagger(root) @ root), np.nan)


@_parallel_sum.defjvp
def _parallel_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """The derivative of the formula, which holds while the rank of A + B stays the same."""
    (A, B), (dA, dB) = primals, tangents
    inverse = jnp.linalg.pinv(A + B, hermitian=True)
    to_A, to_B = inverse @ B, inverse @ A
    return _parallel_sum(A, B), dagger(to_A) @ dA @ to_A + dagger(to_B) @ dB @ to_B


@jax.jit
def _checked_sum(A: Matrix, B: Matrix) -> Matrix:
    total = _parallel_sum(symmetric_part(A), symmetric_part(B))
    return jnp.where(is_valid_matrix(A) & is_valid_matrix(B), total, np.nan)


def parallel_sum(A: MatrixLike, B: MatrixLike) -> Matrix:
    """Anderson and Duffin's A (A + B)⁺ B, for positive semi-definite A and B of any rank.

    For invertible matrices it is (A⁻¹ + B⁻¹)⁻¹, as for resistors in parallel.

    Args:
        A: a symmetric or Hermitian positive semi-definite matrix.
        B: another of the same size.

    Returns:
        A third such matrix, whose range is where the ranges of A and B meet.

    Example:
        >>> zf.parallel_sum([[2, 0], [0, 1]], [[2, 0], [0, 0]]).round(12).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    A, B = _as_semidefinite(A, "A"), _as_semidefinite(B, "B")
    if A.shape != B.shape:
        raise ValueError(f"A has shape {A.shape} but B has shape {B.shape}; they must match.")
    return _checked_sum(A, B)


def quasi_projection(A: MatrixLike, B: MatrixLike) -> Matrix:
    """The paper's !(A, B) = 2 A (A + B)⁺ B, which is twice their `parallel_sum`.

    Args:
        A: a symmetric or Hermitian positive semi-definite matrix.
        B: another of the same size.

    Returns:
        A third such matrix, whose range is where the ranges of A and B meet.

    Example:
        >>> zf.quasi_projection([[2, 0], [0, 1]], [[2, 0], [0, 0]]).round(12).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """
    return 2 * parallel_sum(A, B)


def _as_maps(L: MatrixLike, M: MatrixLike | None) -> list[Inexact[Array, "n _"]]:
    maps = []
    for name, given in {"L": L, "M": M}.items():
        if given is None:
            continue
        given = as_array(given, name, complex_ok=True)
        if given.ndim != 2 or given.size == 0:
            raise ValueError(f"{name} must be a non-empty matrix, but has shape {given.shape}.")
        if (value := concrete(given)) is not None:
            check_finite(value, name)
        maps.append(to_float64(given))
    if len(maps[0]) != len(maps[-1]):
        raise ValueError(f"L has {len(maps[0])} rows but M has {len(maps[-1])}; they must match.")
    return maps


def range_projection(L: MatrixLike, M: MatrixLike | None = None) -> Matrix:
    """The orthogonal projection onto the range of L, or onto Range L ∩ Range M.

    Args:
        L: a real or complex matrix with n rows, of any rank.
        M: another with n rows, or None.

    Returns:
        The (n, n) matrix of the projection.

    Example:
        >>> zf.algebra.range_projection([[1], [1]]).round(12).tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """

    def onto(L: Array) -> Matrix:
        return symmetric_part(L @ jnp.linalg.pinv(L))

    projections = [onto(each) for each in _as_maps(L, M)]
    return projections[0] if M is None else 2 * _parallel_sum(*projections)


def range_quasi_projection(L: MatrixLike, M: MatrixLike | None = None) -> Matrix:
    """L Lᴴ, or !(L Lᴴ, M Mᴴ): the range and kernel of `range_projection`, with no inverse of L.

    Args:
        L: a real or complex matrix with n rows, of any rank.
        M: another with n rows, or None.

    Returns:
        A positive semi-definite (n, n) matrix.

    Example:
        >>> zf.algebra.range_quasi_projection([[1], [1]]).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """
    squares = [symmetric_part(each @ dagger(each)) for each in _as_maps(L, M)]
    return squares[0] if M is None else 2 * _parallel_sum(*squares)
