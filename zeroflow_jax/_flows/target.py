"""The target D: None for diag(1, …, n), a vector for a diagonal, or a symmetric matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, off_diagonal, symmetric_part
from .._inputs import as_array, as_symmetric, check_finite, concrete, to_float64, widen


def as_target(D: Any) -> Array | None:
    """Check D. Stacks, (count, n) or (count, n, n), are judged member by member in the solve."""
    if D is None:
        return None
    D = as_array(D, "D")
    if not 1 <= D.ndim <= 3 or D.size == 0 or (D.ndim == 3 and D.shape[1] != D.shape[2]):
        raise ValueError(f"D must be a vector or a square matrix, but has shape {D.shape}.")
    if D.ndim == 2 and D.shape[0] == D.shape[1]:
        try:
            return as_symmetric(D, "D")
        except ValueError as error:
            if "not symmetric" not in str(error):
                raise
            raise ValueError(
                f"{error} A square D is always one matrix; to give each of n members its own "
                "diagonal, pass shape (n, n, n)."
            ) from None
    if D.ndim == 1 and (value := concrete(D)) is not None:
        check_finite(value.astype(np.float64), "D")
    return widen(D) if D.ndim == 3 else to_float64(D)


def is_per_member(D: Array, n: int) -> bool:
    return D.shape not in ((n,), (n, n))


def check_size(D: Array | None, n: int) -> None:
    if D is not None and is_per_member(D, n) and D.shape[1:] not in ((n,), (n, n)):
        raise ValueError(
            f"D has shape {D.shape} but the matrix is {n} × {n}. Give a vector of length {n} or a "
            f"symmetric {n} × {n} matrix, or for a batch a stack of either."
        )


def target_matrix(D: Array | None, n: int) -> Matrix:
    if D is None:
        return jnp.asarray(np.diag(np.arange(1.0, n + 1)))
    return jnp.diag(D) if D.ndim == 1 else symmetric_part(D)


def spread(D: Matrix) -> Scalar:
    """Gershgorin's bound on the width of D's spectrum; exact for a diagonal."""
    radius = jnp.sum(jnp.abs(off_diagonal(D)), axis=1)
    return jnp.max(jnp.diagonal(D) + radius) - jnp.min(jnp.diagonal(D) - radius)
