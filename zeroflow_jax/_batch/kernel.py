"""The *kernel*: Taylor steps of small matrices on a CPU, with a member in each lane of the vector
units.

Only the series is its own. A member is prepared, has its steps checked and chosen, and is concluded
by the code of a single run, so it takes the same steps to within rounding. When it ends, the next
member takes its lane. One whose system is close to singular is solved again by itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Scalar, Vector, or_else
from .._equations.equation import Equation, Projection
from .._equations.series import Expansion, Series, record_equation
from .._integrate.control import decide
from .._integrate.loop import Run, advance, flow_time, goes_on
from .._integrate.problem import Problem, Settings
from .._integrate.run import conclude
from .._integrate.taylor import Taylor, TaylorStepper
from .._projection.dense import is_doubtful
from .._results.solution import Solution
from .._transforms import join, select, split
from .._types import PyTree
from .kernel_series import LANES, Workspace, expand, workspace
from .members import blank, length, pick

_LARGEST = 14


def serves(equation: Equation, settings: Settings) -> bool:
    """Can the kernel solve this member? It needs a real matrix, and a constant v and w."""

    def is_constant(equation: Equation) -> bool:
        tape = record_equation(equation, 0.0, jnp.zeros((equation.space.n,) * 2))[0]
        return not any(output in tape.moving for output in tape.outputs)

    return (
        isinstance(equation, Projection)
        and equation.space.n <= _LARGEST
        and equation.routes[-1].route.startswith("dense")
        and isinstance(settings.solver, Taylor | None)
        and settings.ts is None
        and not (equation.space.hermitian or equation.timed or settings.eigenvectors)
        and not settings.dense
        and series_kind(equation)[1]
        and eqx.filter_eval_shape(is_constant, equation)
    )


class _Lane(NamedTuple):
    problem: list  # its arrays
    v: Vector
    w: Scalar
    wm: Vector
    run: Run
    leaves: Array  # whether the kernel has given the member up


class _State(NamedTuple):
    lanes: _Lane
    members: Array  # the number of each lane's member, or the length of the chunk if it has none
    due: Array  # the lanes that wait for a new member
    taken: Array  # the members that have had a lane
    series: Workspace
    results: tuple[Solution, Array]  # with a last row for the lanes that have no member


def _eigenvalues(problem: Problem, y: Vector, square: Vector) -> Vector:
    """An estimate of the state's eigenvalues from the traces of X² and X³, in place of `eigh`.

    Each trace shows the eigenvalues' drift along one direction. `conclude` measures all of it.
    """
    start, weighted = problem.stepper.accuracy.eigenvalues, problem.equation.space.multiplicity() * y
    second, third = jnp.sum(weighted * y) - jnp.sum(start**2), jnp.sum(weighted * square - 0) - jnp.sum(start**3)
    along = start * second / (2 * jnp.sum(start**2)) + start**2 * third / (3 * jnp.sum(start**4))
    return start + along / 2


def _step(static: tuple, state: _State) -> _State:
    def move(lane: _Lane) -> tuple[Scalar, Vector]:
        end, run = join(lane.problem, static).end, lane.run
        t1 = jnp.where(run.memory.end > end * (1 - 2e-14), end, run.memory.end)
        return t1, run.y + run.front.series.change(t1 - flow_time(run.t))

    def check(lane: _Lane, t1: Scalar, y1: Vector, new: tuple) -> tuple[_Lane, Array]:
        problem, run, (rates, pivots, square) = join(lane.problem, static), lane.run, new
        t0, size, pivot = flow_time(run.t), problem.equation.space.norm(y1) ** 2, pivots.min()
        series, eigenvalues = Series(rates, run.front.own.reach), _eigenvalues(problem, y1, square)
        expansion = Expansion(series, eigenvalues, pivot / jnp.minimum(size, lane.w))
        step = problem.stepper.checked(t0, t1, y1, run.front, expansion)
        keep, memory = decide(problem, run.memory, t0, t1, run.y, step)
        run = Run(*select(keep, (t1, y1, step.front), run[:3]), memory, None, None)
        leaves = is_doubtful(pivot, size, lane.w) | ~jnp.isfinite(step.error)
        return lane._replace(run=run, leaves=leaves), leaves | ~goes_on(problem, run)

    lanes = state.lanes
    t1, y1 = jax.vmap(move)(lanes)
    degree = join(pick(lanes.problem, 0), static).stepper.degree
    series = expand(state.series, y1.T, lanes.v.T, lanes.wm.T, lanes.run.front.own.reach, degree)
    lanes, ended = jax.vmap(check, (0, 0, 0, -1))(lanes, t1, y1, series[:3])
    due = ended & (state.members < length(state.results) - 1)
    return state._replace(lanes=lanes, due=due, series=series)


def _put(stack: PyTree, index: Array, item: PyTree) -> PyTree:
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
    return jax.tree.map(put, stack, item)


def in_kernel(
    start: Callable[[PyTree], tuple[Problem, Run]], members: PyTree, size: Array
) -> tuple[Solution, Array]:
    """The solutions of the first `size` members, and the steps that each took in the kernel."""
    count = length(members)
    example = start(pick(members, 0))[0]
    static, space = split(example)[1], example.equation.space

    def enter(number: Array) -> _Lane:
        problem, run = start(pick(members, jnp.minimum(number, count - 1)))
        equation = problem.equation
        w, v = equation.terms(0.0, problem.centred)
        v, wm = space.pack(equation.pattern(v)), w * space.entries(equation.pattern.mask)
        return _Lane(split(problem)[0], v, w, wm, run, jnp.array(False))

    def finish(lane: _Lane) -> tuple[Solution, Array]:
        problem = join(lane.problem, static)
        run = jax.lax.cond(lane.leaves, lambda: advance(problem), lambda: lane.run)
        return conclude(problem, run), lane.run.memory.steps.astype(float)

    def change(state: _State) -> _State:
        """Finish one lane's member, and give it the next."""
        k = jnp.argmax(state.due)
        lane, old = pick(state.lanes, k), state.members[k]
        result = jax.lax.cond(old < count, finish, functools.partial(blank, finish), lane)
        new = jnp.where(state.taken < size, state.taken, count)
        lanes, numbers, due = _put(state[:3], k, (enter(new), new, jnp.array(False)))
        results = _put(state.results, old, result)
        return _State(lanes, numbers, due, state.taken + 1, state.series, results)

    def busy(state: _State) -> Array:
        return jnp.any(state.members < count)

    def cycle(state: _State) -> _State:
        state = jax.lax.while_loop(lambda state: state.due.any(), change, state)
        step = functools.partial(_step, static)
        return jax.lax.while_loop(lambda state: busy(state) & ~state.due.any(), step, state)

    def stacked(item: PyTree, rows: int) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), item)

    lane, none = jax.eval_shape(enter, size), jnp.full(LANES, count, np.int32)
    series, results = workspace(space.n, example.stepper.length), jax.eval_shape(finish, lane)
    state = _State(
        stacked(lane, LANES), none, none > 0, jnp.int32(0), series, stacked(results, count + 1)
    )
    state = jax.lax.while_loop(lambda state: state.due.any(), cycle, state)
    return jax.tree.map(lambda x: x[:count], state.results)
