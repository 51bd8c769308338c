"""The adapter to diffrax: `diffeqsolve` runs the loop, saves states and differentiates.

It is handed a solver that calls our stepper, and a step-size controller that calls `decide`. All
that works round diffrax is here:

- The priming step runs from −2 to −1 in diffrax's time, and all times below 0 stand for 0. So
  even a run to t1 = 0 takes one more step, which carries the derivative in t1.
- The controller is told nothing of a step but its ends and its error estimate, so the whole `Step`
  travels as that estimate. The controller also stops the run: a diffrax event would evaluate the
  equation once more in each step, and would look only at a step's ends.
- The controller ends the run at t1 too, and diffrax is given a fixed end far away. To round a t1
  that varies, it would compile 1,700 more operations.
- The equation is not in the term or in `args`, where diffrax would warn of complex arrays.
"""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Scalar, Vector
from .._equations.series import Series
from .._transforms import frozen, replace
from .._types import PyTree
from . import control
from .derivatives import allows_forward_mode, reverse_mode_only
from .problem import FOREVER, Problem
from .stepper import Front, Step, Stepper

_BEFORE, _PRIMED = -2.0, -1.0
# Reverse mode keeps this many states, or fewer if they would outgrow the budget. A series is a
# larger state and covers more time.
_CHECKPOINTS, _SERIES_CHECKPOINTS = 512, 128
_CHECKPOINT_BYTES = 2**27


class Run(NamedTuple):
    """Where a run stands. Continuing from here gives the steps that it would have taken anyway."""

    t: Scalar  # in diffrax's time
    y: Vector
    front: Front
    memory: control.Memory
    saved: Array | None  # the states at the problem's `ts`
    reached: Array | None  # which of them have been filled in
    trail: tuple[Array, Array] | None = None  # for dense output, the time and state of each step


def flow_time(t: Scalar) -> Scalar:
    return jnp.where(t < 0, 0.0, t)


class _Curve(diffrax.AbstractLocalInterpolation):
    t0: Scalar
    t1: Scalar
    y0: Vector
    curve: Series

    def evaluate(self, t0: Any, t1: object = None, left: bool = True) -> Vector:
        return self.y0 + self.curve.change(t0 - flow_time(self.t0))


class _Solver(diffrax.AbstractSolver):
    stepper: Stepper
    term_structure = diffrax.AbstractTerm  # pyright: ignore[reportAssignmentType]
    interpolation_cls = _Curve  # pyright: ignore[reportAssignmentType]

    def func(self, terms: object, t0: object, y0: Vector, args: object) -> Vector:
        raise NotImplementedError("only diffrax's own controllers ask for the velocity")

    def init(self, terms: object, t0: object, t1: object, y0: Vector, args: object) -> Front:
        return self.stepper.start(y0)

    def step(
        self,
        terms: object,
        t0: Any,
        t1: Any,
        y0: Vector,
        args: object,
        solver_state: Front,
        made_jump: object,
    ) -> tuple:
        step = _step(self.stepper, flow_time(t0), flow_time(t1), y0, solver_state)
        curve = {"y0": y0, "curve": step.curve}
        return step.y, frozen(step), curve, step.front, diffrax.RESULTS.successful


@eqx.filter_jit  # diffrax traces the loop's body three times, and this keeps the first trace
def _step(stepper: Stepper, t0: Scalar, t1: Scalar, y0: Vector, front: Front) -> Step:
    return stepper.step(t0, t1, y0, front)


_decide = eqx.filter_jit(control.decide)


class _Controller(diffrax.AbstractStepSizeController):
    problem: Problem
    memory: control.Memory

    def wrap(self, direction: object) -> "_Controller":
        return self

    def init(self, *_: object) -> tuple[Scalar, control.Memory]:  # pyright: ignore
        return jnp.where(self.memory.steps == 0, _PRIMED, self._end(self.memory)), self.memory

    def _end(self, memory: control.Memory) -> Scalar:
        return jnp.where(memory.end < self.problem.end, memory.end, self.problem.end)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Scalar, t1: Scalar, y0: Vector, *others: PyTree
    ) -> tuple:
        _, _, step, _, memory = others
        keep, memory = _decide(self.problem, memory, flow_time(t0), flow_time(t1), y0, step)
        t, results = jnp.where(keep, t1, t0), diffrax.RESULTS
        goes_on = control.goes_on(self.problem, memory) & (t < self.problem.end)
        result = results.where(goes_on, results.successful, results.event_occurred)
        return keep, t, self._end(memory), False, memory, result


