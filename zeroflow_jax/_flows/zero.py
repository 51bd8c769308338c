"""The flows that keep a pattern of zeros: X' = !(A, w m) v(X), with A = [[·, X], X]."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra.matrices import Matrix, Scalar, centred, off_diagonal, or_else, symmetric_part
from .._algebra.pattern import Pattern
from . import probes
from .built_in import Towards
from .masked import MaskedFlow
from .target import as_target, target_matrix

# The Wegner flow's default weight, as a fraction of ‖X − mean‖².
_WEGNER_WEIGHT = 1e-8


class ZeroFlow(Towards, MaskedFlow):
    """The paper's Zero flow, X' = 2 w m (A + w m)⁺ A (D − X). It never increases ‖X − D‖.

    Args:
        D: a symmetric matrix, or a vector for a diagonal one. None means diag(1, …, n).
        pattern: a `Pattern`, a boolean mask or a graph. None means the start's nonzeros.
        weight: w. The paper has 1; the start c X0 wants c² w.
        method: the route to the pseudo-inverse step: "auto", "lstsq", "dense" or "spectral".

    Example:
        >>> print(ZeroFlow()([[0.0, 1.0], [1.0, 0.0]]).diagonal())
        [-0.8  0.8]
    """

    def __init__(
        self, D: Any = None, pattern: Any = None, *, weight: Any = 1.0, method: str = "auto"
    ) -> None:
        MaskedFlow.__init__(self, pattern, weight, method)
        self.D = as_target(D)

    def _v(self, X: Matrix) -> Matrix:
        # A annihilates X and I, and leaving them out spares their rounding errors.
        return centred(target_matrix(self.D, X.shape[0]))


class ZeroWegnerFlow(MaskedFlow):
    """The zero-preserving Wegner flow: v(X) = (diag X − X) / w.

    Near a diagonal every entry whose eigenvalue gap exceeds √w decays at a rate near 2, so the
    flow is not stiff. A constant diagonal is an equilibrium. `weight=None` means
    1e-8 ‖X − mean‖², which the flow conserves. Other arguments are as for `ZeroFlow`.
    """

    def __init__(self, pattern: Any = None, *, weight: Any = None, method: str = "auto") -> None:
        super().__init__(pattern, weight, method)

    def _w(self, X: Matrix) -> Scalar:
        if self.weight is None:
            return _WEGNER_WEIGHT * or_else(jnp.sum(centred(X) ** 2), 1.0)
        return self.weight

    def _ratio(self, X: Any) -> float | None:
        return 1 / _WEGNER_WEIGHT if self.weight is None else super()._ratio(X)

    def _v(self, X: Matrix) -> Matrix:
        return -off_diagonal(X) / self._w(X)

    def _pull(self, gap: Array, X: Matrix) -> Array:
        return gap / self._w(X)


class QuasiProjectedFlow(MaskedFlow):
    """X' = !(A, w m) v(X) for any JAX function v from and to (n, n) matrices.

    Only the symmetric part of v(X) counts. If v is an Equinox module, its arrays can be
    differentiated and changed without compiling again. Other arguments are as for `ZeroFlow`.
    """

    v: Callable[[Matrix], Matrix]

    def __init__(
        self,
        v: Callable[[Matrix], Matrix],
        pattern: Any = None,
        *,
        weight: Any = 1.0,
        method: str = "auto",
    ) -> None:
        if not callable(v):
            raise ValueError("v must be a function of X. For v(X) = D − X, use ZeroFlow(D).")
        super().__init__(pattern, weight, method)
        self.v = v

    def _v(self, X: Matrix) -> Matrix:
        return symmetric_part(probes.real_matrix(self.v(X), X, "v(X)"))

    def decay_rates(self, diagonal: Float[Array, " n"]) -> Matrix:
        full = Pattern(jnp.ones((len(diagonal),) * 2))
        flow = eqx.tree_at(lambda flow: flow.pattern, self, full, is_leaf=lambda x: x is None)
        return probes.decay_rates(flow, diagonal)
