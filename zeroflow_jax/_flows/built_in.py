"""What the built-in flows share: one formula for all their rates, and the target D."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.matrices import Matrix, Scalar, off_diagonal
from .._inputs import is_valid_matrix
from .base import Flow
from .field import Field
from .target import as_target, check_size, is_per_member, spread, target_matrix


def differences(d: Float[Array, " n"]) -> Matrix:
    return d[:, None] - d[None]


class BuiltInFlow(Flow):
    def _rate(self, gap: Array, pull: Array, X: Matrix) -> Array:
        """The decay rate of an entry between eigenvalues `gap` apart, drawn apart by `pull`."""
        return gap * pull

    @abc.abstractmethod
    def _pull(self, gap: Array, X: Matrix) -> Array:
        """The strongest pull across a gap of this size, wherever its eigenvalues stand."""

    def _pulls(self, diagonal: Float[Array, " n"]) -> Matrix:
        """The pull on each entry near a diagonal."""
        return self._pull(differences(diagonal), jnp.diag(diagonal))

    def rate_bounds(self, X0: Matrix, eigenvalues: Float[Array, " n"]) -> tuple[Scalar, Scalar]:
        gaps = jnp.abs(differences(eigenvalues))
        rates = self._rate(gaps, self._pull(gaps, X0), X0)
        rates = jnp.where(rates[0, -1] > 0, rates, 1.0)
        return rates[0, -1], jnp.max(rates)

    def decay_rates(self, diagonal: Float[Array, " n"]) -> Matrix:
        return self._rate(differences(diagonal), self._pulls(diagonal), jnp.diag(diagonal))

    def batched_fields(self, n: int) -> tuple[str, ...]:
        return ()

    def _field(self, X: Any, stacked: bool) -> Field:
        pattern = self.pattern_for(X)
        return Field(self, None) if pattern is None else super()._field(X, stacked)


class Towards(BuiltInFlow):
    """A flow that is pulled by a target D."""

    D: Array | None

    def __init__(self, D: Any = None) -> None:
        self.D = as_target(D)

    def _pull(self, gap: Array, X: Matrix) -> Array:
        return spread(target_matrix(self.D, len(X)))

    def _pulls(self, diagonal: Float[Array, " n"]) -> Matrix:
        D = target_matrix(self.D, len(diagonal))
        if jnp.any(off_diagonal(D)):
            raise ValueError(
                "D is not diagonal, so entries do not decay one by one. Use stability."
            )
        return differences(jnp.diagonal(D))

    def is_valid(self) -> Array | bool:
        D = self.D
        return super().is_valid() & (
            D is None or is_valid_matrix(D if D.ndim == 2 else jnp.diag(D))
        )

    def batched_fields(self, n: int) -> tuple[str, ...]:
        check_size(self.D, n)
        mine = ("D",) if self.D is not None and is_per_member(self.D, n) else ()
        return mine + super().batched_fields(n)