def _only_times(problem: Problem) -> Problem:
    """The problem, with derivatives only in the times that a step may end on.

    Reverse mode would carry a zero through the loop for every other array. XLA can give such zeros
    one buffer and then write a result into it, which spoils the gradient in X0.
    """
    fixed, settings = frozen(problem), problem.settings
    times = {name: getattr(settings, name) for name in ("t1", "ts", "jump_ts")}
    return replace(fixed, settings=dataclasses.replace(fixed.settings, **times))


class _TrustingTimes(diffrax.AbstractAdjoint):
    """`adjoint`, saving at `ts` as they were given.

    diffrax checks them by a host callback, which blocks `jax.export` and the compilation cache.
    They have been validated already, and a check whose result is unused is not compiled.
    """

    adjoint: diffrax.AbstractAdjoint
    ts: Array

    def loop(self, *, saveat: diffrax.SaveAt, **rest: PyTree) -> PyTree:  # pyright: ignore
        saveat = eqx.tree_at(lambda saveat: saveat.subs["ts"].ts, saveat, self.ts)
        return self.adjoint.loop(saveat=saveat, **rest)


def checkpoints(problem: Problem) -> int:
    """The states that reverse mode keeps."""
    stepper, y0 = problem.stepper, problem.start()
    rows = len(eqx.filter_eval_shape(stepper.start, y0).series.rates)
    most = _SERIES_CHECKPOINTS if stepper.interpolates else _CHECKPOINTS
    return int(np.clip(_CHECKPOINT_BYTES // (8 * (3 + rows) * len(y0)), 32, most))


def begin(problem: Problem) -> Run:
    """A run before its first step."""
    y0, ts, saved, reached = problem.start(), problem.settings.ts, None, None
    if ts is not None:
        saved, reached = jnp.zeros((len(ts), len(y0))), jnp.zeros(len(ts), bool)
    run = Run(
        jnp.array(_BEFORE), y0, problem.stepper.start(y0), control.start(problem), saved, reached
    )
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), run)


def advance(problem: Problem, run: Run | None = None, steps: int | None = None) -> Run:
    """Start a run or continue one that `goes_on`, for at most `steps` steps or to its end."""
    adjoint = problem.settings.adjoint
    if not allows_forward_mode(adjoint):
        problem = reverse_mode_only(problem)
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints(problem))
    before, ts = begin(problem) if run is None else run, problem.settings.ts
    done = None if run is None or run.reached is None else jnp.sum(run.reached)
    saves = {"end": diffrax.SubSaveAt(t1=True)}
    if ts is not None:
        if done is not None:
            # diffrax starts from the first of `ts`, so those that are done go to the back.
            ts = jnp.roll(jnp.where(np.arange(len(ts)) < done, np.inf, ts), -done)
        ts = jnp.asarray(ts)
        saves["ts"], adjoint = diffrax.SubSaveAt(ts=ts), _TrustingTimes(adjoint, ts)
    if problem.settings.dense:
        saves["steps"] = diffrax.SubSaveAt(steps=True)
    out: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(_unused),
        _Solver(problem.stepper),
        t0=_BEFORE if run is None else run.t,
        t1=FOREVER,
        dt0=None,
        y0=before.y,
        saveat=diffrax.SaveAt(subs=saves, controller_state=True, solver_state=True),
        stepsize_controller=_Controller(_only_times(problem), before.memory),
        solver_state=before.front,
        adjoint=adjoint,
        max_steps=problem.max_steps if steps is None else steps,
        throw=False,
    )
    saved, reached = (None, None) if ts is None else (out.ys["ts"], jnp.isfinite(out.ts["ts"]))
    if done is not None and before.saved is not None:
        earlier = jnp.arange(len(before.saved)) < done
        saved = jnp.where(earlier[:, None], before.saved, jnp.roll(out.ys["ts"], done, axis=0))
        reached = earlier | jnp.roll(jnp.isfinite(out.ts["ts"]), done)
    trail = (flow_time(out.ts["steps"]), out.ys["steps"]) if "steps" in saves else None
    t, y = out.ts["end"][0], out.ys["end"][0]
    return Run(t, y, out.solver_state, out.controller_state, saved, reached, trail)


def _unused(t: object, y: Vector, args: object) -> Vector:
    return y


def goes_on(problem: Problem, run: Run) -> Array:
    return control.goes_on(problem, run.memory) & (run.t < problem.end)
