"""Step-size control that also decides when a run is over.

A diffrax event would have to evaluate the field once more in each step. The controller sees both
ends of the step, so it learns the speed for nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Scalar, multiplicity, norm
from . import progress
from .status import Status

# The packed X, and Q times X's size if eigenvectors are carried.
State = tuple[Array, Array | None]

# Explicit steppers hover within a few tolerances of an equilibrium; this many contain that.
_HOVER = 30
_HOVER_STEPS = 200
_PRIMING = 1e-30


def error_norm(y: State) -> Scalar:
    """The root mean square over all n² entries, as if X were not packed."""
    x, Q = y
    weights = multiplicity(x.size)
    square = jnp.sum(weights / weights.sum() * x * x)
    return jnp.sqrt(square if Q is None else jnp.maximum(square, jnp.mean(Q * Q)))


def _size(x: Array) -> Scalar:
    return norm(x * multiplicity(x.size) ** 0.5)


def _off_size(x: Array) -> Scalar:
    return norm(x * (2 * multiplicity(x.size) - 2) ** 0.5)


class Anchor(NamedTuple):
    """Where and when the state last moved by more than the tolerance."""

    x: Array
    t: Scalar
    steps: Array


class Memory(NamedTuple):
    pid: Any
    anchor: Anchor | None
    code: Array


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """diffrax's PID controller, with a first step, a step limit and the stopping rules.

    Attributes:
        x0: the packed start.
        pace, stiffness: the flow's rate across the whole spectrum, and its fastest rate.
        stops: times that a step must end on. Interpolated states would be less accurate.
        limit: the longest step while some direction lies unexcited; see `adjoint.step_limit`.
        dormant: whether one does for the whole run, and not only until the state moves.
        reference, tol: the run is diagonal once ‖off X‖ ≤ tol · reference. With `tol` None it
            runs to the end time, which is 1.
        primes: whether the solver needs a priming step; see `stages.Scanned`.
    """

    rtol: Scalar
    atol: Scalar
    x0: Array
    pace: Scalar
    stiffness: Scalar
    stops: Array | None
    limit: Scalar
    dormant: Array
    reference: Scalar
    tol: Scalar | None
    primes: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    norm: Callable = eqx.field(static=True, default=error_norm)

    def _pid(self) -> diffrax.PIDController:
        return diffrax.PIDController(rtol=self.rtol, atol=self.atol, norm=self.norm)

    def _first_step(self) -> Scalar:
        return 0.01 / jnp.maximum(self.stiffness, 0.01 if self.tol is None else 0.0)

    def _stopping(self, start: Any, end: Any) -> Any:
        if self.stops is None:
            return end
        return jnp.min(self.stops, initial=end, where=self.stops > start)

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: State, dt0: None, *rest: Any
    ) -> tuple[Any, Memory]:
        first = self._first_step() * (_PRIMING if self.primes else 1.0)
        t_next, pid = self._pid().init(terms, t0, t1, y0, first, *rest)
        anchor = None if self.tol is None else Anchor(self.x0, jnp.zeros(()), jnp.int32(0))
        return self._stopping(t0, t_next), Memory(pid, anchor, jnp.int32(Status.END_TIME))

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1: State,
        args: Any,
        error: State,
        order: Any,
        memory: Memory,
    ) -> tuple:
        t0, t1, y0, y1, error = jax.lax.stop_gradient((t0, t1, y0, y1, error))
        keep, start, end, jump, pid, _ = self._pid().adapt_step_size(
            t0, t1, y0, y1, args, error, order, memory.pid
        )
        priming = self.primes & (t0 == 0)
        end = jnp.where(priming & keep, self._first_step(), end)
        x = jnp.where(keep, y1[0], y0[0])
        unexcited = self.dormant | (_size(x - self.x0) < 1e-4 * self.reference)
        end = jnp.where(unexcited, jnp.minimum(end, start + self.limit), end)

        collapsed = end - start <= jnp.maximum(1e-15 * start, 1e-14 / self.stiffness)
        finite = jnp.all(jnp.isfinite(y1[0]) & jnp.isfinite(error[0]))
        failure = jnp.where(finite, int(Status.OUT_OF_STEPS), int(Status.NON_FINITE))
        code = jnp.where(collapsed & jnp.logical_not(keep), failure, int(Status.END_TIME))
        anchor, fraction = memory.anchor, start
        if anchor is not None:
            anchor, ending = self._watch(anchor, start, y0[0], x)
            code = jnp.where(keep & ~priming, ending, code)
            fraction = jnp.log(_off_size(x) / self.reference) / jnp.log(self.tol)  # pyright: ignore
        if self.progress:
            progress.show(fraction, _off_size(x) / self.reference)
        result = diffrax.RESULTS.where(
            code == int(Status.END_TIME), diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred
        )
        memory = Memory(pid, anchor, code.astype(jnp.int32))
        return keep, start, self._stopping(start, end), jump, memory, result

    def _watch(self, anchor: Anchor, t: Any, before: Array, x: Array) -> tuple[Anchor, Array]:
        """Is the state diagonal, or at rest?

        Speed is averaged since the anchor, because hovering has speed but gets nowhere. It is
        measured against the off-diagonal norm, so a slow approach to a diagonal is not rest.
        """
        assert self.tol is not None
        off = _off_size(x)
        diagonal = (off <= self.tol * self.reference) & (off <= _off_size(before))

        n = multiplicity(x.size).sum() ** 0.5
        radius = _HOVER * (n * self.atol + self.rtol * off)
        moved, elapsed = _size(x - anchor.x), t - anchor.t
        slow = moved <= jnp.clip(10 * self.rtol, 1e-10, 1e-6) * off * self.pace * elapsed
        unresolved = (off <= radius) & (anchor.steps >= _HOVER_STEPS)
        at_rest = (slow & (elapsed * self.stiffness > 1e-3)) | unresolved

        left = moved > radius + _HOVER * self.rtol * _size(x)
        stayed = anchor._replace(steps=anchor.steps + 1)
        anchor = jax.tree.map(
            lambda a, b: jnp.where(left, a, b), Anchor(x, t, jnp.int32(0)), stayed
        )
        ending = jnp.where(at_rest, int(Status.AT_REST), int(Status.END_TIME))
        return anchor, jnp.where(diagonal, int(Status.DIAGONAL), ending)
