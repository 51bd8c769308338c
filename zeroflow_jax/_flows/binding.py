"""Check a flow against its start, or against a batch of starts, and make its `Field`."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from .._algebra.pattern import check_holds, check_node_order
from .._inputs import concrete
from .._memory import require_memory
from . import probes
from .field import Field

if TYPE_CHECKING:
    from .base import Flow


def _leading_axes(flow: "Flow", names: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    """The shape of an array in each of these fields."""
    paths = jax.tree.leaves_with_path(eqx.filter(flow, eqx.is_array)) if names else []
    return {path[0].name: leaf.shape for path, leaf in paths if path[0].name in names}


def _fitted(field: Field, X: Any) -> Field:
    require_memory(field.working_bytes(X.shape[-1]), f"A flow at n = {X.shape[-1]}")
    return field


def bind_one(flow: "Flow", X: Any, name: str) -> Field:
    """Check a flow against one start, and fix its pattern and routes."""
    for field, shape in _leading_axes(flow, flow.batched_fields(len(X))).items():
        raise ValueError(
            f"{field} has shape {shape}, which is one for each member of a batch, but {name} is "
            f"one matrix of shape {X.shape}. Give a single {field}, or use solve_batch."
        )
    field = flow._field(X, False)
    if field.pattern is not None:
        check_holds(field.pattern, X, name)
    field.check(X)
    return _fitted(field, X)


def bind_many(flow: "Flow", X: Any, name: str, stacked: bool) -> tuple[Field, Field, int | None]:
    """The field for a batch, the same with each leaf's batch mark, and the count if one shows.

    X is a stack or one shared start. With `stacked`, every array in the flow has a batch axis.
    """
    n, count, source = X.shape[-1], len(X) if X.ndim == 3 else None, f"{name} has shape {X.shape}"
    everything = tuple({path[0].name for path, _ in jax.tree.leaves_with_path(flow)})
    names = everything if stacked else flow.batched_fields(n)
    for field, shape in _leading_axes(flow, names).items():
        if count is None:
            count, source = shape[0], f"{field} has shape {shape}"
        if shape[:1] != (count,):
            raise ValueError(
                f"{field} has shape {shape} but {source}. Give one {field} for all members, or "
                f"one for each of the {count}."
            )
    field = flow._field(X, stacked)
    pattern = field.pattern
    if pattern is not None:
        if count is None and pattern.mask.ndim == 3:
            count = len(pattern.mask)
        if pattern.mask.shape not in ((n, n), (count, n, n)):
            raise ValueError(
                f"pattern has shape {pattern.mask.shape} but {source}. Give one pattern of the "
                "members' size, or one for each member."
            )
        (check_holds if X.ndim == pattern.mask.ndim == 2 else check_node_order)(pattern, X, name)
    if not names and (pattern is None or pattern.mask.ndim == 2):
        # A stack may be split over devices, and a traced one shows only its shape anyway.
        starts = np.zeros((n, n)) if (seen := concrete(X)) is None else seen
        field.check(starts.reshape(-1, n, n)[0].astype(np.float64))
    marks = probes.in_fields(field.flow, names), jax.tree.map(lambda m: m.ndim == 3, pattern)
    marked = jax.tree.unflatten(jax.tree.structure(field), jax.tree.leaves(marks))
    return _fitted(field, X), marked, count
