"""Tune D by gradient, so that a flow gets closer to the diagonal in a given time."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float
from tqdm import tqdm

from .._algebra.matrices import Matrix, Scalar, centred, norm, symmetric_part
from .._batch.schedule import Layout, lay_out, map_members
from .._flows.base import Flow, admit
from .._flows.field import Field
from .._flows.target import as_target, is_per_member
from .._flows.zero import ZeroFlow
from .._inputs import as_array, as_count, as_stack, as_symmetric
from .._integrate.options import StepOptions, takes_options
from .._integrate.settings import Settings, make_settings
from .._integrate.solution import Solution, SolveError
from .._integrate.status import ADVICE, Status
from .solve_batch import members_of, solve_member

_ADAM = optax.adam(0.05)


class Tuning(eqx.Module):
    """The result of `tune`.

    Attributes:
        D, loss: the best D met, in the shape of the first, and its loss.
        losses: the loss at each step, starting with the first D's. Infinite where a solve failed.
        used: for each member, whether it counts. One that fails with the first D is left out.
    """

    D: Array
    loss: Scalar
    losses: Float[Array, " steps"]
    used: Bool[Array, " count"]

    def __repr__(self) -> str:
        text = f"Tuning: loss {self.losses[0]:.4g} → {self.loss:.4g} in {len(self.losses)} steps"
        if failed := int(np.isinf(self.losses).sum()):
            text += f", of which {failed} had a failed solve"
        if left_out := np.flatnonzero(~np.asarray(self.used)).tolist():
            text += f"; left out members {left_out}"
        return f"{text}\n  D = {np.array2string(np.asarray(self.D), precision=4, prefix='  D = ')}"


def _centred(D: Array) -> Array:
    return D - jnp.mean(D) if D.ndim == 1 else centred(symmetric_part(D))


def _unit(D: Array) -> Array:
    """What the optimizer sees: mean 0 and ‖·‖² = n, so a learning rate suits every scale."""
    return _centred(D) * (np.sqrt(len(D)) / norm(_centred(D)))


def _on_sphere(direction: Array, D0: Array) -> Array:
    return D0 - _centred(D0) + _unit(direction) * (norm(_centred(D0)) / np.sqrt(len(D0)))


def _score(
    field: Field, X0: Matrix, settings: Settings, loss: Callable | None, direction: Array
) -> tuple[Scalar, Array]:
    """One member's loss, infinite if its solve fails, and its status."""
    aimed = eqx.tree_at(lambda field: field.flow.D, field, _on_sphere(direction, field.flow.D))  # pyright: ignore
    sol = solve_member(aimed, X0, settings)
    # Below the tolerance d_off is noise, and its logarithm would drown the other members.
    value = jnp.log10(sol.d_off + settings.rtol) if loss is None else jnp.asarray(loss(sol))
    if value.shape != ():
        raise ValueError(f"loss(sol) must be a single number, but has shape {value.shape}.")
    return jnp.where(sol.ok & jnp.isfinite(value), value, np.inf), sol.code


def _score_and_slope(*arguments: Any) -> tuple[Scalar, Array, Array]:
    (value, code), slope = jax.value_and_grad(_score, -1, has_aux=True)(*arguments)
    return jnp.where(jnp.all(jnp.isfinite(slope)), value, np.inf), slope, code


class _Family(eqx.Module):
    problem: tuple
    marks: tuple
    layout: Layout

    def map(self, function: Callable, direction: Array) -> Any:
        arguments, marks = (*self.problem, direction), (*self.marks, False, False)
        return map_members(function, arguments, marks, self.layout)


@eqx.filter_jit
def _update(
    optimizer: Any,
    state: Any,
    direction: Array,
    value: ArrayLike,
    slope: Array,
    family: _Family,
    used: Array,
) -> tuple[Array, Any]:
    def value_fn(direction: Array) -> Scalar:  # for optimizers that search along a line
        return jnp.mean(family.map(_score, direction)[0], where=used)

    updates, state = optax.with_extra_args_support(optimizer).update(
        slope, state, direction, value=value, grad=slope, value_fn=value_fn
    )
    return _unit(direction + jnp.asarray(updates)), state


