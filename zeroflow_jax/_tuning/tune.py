"""Tune D, so that a flow gets closer to the diagonal in a given time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._algebra.matrices import Scalar
from .._batch.layout import Footprint, footprint, lay_out
from .._cores import one_blas_thread
from .._flows.base import Flow
from .._flows.binding import check_flow
from .._flows.target import as_target, is_per_member
from .._flows.zero import ZeroFlow
from .._inputs import as_array, as_count, as_stack, host_symmetric
from .._integrate.problem import Solver
from .._results.solution import Solution
from .._solve.solve_batch import members_of
from .._types import ArrayLike, ScalarLike
from . import search as strategy
from .descent import QuasiNewton
from .result import Tuning
from .scoring import Family, Scorer
from .sphere import centred, length, unit

if TYPE_CHECKING:
    import optax

_TOGETHER = 8  # directions that the vectorized schedule has lanes for
_REVERSING = 10  # a gradient's memory, roughly, in forward runs


def _given_target(flow: Flow, D0: Any, n: int) -> np.ndarray | None:
    check_flow(flow)
    if "D" not in (field.name for field in dataclasses.fields(flow)):
        raise ValueError(f"{type(flow).__name__} has no D to tune. Use ZeroFlow().")
    D0 = as_target(flow.D if D0 is None else D0)  # pyright: ignore[reportAttributeAccessIssue]
    if D0 is not None and is_per_member(D0, n):
        raise ValueError(f"D has shape {D0.shape} but X0 is {n} × {n}. Give one D of that size.")
    return None if D0 is None else np.asarray(D0)


def make_scorer(
    flow: Flow,
    X0s: Any,
    t1: Any,
    loss: Callable | None = None,
    schedule: str = "auto",
    together: int = _TOGETHER,
    **options: Any,
) -> Scorer:
    options.setdefault("solver", None)
    members, marks = members_of(flow, X0s, t1, **options)
    layout = lay_out(
        together * len(X0s),
        members[0].working_bytes() * _REVERSING,
        schedule,
        None,
        inputs=members,
        measure=lambda: Footprint(footprint(members, marks).reversing),
    )
    return Scorer(Family(members, marks, loss, members[2].rtol, layout))


def _walker(optimizer: Any, searching: bool, scorer: Scorer, D0: np.ndarray) -> strategy.Start:
    if optimizer is None and searching:
        return QuasiNewton
    from . import optimizers  # importing optax would slow every command's start

    optimizer = optimizers.ADAM if optimizer is None else optimizer
    optimizers.check_optimizer(optimizer, unit(D0))
    return functools.partial(optimizers.Optimizer, optimizer, scorer)


def tune(
    X0: Any,
    t1: Any,
    *,
    steps: int = 100,
    optimizer: "optax.GradientTransformation | None" = None,
    D0: Any = None,
    search: bool | None = None,
    loss: Callable[[Solution], Scalar] | None = None,
    flow: Flow | None = None,
    schedule: str = "auto",
    ts: ArrayLike | None = None,
    solver: Solver | None = None,
    rtol: ScalarLike = 1e-10,
    atol: ScalarLike | None = None,
    max_steps: int = 50_000,
    progress: bool = False,
) -> Tuning:
    """Find the D that brings X0 closest to diagonal at time t1.

    D keeps its first mean and ‖D − mean‖, since a larger D is only a longer time. A D with a
    failed solve is never the best. The result is the same in every call. After Ctrl-C, the
    `KeyboardInterrupt` has the result so far as `.tuning`. This is a Python loop: do not jit it.

    Args:
        X0: one matrix, or a stack (count, n, n) that is to share one D.
        steps: how many D to differentiate. A search first scores half as many without gradients.
        optimizer: an optax optimizer, which sees D − mean scaled to entries of about 1. None
            means BFGS in a search, and otherwise `optax.adam(0.05)`.
        D0: the first D. A vector tunes a diagonal, a matrix all entries. None means the flow's.
        search: whether to look in other basins than the first D's. None means yes, unless you
            gave a D, as D0 or in the flow.
        loss: from one member's `Solution` to a number, averaged over members. None means
            log10(d_off + rtol).
        flow: a flow with a D, which also gives the pattern and weight. None means `ZeroFlow()`.
        schedule: as for `solve_batch`.
        max_steps: the most steps to try in one solve.
    """
    X0 = as_array(X0, "X0")
    X0s = as_stack(X0, "X0") if X0.ndim == 3 else host_symmetric(X0, "X0")[None]
    if t1 is None:
        raise ValueError("tune needs a finite t1: the limit hardly depends on D.")
    steps, n = as_count(steps, "steps"), X0s.shape[-1]
    flow = ZeroFlow() if flow is None else flow
    D0 = _given_target(flow, D0, n)
    searching = D0 is None if search is None else bool(search)
    D0 = np.arange(1.0, n + 1) if D0 is None else D0
    if length(centred(D0)) <= 1e-14 * length(D0):
        raise ValueError(
            "D0 is a multiple of the identity, so nothing moves and ‖D − mean‖ = 0 leaves nothing "
            "to tune. Give it distinct entries, in a matrix of at least two rows."
        )
    aimed = eqx.tree_at(lambda flow: flow.D, flow, jnp.asarray(D0), is_leaf=lambda x: x is None)
    options = {"ts": ts, "solver": solver, "rtol": rtol, "atol": atol, "max_steps": max_steps}
    scorer = make_scorer(aimed, X0s, t1, loss, schedule, _TOGETHER if searching else 1, **options)
    start = _walker(optimizer, searching, scorer, D0)

    with tqdm(total=steps, unit="step", disable=not progress, leave=False) as bar, one_blas_thread:
        record = strategy.Record(scorer, D0, bar)
        try:
            (strategy.search if searching else strategy.refine)(record, start, steps)
        except KeyboardInterrupt as interrupt:
            if record.losses:
                interrupt.tuning = so_far = record.result()  # pyright: ignore
                interrupt.add_note(f"sys.last_value.tuning has the result so far:\n{so_far}")
            raise
        return record.result()
