"""diffrax's step-size controller: it asks the stepper for each step, and ends the run.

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

from .._algebra.matrices import Scalar, norm
from .._results.status import Status
from .._steppers.base import PRIMING, State, Stepper, error_norm
from . import progress
from .stopping import Stopping, Watch, packed_norm, packed_off


class Memory(NamedTuple):
    stepper: Any
    watch: Watch | None
    end: Scalar  # of the next step
    code: Array
    steps: Array
    rejected: Array


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """
    Attributes:
        x0, reference: the packed start, and what d_off divides by.
        stopping: None for a run to the end time, which is 1.
        stops: times that a step must end on.
        limit: the longest step while some direction lies unexcited; see `adjoint.step_limit`.
        dormant: whether one does for the whole run, and not only until the state moves.
        resumed: the memory of a run that is being continued.
    """

    stepper: Stepper
    x0: Array
    reference: Scalar
    stopping: Stopping | None
    stops: Array | None
    limit: Scalar
    dormant: Array
    max_steps: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    resumed: Memory | None = None
    norm: Callable = eqx.field(static=True, default=error_norm)

    @property
    def rtol(self) -> Scalar:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.stepper.accuracy.rtol

    @property
    def atol(self) -> Scalar:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.stepper.accuracy.atol

    @property
    def _stiffness(self) -> Scalar:
        return self.stepper.accuracy.stiffness * self.stepper.accuracy.unit

    def _stopped(self, start: Any, end: Any) -> Any:
        if self.stops is None:
            return end
        return jnp.min(self.stops, initial=end, where=self.stops > start)

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: State, dt0: None, args: Any, func: Any, order: Any
    ) -> tuple[Any, Memory]:
        if self.resumed is not None:
            return self.resumed.end, self.resumed
        first = 0.01 / jnp.maximum(self._stiffness, 0.01 if self.stopping is None else 0.0)
        end = self._stopped(t0, first * (PRIMING if self.stepper.primes else 1.0))
        watch = None if self.stopping is None else self.stopping.start(self.x0)
        code, none = jnp.int32(Status.END_TIME), jnp.int32(0)
        return end, Memory(self.stepper.start(first, y0, order), watch, end, code, none, none)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1: State,
        args: Any,
        error: Any,
        order: Any,
        memory: Memory,
    ) -> tuple:
        t0, t1, y0, y1, error = jax.lax.stop_gradient((t0, t1, y0, y1, error))
        keep, end, remembered = self.stepper.judge(t0, t1, y0, y1, error, order, memory.stepper)
        collapsed = ~keep & (end - t0 <= jnp.maximum(1e-15 * t0, 1e-14 / self._stiffness))
        finite = jnp.all(jnp.isfinite(y1[0]) & jnp.isfinite(error[0]))
        failure = jnp.where(finite, int(Status.OUT_OF_STEPS), int(Status.NON_FINITE))
        code, watch = jnp.where(collapsed, failure, int(Status.END_TIME)), memory.watch

        if self.stopping is not None and watch is not None:
            overshot, meeting = self.stopping.aim(watch, t0, t1, y0[0], y1[0])
            end = jnp.where(keep, jnp.minimum(end, meeting), end)
            watch = watch._replace(retries=watch.retries + (keep & overshot))
            keep &= ~overshot
        start, x = jnp.where(keep, t1, t0), jnp.where(keep, y1[0], y0[0])
        done = start
        if self.stopping is not None and watch is not None:
            watch, ending = self.stopping.judge(watch, start, y0[0], x)
            code = jnp.where(keep & ~(self.stepper.primes & (t0 == 0)), ending, code)
            done = jnp.log(self.stopping.d_off(x)) / jnp.log(self.stopping.tol)
        if self.progress:
            progress.show(done, norm(packed_off(x)) / self.reference)

        unexcited = self.dormant | (packed_norm(x - self.x0) < 1e-4 * self.reference)
        end = self._stopped(start, jnp.where(unexcited, jnp.minimum(end, start + self.limit), end))
        steps, rejected = memory.steps + 1, memory.rejected + ~keep
        memory = Memory(remembered, watch, end, code.astype(jnp.int32), steps, rejected)
        result = diffrax.RESULTS.where(
            self.goes_on(memory), diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred
        )
        return keep, start, end, False, memory, result

    def goes_on(self, memory: Memory) -> Array:
        return (memory.code == int(Status.END_TIME)) & (memory.steps < self.max_steps)
