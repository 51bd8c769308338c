"""The memory that one member of a batch takes."""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax

from .._algebra.matrices import Matrix
from .._algebra.space import Space
from .._equations.equation import Equation, Projection
from .._equations.series import record_equation
from .._inputs import widen
from .._integrate.loop import begin, checkpoints
from .._integrate.problem import Problem, Settings, prepare
from .._projection.schur import tile_bytes


class Footprint(NamedTuple):
    """Bytes."""

    stepping: float
    waiting: float = 0.0  # in the queue of `lanes.py`, or 0 if there is none
    reversing: float = 0.0


def result_bytes(space: Space, settings: Settings) -> float:
    saved, copies = 0 if settings.ts is None else len(settings.ts), 1 + settings.eigenvectors
    entries = space.n**2 * (2 if space.hermitian else 1)
    return 8.0 * (
        entries * (3 + copies * saved)
        + settings.dense * (space.size + entries * settings.eigenvectors)
    )


def _bytes(tree: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if eqx.is_array(x))


def _series_bytes(problem: Problem) -> int:
    """Taylor's stacks: X, K, y, the rates, a window on them, Q, and those of the user's code."""
    stepper: Any = problem.stepper
    if not stepper.interpolates:
        return 0
    tape, values = record_equation(problem.equation, 0.0, problem.X0)
    length, stacks = stepper.length, 8 + 3 * problem.settings.eigenvectors
    return 2 * _bytes(tape.stacks(values, length)) + stacks * length * _bytes(problem.X0)


def _kept_states(problem: Problem) -> int:
    adjoint, steps = problem.settings.adjoint, problem.max_steps
    if adjoint is None:
        return min(checkpoints(problem), steps)
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
        return min(adjoint.checkpoints or math.isqrt(2 * steps), steps)
    if isinstance(adjoint, diffrax.DirectAdjoint):
        return 16 * math.ceil(math.log(steps + 1, 16))  # nested scans of 16 steps
    return 0


@eqx.filter_jit
def _measure(equation: Equation, X0: Matrix, settings: Settings) -> Footprint:
    problem, n = prepare(equation, widen(X0), settings), len(X0)
    run = begin(problem)
    stepping = equation.working_bytes() + _series_bytes(problem) + 4 * _bytes(run)
    if isinstance(equation, Projection):
        stepping += max(tile_bytes(n, choice.capacity) for choice in equation.routes) * (
            4 if equation.space.hermitian else 1
        )
    # Saved states are no part of a checkpoint, unless the adjoint is made of scans.
    direct = isinstance(settings.adjoint, diffrax.DirectAdjoint)
    state = _bytes(run if direct else run._replace(saved=None))
    waiting = 2 * (_bytes((problem, run)) + result_bytes(equation.space, settings))
    return Footprint(stepping, waiting, 6 * stepping + 2 * _kept_states(problem) * state)


def footprint(arguments: tuple, per_member: tuple) -> Footprint:
    """For the vectorized schedule, from the shapes in a member's run."""

    def one(x: Any, mapped: bool) -> Any:
        return jax.ShapeDtypeStruct(x.shape[mapped:], x.dtype) if eqx.is_array(x) else x

    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return eqx.filter_eval_shape(_measure, *jax.tree.map(one, arguments, per_member))
