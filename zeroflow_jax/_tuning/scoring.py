"""The loss of many directions on a family of matrices, solved as one batch."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar
from .._batch.layout import Layout
from .._batch.members import solve_member
from .._batch.schedule import map_members
from .._equations.equation import Equation
from .._integrate.problem import Settings
from .._transforms import replace
from .sphere import on_sphere

# Errors shrink with the entries that they are in, so a rough run needs few relative digits.
_ROUGH_RTOL = 1e-4
_ROUGH_ATOL = 0.03  # beside the d_off that is to be resolved


def _score(
    equation: Equation,
    X0: Matrix,
    settings: Settings,
    loss: Callable | None,
    floor: Any,
    direction: Array,
) -> tuple[Scalar, Array]:
    """One member's loss, infinite if its solve fails, and its status."""
    D0 = equation.flow.D
    D = on_sphere(direction, jnp.diagonal(D0) if D0.ndim > direction.ndim else D0)
    sol = solve_member(replace(equation, flow=replace(equation.flow, D=D)), X0, settings)
    # Below the tolerance d_off is noise, and its logarithm would drown the other members.
    value = jnp.log10(sol.d_off + floor) if loss is None else jnp.asarray(loss(sol))
    if value.shape != ():
        raise ValueError(f"loss(sol) must be a single number, but has shape {value.shape}.")
    return jnp.where(sol.ok & jnp.isfinite(value), value, np.inf), sol.code


def _score_and_slope(*arguments: Any) -> tuple[Scalar, Array, Array]:
    (value, code), slope = jax.value_and_grad(_score, -1, has_aux=True)(*arguments)
    return jnp.where(jnp.all(jnp.isfinite(slope)), value, np.inf), code, slope


class Family(eqx.Module):
    """The arguments of `solve_member` for each matrix, and which of their leaves differ."""

    members: tuple
    marks: tuple
    loss: Callable | None
    floor: Any
    layout: Layout

    def pick(self, index: Any) -> tuple:
        return jax.tree.map(lambda x, own: x[index] if own else x, self.members, self.marks)

    def map(self, function: Callable, members: tuple, directions: Any, paired: bool) -> Any:
        arguments = (*members, self.loss, self.floor, directions)
        return map_members(function, arguments, (*self.marks, False, False, paired), self.layout)

    def mean(self, direction: Array, working: Array) -> Scalar:
        """The loss as a JAX function, for optimizers that search along a line."""
        return jnp.mean(self.map(_score, self.members, direction, False)[0], where=working)


class Scores(NamedTuple):
    """The axes are the direction and the member. A member that is left out scores infinity."""

    values: np.ndarray
    codes: np.ndarray
    slopes: np.ndarray | None = None


class Scorer:
    """Scores directions, and counts the solves."""

    def __init__(self, family: Family) -> None:
        equation, X0s, settings = family.members
        X0s = np.asarray(X0s)
        with np.errstate(all="ignore"):  # a member may hold anything
            n = X0s.shape[-1]
            means = np.trace(X0s, axis1=1, axis2=2)[:, None, None] / n
            self._entry = np.linalg.norm(X0s - means * np.eye(n), axis=(1, 2)) / n
        # The default absolute tolerance is spelled out, so that rough runs share the program.
        atol = settings.atol
        if not settings.has_atol:
            atol = settings.rtol * np.where(self._entry > 0, self._entry, 1.0)
        settings = dataclasses.replace(
            settings, atol=np.broadcast_to(atol, len(X0s)), has_atol=np.array(True)
        )
        marks = (*family.marks[:2], dataclasses.replace(family.marks[2], atol=True))
        self.family = dataclasses.replace(family, members=(equation, X0s, settings), marks=marks)
        self.used = np.ones(len(X0s), dtype=bool)
        self.solves = self.gradients = 0

    def spend(self, directions: int, slopes: bool) -> None:
        self.solves += directions * int(self.used.sum())
        self.gradients += directions * int(self.used.sum()) * slopes

    def _loosened(self, level: float) -> Family:
        equation, X0s, settings = self.family.members
        resolved = np.minimum(_ROUGH_ATOL * 10.0**level, _ROUGH_RTOL / 10)
        settings = dataclasses.replace(
            settings,
            rtol=np.asarray(np.maximum(settings.rtol, _ROUGH_RTOL)),
            atol=np.fmax(settings.atol, resolved * self._entry),
        )
        return dataclasses.replace(self.family, members=(equation, X0s, settings))

    def __call__(self, directions: Sequence, slopes: bool = False, rough: Any = None) -> Scores:
        """`rough` is the log10 d_off of each member, if that is all that must be resolved."""
        family = self.family if rough is None else self._loosened(rough)
        count, used = len(directions), np.flatnonzero(self.used)
        results = family.map(
            _score_and_slope if slopes else _score,
            family.pick(np.tile(used, count)),
            np.repeat(np.stack(directions), len(used), axis=0),
            True,
        )
        self.spend(count, slopes)

        def spread(x: np.ndarray, blank: float) -> np.ndarray:
            whole = np.full((count, len(self.used), *x.shape[1:]), blank, x.dtype)
            whole[:, used] = x.reshape(count, len(used), *x.shape[1:])
            return whole

        return Scores(*map(spread, jax.device_get(results), (np.inf, 0, 0.0)))

    def mean(self, values: np.ndarray) -> Any:
        return values[..., self.used].mean(axis=-1)