def _first_target(flow: Flow, D0: Any, n: int) -> Array:
    admit(flow)
    if "D" not in (field.name for field in dataclasses.fields(flow)):
        raise ValueError(f"{type(flow).__name__} has no D to tune. Use ZeroFlow().")
    D0 = flow.D if D0 is None else as_target(D0)  # pyright: ignore[reportAttributeAccessIssue]
    if D0 is not None and is_per_member(D0, n):
        raise ValueError(f"D has shape {D0.shape} but X0 is {n} × {n}. Give one D of that size.")
    D0 = jnp.arange(1.0, n + 1) if D0 is None else D0
    if norm(_centred(D0)) <= 1e-14 * norm(D0):
        raise ValueError(
            "D0 is a multiple of the identity, so nothing moves and ‖D − mean‖ = 0 leaves nothing "
            "to tune. Give it distinct entries, in a matrix of at least two rows."
        )
    return D0


@takes_options(solver=None)
def tune(
    X0: Any,
    t1: Any,
    *,
    steps: int = 100,
    optimizer: optax.GradientTransformation = _ADAM,
    D0: Any = None,
    loss: Callable[[Solution], Scalar] | None = None,
    flow: Flow | None = None,
    schedule: str = "auto",
    **options: Unpack[StepOptions],
) -> Tuning:
    """Find the D that brings X0 closest to diagonal at time t1.

    D keeps its first mean and ‖D − mean‖, since a larger D is only a longer time. A step with a
    failed solve is never the best, and the search goes on. This is a Python loop: do not jit it.

    Args:
        X0: one matrix, or a stack (count, n, n) that is to share one D.
        steps: how many D to try, the first being D0.
        optimizer: any optax optimizer. It sees D − mean scaled to entries of about 1.
        D0: the first D. A vector tunes a diagonal, a matrix all entries. None means the flow's.
        loss: from one member's `Solution` to a number, averaged over members. None means
            log10(d_off + rtol).
        flow: a flow with a D, which also gives the pattern and weight. None means `ZeroFlow()`.

    Other options are as for `solve_batch`.
    """
    X0 = as_array(X0, "X0")
    X0s = as_stack(X0, "X0") if X0.ndim == 3 else as_symmetric(X0, "X0")[None]
    if t1 is None:
        raise ValueError("tune needs a finite t1: the limit hardly depends on D.")
    steps, (count, n, _) = as_count(steps, "steps"), X0s.shape
    flow = ZeroFlow() if flow is None else flow
    D0 = _first_target(flow, D0, n)
    flow = eqx.tree_at(lambda flow: flow.D, flow, D0, is_leaf=lambda x: x is None)
    progress = options.pop("progress")
    problem, marks = members_of(flow, X0s, make_settings(t1, members=True, **options))
    layout = lay_out(count, 100 * problem[0].working_bytes(n), schedule, 1 if count == 1 else None)
    family = _Family((*problem, loss), marks, layout)

    best = direction = _unit(D0)
    state, losses, used = optimizer.init(direction), [], np.ones(count, dtype=bool)
    for _ in (bar := tqdm(range(steps), unit="step", disable=not progress, leave=False)):
        values, slopes, codes = jax.device_get(family.map(_score_and_slope, direction))
        working = used & np.isfinite(values)
        if not losses:
            used = working
            if not used.any():
                status = Status(int(codes[0]))
                cause = ADVICE.get(status, "The loss or its gradient is not finite.")
                raise SolveError(f"Nothing could be scored with the first D: {status}. {cause}")
        if values[used].mean() < min(losses, default=np.inf):
            best = direction
        losses.append(values[used].mean())
        bar.set_postfix_str(f"best loss {min(losses):.4g}", refresh=False)
        if not working.any():
            direction = _unit(best + direction)  # halfway back to safe ground
            continue
        value, slope = np.asarray(values[working].mean()), slopes[working].mean(axis=0)
        moved, new_state = _update(optimizer, state, direction, value, slope, family, working)
        direction, state = (moved, new_state) if np.isfinite(moved).all() else (best, state)
    history = jnp.asarray(losses)
    return Tuning(_on_sphere(best, D0), history.min(), history, jnp.asarray(used))
