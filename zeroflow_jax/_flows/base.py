"""What every flow shares: its checks, and its binding to a starting matrix."""

import abc
import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._algebra.matrices import Matrix, Scalar, symmetric_part
from .._algebra.pattern import Pattern, check_holds, holds, with_capacity
from .._inputs import as_symmetric, is_sound
from .._lambda.choice import Plan, working_bytes
from .._lambda.restore import restore_spectrum
from .._memory import require_memory
from .target import check_size, is_per_member


class Flow(eqx.Module):
    """The type of every flow. `flow(X)` is X', and works under jit, vmap and grad.

    Bad input raises `ValueError` where it can be seen, and gives NaN where it is traced.
    """

    def __call__(self, X: Any) -> Matrix:
        X = as_symmetric(X, "X")
        return _checked_velocity(bind(self, X, "X"), X)

    def __hash__(self) -> int:
        """By identity, because `jax.jit(flow)` needs a hash and arrays have none."""
        return id(self)

    def _prepare(self, X: Any) -> tuple[Pattern | None, Plan]:
        """The pattern and the λ-routes for a start X, or for a stack of starts."""
        return None, ()

    def _accepts(self, X: Matrix, plan: Plan) -> Array | bool:
        """For traced input: can the flow's own settings start from X?"""
        return True

    @abc.abstractmethod
    def _motion(self, X: Matrix, pattern: Any, plan: Plan) -> tuple[Matrix, Matrix]:
        """X' and the skew K with X' = [K, X]."""

    @abc.abstractmethod
    def _rate(self, gap: Array, X: Matrix) -> Array:
        """How fast, at most, eigenvectors mix whose eigenvalues are `gap` apart."""


class Field(eqx.Module):
    """A flow whose pattern and λ-routes are fixed: all that time stepping needs to know."""

    flow: Flow
    pattern: Pattern | None
    plan: Plan = eqx.field(static=True)

    def __call__(self, X: Matrix) -> tuple[Matrix, Matrix]:
        """X' and the skew K with X' = [K, X]."""
        return self.flow._motion(X, self.pattern, self.plan)

    def confine(self, X: Matrix) -> Matrix:
        """Changes no valid X, but makes gradients symmetric and keeps them in the pattern."""
        X = symmetric_part(X)
        return X if self.pattern is None else self.pattern(X)

    def free(self, n: int) -> Bool[Array, "n n"]:
        """The entries that may move."""
        return jnp.ones((n, n), dtype=bool) if self.pattern is None else self.pattern.mask

    def rates(self, X: Matrix, eigenvalues: Float[Array, " n"]) -> tuple[Scalar, Scalar]:
        """The rate across the whole spectrum, and the fastest rate across any gap."""
        rates = self.flow._rate(jnp.abs(eigenvalues[:, None] - eigenvalues[None]), X)
        rates = jnp.where(rates[0, -1] > 0, rates, 1.0)
        return rates[0, -1], jnp.max(rates)

    def restore(self, X: Matrix, eigenvalues: Float[Array, " n"]) -> Matrix:
        return restore_spectrum(X, self.pattern, eigenvalues)

    def screen(self, X: Matrix) -> tuple[Bool[Array, ""], "Field", Matrix]:
        """Is traced input valid? If not, harmless stand-ins keep NaN out of shared gradients."""
        valid = is_sound(X) & self.flow._accepts(X, self.plan)
        flow = self.flow
        if self.pattern is not None:
            valid &= holds(self.pattern, X)
        D, weight = getattr(flow, "D", None), getattr(flow, "weight", None)
        if D is not None:
            valid &= is_sound(D if D.ndim == 2 else jnp.diag(D))
        if weight is not None:
            valid &= jnp.isfinite(weight) & (weight > 0)
            flow = changed(flow, weight=jnp.where(valid, weight, 1.0))
        if D is not None:
            flow = changed(flow, D=jnp.where(valid, D, 0.0))
        return valid, changed(self, flow=flow), self.confine(jnp.where(valid, X, 0.0))

    def working_bytes(self, n: int) -> float:
        """Roughly the memory that stepping one matrix takes."""
        return 8.0 * 60 * n * n + (working_bytes(self.plan, n) if self.plan else 0)

    def per_member(self, n: int) -> "Field":
        """This field with each leaf replaced by whether it has a leading batch axis."""
        marks = jax.tree.map(lambda _: False, self)
        flow = marks.flow
        if (D := getattr(self.flow, "D", None)) is not None:
            flow = changed(flow, D=is_per_member(D, n))
        if (weight := getattr(self.flow, "weight", None)) is not None:
            flow = changed(flow, weight=weight.ndim == 1)
        pattern = jax.tree.map(lambda mask: mask.ndim == 3, self.pattern)
        return changed(marks, flow=flow, pattern=pattern)


def changed(module: Any, **fields: Any) -> Any:
    """A copy of a module with other fields. It skips `__init__`, and so the input checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def bind(flow: Flow, X: Any, name: str) -> Field:
    """Check a flow against a start, or a stack of starts, and fix its pattern and routes."""
    if not isinstance(flow, Flow):
        raise ValueError(
            f"flow must be a flow such as ZeroFlow(), but is {flow!r}. For a field of your own, "
            "use QuasiProjectedFlow(v)."
        )
    n, count = X.shape[-1], X.shape[0] if X.ndim == 3 else None
    check_size(getattr(flow, "D", None), n, count, name)
    weight, given = getattr(flow, "weight", None), getattr(flow, "pattern", None)
    if weight is not None and weight.shape not in ((), (count,)):
        raise ValueError(
            f"weight has shape {weight.shape} but {name} has shape {X.shape}. Give one number, "
            "or one for each member of a batch."
        )
    if given is not None and count is None:
        check_holds(given, X, name)
    elif given is not None and given.mask.shape not in (X.shape, (n, n)):
        raise ValueError(
            f"pattern has shape {given.mask.shape} but {name} has shape {X.shape}. Give one "
            "pattern of the members' size, or one for each member."
        )
    pattern, plan = flow._prepare(X)
    if pattern is not None:
        # Keep what the routes do not read out of the compiled program's key.
        pattern = with_capacity(pattern, plan[-1].capacity)
        flow = changed(flow, pattern=None)
    field = Field(flow, pattern, plan)
    require_memory(field.working_bytes(n), f"A flow at n = {n}")
    return field


@eqx.filter_jit
def _checked_velocity(field: Field, X: Matrix) -> Matrix:
    valid, field, X = field.screen(X)
    return jnp.where(valid, field(X)[0], np.nan)
