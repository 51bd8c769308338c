"""The classical flows X' = [K(X), X]. They keep the eigenvalues but fill in zeros."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Matrix, centred, tangent, tangent_adjoint
from .._lambda.choice import Plan
from .base import Flow
from .target import as_target, spread, target_matrix


class BracketFlow(Flow):
    @abc.abstractmethod
    def _generator(self, X: Matrix) -> Matrix: ...

    def _motion(self, X: Matrix, pattern: None, plan: Plan) -> tuple[Matrix, Matrix]:
        X = centred(X)
        K = self._generator(X)
        return tangent(K, X), K


class DoubleBracketFlow(BracketFlow):
    """X' = [[D, X], X]. D is a symmetric matrix or a vector; None means diag(1, …, n)."""

    D: Array | None

    def __init__(self, D: Any = None) -> None:
        self.D = as_target(D)

    def _generator(self, X: Matrix) -> Matrix:
        return tangent_adjoint(centred(target_matrix(self.D, X.shape[0])), X)

    def _rate(self, gap: Array, X: Matrix) -> Array:
        return gap * spread(target_matrix(self.D, X.shape[0]))


class WegnerFlow(BracketFlow):
    """X' = [[diag X, X], X]."""

    def _generator(self, X: Matrix) -> Matrix:
        diagonal = jnp.diagonal(X)
        return (diagonal[:, None] - diagonal[None]) * X

    def _rate(self, gap: Array, X: Matrix) -> Array:
        return gap**2


class TodaFlow(BracketFlow):
    """X' = [X, L − Lᵀ], with L the strictly lower part of X. It keeps staircase patterns.

    It sorts the eigenvalues downwards. On tridiagonal matrices it equals the double bracket flow
    with D = diag(n, …, 1), not with diag(1, …, n) as the paper has it.
    """

    def _generator(self, X: Matrix) -> Matrix:
        return jnp.triu(X, 1) - jnp.tril(X, -1)

    def _rate(self, gap: Array, X: Matrix) -> Array:
        return gap
