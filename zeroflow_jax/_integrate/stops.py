"""The rules that end a run before its end time: at the diagonal, at rest, or on the user's event.

A stop looks at each good step. If the step went well past the point where the run should end, the
stop has it taken again, to end just beyond that point. `locate` then goes back the last short
way, along the series at the step's end.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, Vector
from .._algebra.space import Space
from .._equations.series import Series
from .._results.status import Status
from .._transforms import for_any_member, frozen, select
from .._types import PyTree, ScalarLike
from .stepper import Accuracy, Step, Stepper

RUNNING = int(Status.END_TIME)  # the code of a run that nothing has stopped
# Explicit steppers hover within a few tolerances of an equilibrium; this many contain that.
_HOVER = 30
_HOVER_STEPS = 200
_RETAKES = 8  # of a step that overshoots the diagonal's threshold. Only rounding can use them up.
_LAST_BIT = 1e-4  # of a step: how far the last one may go past an event


class Move(NamedTuple):
    """A step from (t0, y0) to t1, as the stops see it."""

    t0: Scalar
    t1: Scalar
    y0: Vector
    step: Step
    priming: Array
    wanted: Scalar  # the length that the stepper would like next
    retakes: Array  # the steps that stops have had taken again


class End(NamedTuple):
    """The end of a run's last step."""

    t: Scalar
    y: Vector
    series: Series
    stepper: Stepper

    def after(self, delay: Scalar) -> Vector:
        return self.stepper.beyond(self.t, self.y, self.series, delay)


class Verdict(NamedTuple):
    """`state` and `code` count only if the step is kept."""

    state: PyTree
    code: Array
    retake: Array | bool = False
    end: ScalarLike = np.inf  # the latest end for the next step


class Stop(eqx.Module):
    space: Space = eqx.field(static=True)

    def start(self, y0: Vector) -> PyTree:
        """What the stop remembers from step to step."""
        return None

    @abc.abstractmethod
    def look(self, state: PyTree, move: Move) -> Verdict: ...

    def locate(self, state: PyTree, code: Array, end: End) -> tuple[Array, Scalar]:
        """Whether the run ended on a crossing of this stop's, and how long after `end` that was.

        The delay carries the crossing's derivatives.
        """
        return jnp.array(False), jnp.zeros(())


def _root(residual: Callable[[Scalar], Scalar], crossed: Array, delay: Scalar) -> Scalar:
    """`delay`, with the derivatives that keep `residual` at its value there."""

    def guarded(delay: Scalar) -> Scalar:
        return jnp.where(crossed, residual(delay), delay)

    found = jnp.where(crossed, frozen(delay), 0.0)
    return jax.lax.custom_root(guarded, found, lambda _, x: x, lambda slope, x: x / slope(1.0))


class Diagonal(Stop):
    """The run is diagonal once ‖off X‖ ≤ tol · reference.

    Without `locates` it ends after the first step past that threshold.
    """

    tol: Scalar
    reference: Scalar
    accuracy: Accuracy
    locates: bool = eqx.field(static=True)

    def d_off(self, y: Vector) -> Scalar:
        return self.space.off_norm(y) / self.reference

    def _window(self) -> Scalar:
        """The last step must end this close below the threshold, in log d_off."""
        return jnp.minimum(1e-3, 0.1 * jnp.sqrt(self.accuracy.rtol) / self.tol)

    def look(self, state: None, move: Move) -> Verdict:
        before, after = self.d_off(move.y0), self.d_off(move.step.y)
        # A flow of the user's own may move away from a diagonal start.
        stays = self.d_off(move.step.front.series.velocity) <= 1e-14 * self.accuracy.stiffness
        diagonal = (after <= self.tol) & (after <= before) & (stays | ~move.priming)
        code = jnp.where(diagonal, int(Status.DIAGONAL), RUNNING)
        if not self.locates:
            return Verdict(None, code)
        # Aim for the middle of the window, taking log d_off for a straight line.
        half = self._window() / 2
        before, after = (jnp.log(jnp.maximum(d / self.tol, 1e-20)) + half for d in (before, after))
        approaching = (before > half) & (after < before) & (move.retakes < _RETAKES)
        meeting = move.t0 + (move.t1 - move.t0) * before / (before - after)
        end = jnp.where(approaching, meeting, np.inf)
        return Verdict(None, code, approaching & (after < -half), end)

    def locate(self, state: None, code: Array, end: End) -> tuple[Array, Scalar]:
        stop, last, ahead = frozen((self, end.y, end.series))

        def newton(_: int, delay: Scalar) -> Scalar:
            miss, slope = jax.jvp(lambda d: stop.d_off(last + ahead.change(d)), (delay,), (1.0,))
            return delay - (miss - stop.tol * (1 - 1e-13)) / slope

        falling = jax.jvp(stop.d_off, (last,), (ahead.velocity,))[1] < 0
        crossed = (code == int(Status.DIAGONAL)) & falling
        delay = jax.lax.fori_loop(0, 3, newton, jnp.zeros(()))
        moved = jnp.abs(delay) * self.space.norm(ahead.velocity)
        located = (
            (moved <= jnp.sqrt(self.accuracy.rtol) * stop.reference)
            & (stop.d_off(last) >= stop.tol * (1 - 2 * stop._window()))
            & (stop.d_off(last + ahead.change(delay)) <= stop.tol)
        )

        def residual(delay: Scalar) -> Scalar:
            d_off = self.d_off(end.after(delay))
            return jnp.log(jnp.where(crossed, d_off, 1.0) / self.tol)

        return crossed, _root(residual, crossed, jnp.where(located & self.locates, delay, 0.0))


