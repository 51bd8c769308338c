"""diffrax's time loop, run to its end or a few steps at a time."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Scalar
from .._steppers.base import State
from .adjoint import TrustingTimes, allows_forward_mode, checkpoint_count, reverse_mode_only
from .controller import Memory
from .problem import Problem


class Run(NamedTuple):
    """Where a run stands. Continuing from here gives the steps that it would have taken anyway."""

    t: Scalar
    y: State
    solver_state: Any
    memory: Memory
    saved: Array | None  # the packed states at the problem's `ts`
    reached: Array | None  # which of them have been filled in


def state_bytes(problem: Problem) -> float:
    """Roughly what one checkpoint of reverse mode holds."""
    y0, stepper = problem.start(), problem.controller.stepper
    copies = 3 + (stepper.solver.length if stepper.interpolates else 1)  # pyright: ignore
    return 8.0 * copies * sum(leaf.size for leaf in jax.tree.leaves(y0))


def checkpoints(problem: Problem) -> int:
    return checkpoint_count(state_bytes(problem), problem.controller.stepper.interpolates)


def begin(problem: Problem) -> Run:
    """A run before its first step."""
    controller, y0, args = problem.controller, problem.start(), (problem.field, problem.unit)
    solver, terms, t0 = controller.stepper.solver, controller.stepper.terms, jnp.zeros(())
    order = solver.error_order(terms)
    end, memory = controller.init(terms, t0, problem.end, y0, None, args, solver.func, order)
    saved, reached = None, None
    if problem.ts is not None:
        saved, reached = jnp.zeros((len(problem.ts), len(y0[0]))), jnp.zeros(len(problem.ts), bool)
    run = Run(t0, y0, solver.init(terms, t0, end, y0, args), memory, saved, reached)
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), run)


def advance(problem: Problem, run: Run | None = None, steps: int | None = None) -> Run:
    """Start a run or continue one that `goes_on`, for at most `steps` steps or to its end."""
    controller, adjoint = problem.controller, problem.settings.adjoint
    y0, args, ts = (
        problem.start() if run is None else run.y,
        (problem.field, problem.unit),
        problem.ts,
    )
    done = None if run is None or run.reached is None else jnp.sum(run.reached)
    if ts is not None and done is not None:
        # diffrax starts from the first of `ts`, so those that are done go to the back, as never.
        ts = jnp.roll(jnp.where(run.reached, jnp.inf, ts), -done)  # pyright: ignore
    if not allows_forward_mode(adjoint):
        y0, args, ts = reverse_mode_only((y0, args, ts))
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints(problem))
    saves = [diffrax.SubSaveAt(t1=True)]
    if ts is not None:
        saves.append(diffrax.SubSaveAt(ts=ts, fn=lambda _, y, __: y[0]))
        adjoint = TrustingTimes(adjoint, ts)
    out: Any = diffrax.diffeqsolve(
        controller.stepper.terms,
        controller.stepper.solver,
        t0=0.0 if run is None else run.t,
        t1=problem.end,
        dt0=None,
        y0=y0,
        args=args,
        saveat=diffrax.SaveAt(subs=saves, controller_state=True, solver_state=True),
        stepsize_controller=dataclasses.replace(controller, resumed=run and run.memory),
        solver_state=run and run.solver_state,
        adjoint=adjoint,
        max_steps=controller.max_steps if steps is None else steps,
        throw=False,
    )
    saved, reached = (None, None) if ts is None else (out.ys[1], jnp.isfinite(out.ts[1]))
    if run is not None and done is not None:
        saved, reached = (jnp.roll(x, done, axis=0) for x in (saved, reached))  # pyright: ignore
        saved, reached = jnp.where(run.reached[:, None], run.saved, saved), run.reached | reached  # pyright: ignore
    y = jax.tree.map(lambda y: y[0], out.ys[0])
    return Run(out.ts[0][0], y, out.solver_state, out.controller_state, saved, reached)


def goes_on(problem: Problem, run: Run) -> Array:
    return problem.controller.goes_on(run.memory) & (run.t < problem.end)
