"""Two zero-preserving flows that set their own weight, and so need the spectral route."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import (
    Matrix,
    Scalar,
    centred,
    norm,
    off_diagonal,
    or_else,
)
from .built_in import Towards
from .masked import MaskedFlow
from .target import as_target, target_matrix

# Each of these is a fraction of s = ‖off X‖.
_ROOT_WEIGHT = 0.05
_TILT = 0.03
_UNEVENNESS = 0.6


class DiagonalizingFlow(MaskedFlow):
    """The zero-preserving Wegner flow, with three changes that get it to the diagonal.

    - √w is proportional to s = ‖off X‖. A large weight smooths the passage near singular systems
      early on, and a small one resolves close eigenvalues late. No scale is left to choose.
    - A small Zero-flow term, also proportional to s, moves a constant diagonal.
    - Entries are pulled to zero at uneven rates. With even ones, a star among the edges can turn
      without changing ‖off X‖, and the flow comes to rest on that plateau.
    """

    def __init__(self) -> None:
        super().__init__(None, None, "spectral")

    def _w(self, X: Matrix) -> Scalar:
        return self._terms(X)[0]

    def _v(self, X: Matrix) -> Matrix:
        return self._terms(X)[1]

    def _terms(self, X: Matrix) -> tuple[Scalar, Matrix]:
        k, off = np.arange(X.shape[0]), off_diagonal(X)
        # Fixed numbers with no symmetry, which the flow would otherwise conserve.
        row, column = np.maximum.outer(k, k), np.minimum.outer(k, k)
        uneven = 1 + _UNEVENNESS * np.cos((row * (row + 1) / 2 + column) ** 2)
        tilt = centred(jnp.asarray(np.diag(np.sqrt((k + 1) / len(k)))))
        s = norm(off)
        w = (_ROOT_WEIGHT * or_else(s, 1.0)) ** 2
        return w, (_TILT * s * tilt - uneven * off) / w

    def _pull(self, gap: Array, X: Matrix) -> Array:
        return (1 + _UNEVENNESS) * gap / self._w(X)


class ProjectedGradientFlow(Towards, MaskedFlow):
    """Appendix A's X' = P (D − X), with P the orthogonal projection that the Zero flow replaces.

    P projects onto the isospectral directions inside the pattern. It is the limit of
    !(A, w m) / 2w as w → 0, taken here at √w = 1e-10 ‖X − mean‖: eigenvalues closer than that
    count as equal. Arguments are as for `ZeroFlow`.
    """

    def __init__(self, D: Any = None, pattern: Any = None) -> None:
        MaskedFlow.__init__(self, pattern, None, "spectral")
        self.D = as_target(D)

    def _w(self, X: Matrix) -> Scalar:
        return 1e-20 * or_else(jnp.sum(centred(X) ** 2), 1.0)

    def _v(self, X: Matrix) -> Matrix:
        return centred(target_matrix(self.D, X.shape[0])) / (2 * self._w(X))

    def _pull(self, gap: Array, X: Matrix) -> Array:
        w = self._w(X)
        return jnp.where(gap**2 > w, super()._pull(gap, X) / (2 * w), 0.0)

    def _pulls(self, diagonal: Array) -> Matrix:
        return super()._pulls(diagonal) / (2 * self._w(jnp.diag(diagonal)))
