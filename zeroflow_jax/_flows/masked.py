"""What the flows that keep zeros share: X' = !(A, w m) v(X), with A = [[·, X], X]."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar
from .._algebra.pattern import Pattern, with_capacity
from .._inputs import as_array, as_scalar, concrete, to_float64
from .._projection import choice
from .._projection.step import step
from .._projection.system import Route, Triple
from .built_in import BuiltInFlow
from .field import Field
from .target import spread


def _as_weight(weight: Any) -> Array:
    """One weight is checked now. Of many, a bad one marks its member."""
    if not isinstance(weight, float) and (weight := as_array(weight, "weight")).ndim == 1:
        return to_float64(weight)
    return as_scalar(weight, "weight", positive=True, members=True)


class MaskedFlow(BuiltInFlow):
    """The quasi-projection of a field v onto the isospectral directions inside a pattern."""

    pattern: Pattern | None
    weight: Array | None
    method: str = eqx.field(static=True)

    def __init__(self, pattern: Any, weight: Any, method: str) -> None:
        if method not in choice.METHODS:
            raise ValueError(
                f"method must be one of {', '.join(choice.METHODS)}, but is {method!r}."
            )
        self.pattern = None if pattern is None else Pattern(pattern)
        self.weight = None if weight is None else _as_weight(weight)
        self.method = method

    @abc.abstractmethod
    def _v(self, X: Matrix) -> Matrix: ...

    def _w(self, X: Matrix) -> Scalar:
        return jnp.ones(()) if self.weight is None else self.weight

    def _terms(self, X: Matrix) -> tuple[Scalar, Matrix]:
        """w and v. A series pays for every repeated operation, so a flow may share them here."""
        return self._w(X), self._v(X)

    def generator(self, X: Matrix) -> Matrix:
        if self.pattern is None and concrete(X) is None:
            raise ValueError(
                f"Give this {type(self).__name__} a pattern= to use its generator on traced "
                "matrices: along a path, rounding would fill in the zeros that X shows."
            )
        X = to_float64(X)
        return self._field(X, False)(X)[1]

    def pattern_for(self, X0: Any) -> Pattern:
        return Pattern.from_matrix(X0) if self.pattern is None else self.pattern

    def is_valid(self) -> Array | bool:
        return self.weight is None or jnp.isfinite(self.weight) & (self.weight > 0)

    def batched_fields(self, n: int) -> tuple[str, ...]:
        return ("weight",) if self.weight is not None and self.weight.ndim else ()

    def _rate(self, gap: Array, pull: Array, X: Matrix) -> Array:
        w = self._w(X)
        return 2 * gap * (w / (w + gap**2)) * pull

    def _pull(self, gap: Array, X: Matrix) -> Array:
        return spread(self._v(X))

    def _ratio(self, X: Any) -> float | None:
        """The largest ‖X − mean‖² / w among the starts, if it can be seen."""
        X, w = concrete(X), concrete(1.0 if self.weight is None else self.weight)
        if X is None or w is None:
            return None
        n = X.shape[-1]
        with np.errstate(all="ignore"):  # a member of a batch may hold anything
            X = X.astype(np.float64)
            diagonal = np.einsum("...ii->...i", X)
            diagonal -= diagonal.sum(axis=-1, keepdims=True) / n
            ratio = np.einsum("...ij,...ij->...", X, X) / w
        return float(np.max(ratio, initial=0.0, where=np.isfinite(ratio)))

    def _field(self, X: Any, stacked: bool) -> "MaskedField":
        pattern = self.pattern_for(X)
        pattern = pattern if isinstance(pattern, Pattern) else Pattern(pattern)
        # In a batch, a member too large for a named route is marked and not raised.
        many = X.ndim == 3 or (self.weight is not None and self.weight.ndim == 1)
        ratio = None if many and self.method != "auto" else self._ratio(X)
        plan = choice.choose(self.method, pattern, ratio, by_capacity=stacked)
        # Keep what the routes do not read out of the compiled program's key.
        flow = self if self.pattern is None else eqx.tree_at(lambda flow: flow.pattern, self, None)
        pattern = with_capacity(pattern, choice.capacity_needed(plan, pattern.n))
        return MaskedField(flow, pattern, plan)


class MaskedField(Field):
    """A flow that keeps zeros, with its routes to the pseudo-inverse step fixed."""

    flow: MaskedFlow
    pattern: Pattern
    plan: choice.Plan = eqx.field(static=True)

    def terms(self, X: Matrix) -> tuple[Scalar, Matrix]:
        """w and v."""
        return self.flow._terms(X)

    def step(self, X: Matrix) -> Triple:
        w, v = self.terms(X)
        return choice.on_route(self.plan, self.pattern, functools.partial(step, X, w, v))

    def __call__(self, X: Matrix) -> tuple[Matrix, Matrix]:
        u, _, K = self.step(X)
        return 2 * u, 2 * K

    def _restoring_route(self) -> Route:
        return choice.scale_free_route(self.plan)

    def accepts(self, X: Matrix) -> Array:
        return choice.is_accurate(self.plan, X, self.flow._w(X))

    def working_bytes(self, n: int) -> float:
        return super().working_bytes(n) + choice.working_bytes(self.plan, n)
