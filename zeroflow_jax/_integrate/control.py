"""After each step: keep it or not, where the next one ends, and whether the run goes on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Scalar, Vector
from .._results import monitors
from .._results.status import Status
from .._transforms import frozen, select
from .._types import PyTree
from . import progress
from .problem import Problem
from .stepper import Step
from .stops import RUNNING, Diagonal, Move


class Memory(NamedTuple):
    end: Scalar  # of the next step
    wanted: Scalar  # its length, before anything cut it short
    stops: tuple[PyTree, ...]  # each stop's own state
    code: Array
    steps: Array  # with the priming step
    rejected: Array
    retakes: Array
    pivot: Scalar  # the least so far


def start(problem: Problem) -> Memory:
    """The memory before the priming step."""
    none, states = (
        jnp.int32(0),
        tuple(stop.start(frozen(problem.start())) for stop in problem.stops),
    )
    wanted, pivot = problem.stepper.first_length(), jnp.full((), np.inf, float)
    return Memory(jnp.zeros(()), wanted, states, jnp.int32(RUNNING), none, none, none, pivot)


def goes_on(problem: Problem, memory: Memory) -> Array:
    return (memory.code == RUNNING) & (memory.steps < problem.max_steps)


def _fastest_growth(problem: Problem, move: Move, size: Scalar) -> Scalar:
    """The rate of the fastest exponential growth among the small entries off the diagonal.

    Such a weak link decides when the path leaves a saddle, so it needs its relative accuracy even
    while it lies far below `atol`. An entry counts if it grew over the step at about the rate that
    it has at both ends. That leaves out noise, and entries that fill in as a power of t.
    """
    space, h = problem.equation.space, move.t1 - move.t0
    off = slice(space.n, space.size)
    x0, x1 = move.y0[off], move.step.y[off]
    after = move.step.front.series.velocity[off] / x1
    before = jnp.where(move.priming, after, move.step.curve.velocity[off] / x0)
    least = jnp.minimum(before, after)
    steady = (least > 0) & (1 / after - 1 / before <= 0.2 * h) & (x1 / x0 >= 1 + h * least / 2)
    small = jnp.abs(x1) < 0.01 * size / space.n
    fastest = jnp.max(after, where=steady & small, initial=0.0)
    return jnp.minimum(fastest, problem.stepper.accuracy.stiffness)


def _show_progress(problem: Problem, t: Scalar, y: Vector) -> None:
    d_off = problem.equation.space.off_norm(y) / monitors.off_reference(problem.X0)
    tols = [stop.tol for stop in problem.stops if isinstance(stop, Diagonal)]
    progress.show(jnp.log(d_off) / jnp.log(tols[0]) if tols else t / problem.end, d_off)


def decide(
    problem: Problem, memory: Memory, t0: Scalar, t1: Scalar, y0: Vector, step: Step
) -> tuple[Array, Memory]:
    """Whether to keep the step from (t0, y0) to t1, and the memory after it."""
    landings = problem.landings
    problem, memory, t0, t1, y0, step = frozen((problem, memory, t0, t1, y0, step))
    stepper, space = problem.stepper, problem.equation.space
    # One reduction for the three compiles and runs faster than one for each.
    vectors = jnp.stack([step.y, step.y - problem.start(), step.front.series.velocity])
    size, distance, speed = jax.vmap(space.norm)(vectors)
    finite = jnp.isfinite(step.error + size)
    if (jumps := problem.jumps) is not None:
        crossing = jnp.any((jumps[0] <= t0) & (t1 <= jumps[1]))
        step = step._replace(error=jnp.where(crossing & finite, 0.0, step.error))
    good, wanted = step.error < 1, stepper.next_length(step, t1 - t0, memory.wanted)

    move = Move(t0, t1, y0, step, memory.steps == 0, wanted, memory.retakes)
    verdicts = [stop.look(own, move) for stop, own in zip(problem.stops, memory.stops, strict=True)]
    retake, latest, code = jnp.array(False), jnp.array(np.inf), jnp.array(RUNNING)
    for verdict in reversed(verdicts):
        retake |= good & verdict.retake
        latest = jnp.where(good, jnp.minimum(latest, verdict.end), latest)
        code = jnp.where(verdict.code == RUNNING, code, verdict.code)
    keep = good & ~retake
    states = select(keep, tuple(verdict.state for verdict in verdicts), memory.stops)
    t = jnp.where(keep, t1, t0)

    collapsed = ~good & (wanted <= jnp.maximum(1e-15 * t0, 1e-14 / stepper.accuracy.stiffness))
    failure = jnp.where(finite, int(Status.OUT_OF_STEPS), int(Status.NON_FINITE))
    code = jnp.where(keep, code, jnp.where(collapsed, failure, RUNNING))
    if problem.equation.timed:
        code = jnp.where(~keep | problem.equation.is_valid(t1), code, int(Status.INVALID_INPUT))
    if problem.settings.progress:
        _show_progress(problem, t, jnp.where(keep, step.y, y0))

    length = jnp.minimum(wanted, stepper.span() / _fastest_growth(problem, move, size))
    at_start = distance < 1e-4 * monitors.off_reference(problem.centred)
    length = jnp.where(problem.has_zero | at_start, jnp.minimum(length, problem.limit), length)
    end = jnp.minimum(t + length, latest)
    if landings is not None:
        # The step's end keeps the landing's derivative, which moves a jump with its time.
        ahead = jnp.where(landings > t, landings, np.inf)
        landing = ahead[jnp.argmin(ahead)]
        end = jnp.where(landing < end, landing, end)

    # A singular system does no harm to a matrix that stands still.
    counts = keep & (speed != 0)
    return keep, Memory(
        end=end,
        wanted=wanted,
        stops=states,
        code=code.astype(jnp.int32),
        steps=memory.steps + 1,
        rejected=memory.rejected + ~keep,
        retakes=memory.retakes + retake,
        pivot=jnp.where(counts, jnp.minimum(memory.pivot, step.pivot), memory.pivot),
    )
