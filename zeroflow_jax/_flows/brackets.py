"""The classical flows X' = [K(X), X]. They keep the eigenvalues but fill in zeros."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.matrices import Matrix, centred, tangent_adjoint
from .built_in import BuiltInFlow, Towards, differences
from .target import target_matrix


class DoubleBracketFlow(Towards):
    """X' = [[D, X], X]. D is a symmetric matrix or a vector; None means diag(1, …, n)."""

    def generator(self, X: Matrix) -> Matrix:
        return tangent_adjoint(centred(target_matrix(self.D, len(X))), centred(X))


class WegnerFlow(BuiltInFlow):
    """X' = [[diag X, X], X]."""

    def generator(self, X: Matrix) -> Matrix:
        return differences(jnp.diagonal(X)) * X

    def _pull(self, gap: Array, X: Matrix) -> Array:
        return gap


class TodaFlow(BuiltInFlow):
    """X' = [X, L − Lᵀ], with L the strictly lower part of X. It keeps staircase patterns.

    It sorts the eigenvalues downwards. On tridiagonal matrices it equals the double bracket flow
    with D = diag(n, …, 1), not with diag(1, …, n) as the paper has it.
    """

    def generator(self, X: Matrix) -> Matrix:
        return jnp.triu(X, 1) - jnp.tril(X, -1)

    def _pull(self, gap: Array, X: Matrix) -> Array:
        return jnp.ones(())

    def _pulls(self, diagonal: Float[Array, " n"]) -> Matrix:
        return self.generator(jnp.asarray(np.ones((len(diagonal),) * 2)))
