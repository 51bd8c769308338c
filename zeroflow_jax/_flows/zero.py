"""The flows that keep a pattern of zeros: X' = !(A, w m) v(X), with A = [[·, X], X]."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, centred, off_diagonal, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .._inputs import as_scalar, visible
from .._lambda.choice import METHODS, Plan, choose, is_accurate, planned_step
from .base import Flow
from .target import as_target, spread, target_matrix

# The Wegner flow's default weight, as a fraction of ‖X − mean‖².
_WEGNER_WEIGHT = 1e-8


class MaskedFlow(Flow):
    """The quasi-projection of a field v onto the isospectral directions inside a pattern."""

    pattern: Pattern | None
    weight: Array | None
    method: str = eqx.field(static=True)

    def __init__(self, pattern: Any, weight: Any, method: str) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
        self.pattern = None if pattern is None else Pattern(pattern)
        self.weight = (
            None if weight is None else as_scalar(weight, "weight", positive=True, members=True)
        )
        self.method = method

    @abc.abstractmethod
    def _v(self, X: Matrix) -> Matrix: ...

    def _w(self, X: Matrix) -> Scalar:
        return jnp.ones(()) if self.weight is None else self.weight

    def _ratio(self, X: Any) -> float | None:
        """The largest ‖X − mean‖² / w among the starts, if it can be seen."""
        X, w = visible(X), visible(1.0 if self.weight is None else self.weight)
        if X is None or w is None:
            return None
        with np.errstate(all="ignore"):  # a member of a batch may hold anything
            X = X.astype(np.float64, copy=False)
            diagonal = np.diagonal(X, axis1=-2, axis2=-1)
            squares = np.sum(X * X, axis=(-2, -1), where=~np.eye(X.shape[-1], dtype=bool))
            ratio = (squares + X.shape[-1] * diagonal.var(axis=-1)) / w
        return float(np.max(ratio, initial=0.0, where=np.isfinite(ratio)))

    def _prepare(self, X: Any) -> tuple[Pattern, Plan]:
        pattern = Pattern.from_matrix(X) if self.pattern is None else self.pattern
        # In a batch, a member too large for a named route is marked and not raised.
        ratio = None if X.ndim == 3 and self.method != "auto" else self._ratio(X)
        return pattern, choose(self.method, pattern, ratio)

    def _accepts(self, X: Matrix, plan: Plan) -> Array:
        return is_accurate(plan, X, self._w(X))

    def _motion(self, X: Matrix, pattern: Pattern, plan: Plan) -> tuple[Matrix, Matrix]:
        u, _, K = planned_step(plan, X, pattern, self._w(X), self._v(X))
        return 2 * u, 2 * K

    def _pull(self, gap: Array, X: Matrix) -> Array:
        """How much v differs between two eigenvectors whose eigenvalues are `gap` apart."""
        return spread(self._v(X))

    def _rate(self, gap: Array, X: Matrix) -> Array:
        w = self._w(X)
        return 2 * gap * (w / (w + gap**2)) * self._pull(gap, X)


class ZeroFlow(MaskedFlow):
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

    D: Array | None

    def __init__(
        self, D: Any = None, pattern: Any = None, *, weight: Any = 1.0, method: str = "auto"
    ) -> None:
        super().__init__(pattern, weight, method)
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
        v = jnp.asarray(self.v(X))
        if v.shape != X.shape or jnp.iscomplexobj(v):
            raise ValueError(
                f"v(X) must be a real matrix of X's shape {X.shape}, but is {v.dtype} of shape "
                f"{v.shape}."
            )
        return symmetric_part(v.astype(X.dtype))
