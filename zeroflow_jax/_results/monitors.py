"""The paper's two monitors."""

import jax
from jaxtyping import Array, Float

from .._algebra.lapack import eigh
from .._algebra.matrices import Matrix, Scalar, norm, off_diagonal, or_else, symmetric_part


def spectrum(X: Matrix) -> Float[Array, " n"]:
    return eigh(symmetric_part(jax.lax.stop_gradient(X)))[0]


def d_ev(X: Matrix, eigenvalues: Float[Array, " n"]) -> Scalar:
    """The relative distance of X's spectrum from the start's. It carries no gradient."""
    return norm(spectrum(X) - eigenvalues) / or_else(norm(eigenvalues), 1.0)


def off_reference(X0: Matrix) -> Scalar:
    """What d_off divides by: the start's off-diagonal norm, or its whole norm if diagonal."""
    return or_else(norm(off_diagonal(X0)), or_else(norm(X0), 1.0))


def d_off(X: Matrix, X0: Matrix) -> Scalar:
    return norm(off_diagonal(X)) / off_reference(X0)


@jax.jit
def along(Xs: Float[Array, "k n n"], X0: Matrix) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    eigenvalues = spectrum(X0)
    return jax.vmap(lambda X: (d_ev(X, eigenvalues), d_off(X, X0)))(Xs)