class _Anchor(NamedTuple):
    """Where, when and how many steps ago the state last moved by more than the tolerance."""

    y: Vector
    t: Scalar
    steps: Array


class Rest(Stop):
    """The run is at rest once it gets nowhere. `rate` is the flow's across the whole spectrum.

    Speed is averaged since the anchor was set, because hovering has speed but gets nowhere. It is
    measured against the off-diagonal norm, so a slow approach to a diagonal is not rest.
    """

    rate: Scalar
    accuracy: Accuracy

    def start(self, y0: Vector) -> _Anchor:
        return _Anchor(y0[: self.space.size], jnp.zeros(()), jnp.int32(0))

    def look(self, state: _Anchor, move: Move) -> Verdict:
        space, (rtol, atol, stiffness, _) = self.space, self.accuracy
        y = move.step.y[: space.size]
        off, moved, elapsed = space.off_norm(y), space.norm(y - state.y), move.t1 - state.t
        radius = _HOVER * (space.n * atol + rtol * off)
        slow = moved <= jnp.clip(10 * rtol, 1e-10, 1e-6) * off * self.rate * elapsed
        unresolved = (off <= radius) & (state.steps >= _HOVER_STEPS)
        at_rest = (slow & (elapsed * stiffness > 1e-3)) | unresolved
        left = moved > radius + _HOVER * rtol * space.norm(y)
        stayed = state._replace(steps=state.steps + 1)
        anchor = select(left, _Anchor(y, move.t1, jnp.int32(0)), stayed)
        return Verdict(anchor, jnp.where(at_rest, int(Status.AT_REST), RUNNING))


class _Side(NamedTuple):
    sign: Scalar  # of the function so far, or 0 while it has been zero
    past: Scalar  # how far the last step went past the crossing


class Until(Stop):
    """The run ends where `function(t, X)` changes sign. A zero at the start does not count."""

    function: Callable[[Scalar, Matrix], ScalarLike]
    mean: Scalar
    samples: int = eqx.field(static=True)

    def value(self, t: Scalar, y: Vector) -> Scalar:
        try:
            value = self.function(t, self.space.unpack(y) + self.mean * np.eye(self.space.n))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ValueError(
                "until(t, X) cannot be compiled. Write it in jax.numpy, with jnp.where in place "
                "of an if on values."
            ) from error
        is_array = isinstance(value, jax.Array | np.ndarray | np.number | float)
        if not is_array or np.ndim(value) or jnp.result_type(value).kind not in "fi":
            got = (
                f"{jnp.result_type(value)} of shape {np.shape(value)}" if is_array else repr(value)
            )
            raise ValueError(
                f"until(t, X) must give one real number, but gives {got}. Return one that changes "
                "sign where the run should stop, such as X[0, 0].real - 1."
            )
        return jnp.asarray(value, float)

    def start(self, y0: Vector) -> _Side:
        return _Side(jnp.zeros(()), jnp.zeros(()))

    def look(self, state: _Side, move: Move) -> Verdict:
        def along(delay: Scalar) -> Scalar:
            return frozen(self.value(move.t0 + delay, move.y0 + move.step.curve.change(delay)))

        h = move.t1 - move.t0
        values = jax.vmap(along)(h * (np.arange(1, self.samples + 1) / self.samples))
        signs = jnp.sign(values)
        sign = jnp.where(state.sign == 0, signs[jnp.argmax(signs != 0)], state.sign)
        # A value that is not a number ends the run too, unless the crossing comes first.
        over = ((signs != sign) & ((state.sign != 0) | (signs != 0))) | jnp.isnan(values)
        crossed, first = jnp.any(over), jnp.argmax(over)

        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            return select(jnp.sign(along(middle)) == sign, (middle, ends[1]), (ends[0], middle))

        def bisect() -> tuple[Scalar, Scalar]:
            ends = h * (first / self.samples), h * ((first + 1) / self.samples)
            delay = jax.lax.fori_loop(0, 52, halve, ends)[1]
            return delay, along(delay)

        delay, value = jax.lax.cond(for_any_member(crossed), bisect, lambda: (h, values[0]))
        ending = jnp.where(jnp.isnan(value), int(Status.NON_FINITE), int(Status.EVENT))
        window = jnp.maximum(_LAST_BIT * move.wanted, 1e-13 * move.t1)
        retake = crossed & (h - delay > window)
        end = jnp.where(retake, move.t0 + delay + window / 2, np.inf)
        return Verdict(_Side(sign, h - delay), jnp.where(crossed, ending, RUNNING), retake, end)

    def locate(self, state: _Side, code: Array, end: End) -> tuple[Array, Scalar]:
        crossed = code == int(Status.EVENT)
        # Where there was no crossing the function may have no derivative, which must do no harm.
        end = End(*select(crossed, end[:3], frozen(end[:3])), end.stepper)
        delay = _root(lambda d: self.value(end.t + d, end.after(d)), crossed, -state.past)
        return crossed, delay
