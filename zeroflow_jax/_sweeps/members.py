"""Draw a problem's members, and sort them into groups that share a compiled program."""

import collections
import contextlib
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._flows.base import Flow, bind_batch
from .._inputs import as_array, check_square
from .lifting import lift

Problem = Callable[[PRNGKeyArray], tuple[Flow, Any]]
_MANY_PROGRAMS = 16
_fold_in = jax.jit(jax.random.fold_in)


class Member(NamedTuple):
    """Members with an equal `program` are solved in a stack just as each is solved alone."""

    flow: Flow
    X0: np.ndarray
    program: Hashable


class Group(NamedTuple):
    """Every array in `flows` has a leading axis with an entry for each of `indices`."""

    indices: np.ndarray
    flows: Flow
    X0s: np.ndarray


def _structure(tree: Any) -> Hashable:
    """All that a compiled program depends on: everything but the values in arrays."""
    leaves, nodes = jax.tree.flatten(tree)
    return nodes, *((x.shape, x.dtype) if eqx.is_array(x) else (type(x), x) for x in leaves)


def _stacked(*leaves: Any) -> Any:
    if not eqx.is_array(leaves[0]):
        return leaves[0]
    if not isinstance(leaves[0].dtype, np.dtype):
        raise ValueError(
            "its flow holds a random key, which cannot be stacked. Draw the numbers in the problem."
        )
    return np.stack(leaves)


def _own(leaf: Any) -> Any:
    """A problem may fill the same NumPy array for its next member."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


class Members:
    """Member k is `problem(fold_in(key(seed), k))`. The problem is called, and never traced."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self.root = jax.random.key(seed, impl="threefry2x32")
        self._templates: dict = {}
        self._liftable: dict[Hashable, bool] = {}
        self._programs: set[int] = set()

    def __getitem__(self, index: int) -> Member:
        try:
            drawn = self.problem(_fold_in(self.root, np.uint32(index)))
        except Exception as error:
            # No row is written: the fault may pass, as a full disk does, or the user may mend it.
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]
            raise ValueError(
                f"For member {index} the problem raised {type(error).__name__} ({frame.filename}, "
                f"line {frame.lineno}): {error}"
            ) from error
        try:
            return self._checked(drawn)
        except ValueError as error:
            raise ValueError(f"Member {index}: {error}") from None

    def _checked(self, drawn: Any) -> Member:
        """Refuse wrong types and shapes. Wrong values are for the solver to mark."""
        parts = drawn if isinstance(drawn, tuple | list) else [drawn]
        if len(parts) != 2 or not isinstance(parts[0], Flow):
            kinds = ", ".join(type(part).__name__ for part in parts[:4])
            raise ValueError(
                f"the problem must return a flow and a start, as in `return ZeroFlow(), X0`, but "
                f"returned {kinds}."
            )
        X0 = np.array(as_array(parts[1], "X0"))
        check_square(X0.shape, "X0")
        flow = jax.tree.map(_own, self._shareable(parts[0], X0))
        if batched := flow.batched_fields(len(X0)):
            raise ValueError(f"its flow has a stack for {batched[0]}. Return a single flow.")
        # Binding chooses the λ-route and its capacity. A stack would take its hardest member's.
        field, _, _ = bind_batch(jax.tree.map(_stacked, flow), X0[None], "X0", stacked=True)
        return Member(flow, X0, _structure((flow, X0, field)))

    def _shareable(self, flow: Flow, X0: np.ndarray) -> Flow:
        """The lifted flow, unless its code needs the plain values, as an `if` on a float does."""
        if all(map(eqx.is_array, jax.tree.leaves(flow))):
            return flow
        with contextlib.suppress(Exception):  # a true fault shows again when the flow is run
            lifted = lift(flow, self._templates)
            structure = _structure((lifted, X0))
            if structure not in self._liftable:
                self._liftable[structure] = False
                jax.tree.map(_stacked, lifted)
                eqx.filter_eval_shape(lambda flow, X: flow(X), lifted, X0)
                self._liftable[structure] = True
            if self._liftable[structure]:
                return lifted
        return flow

    def groups(self, indices: np.ndarray) -> Iterator[Group]:
        found = collections.defaultdict(list)
        for index in indices:
            flow, X0, program = self[index]
            found[program].append((index, flow, X0))
        self._count(set(map(hash, found)))
        for members in found.values():
            yield Group(*jax.tree.map(_stacked, *members))

    def _count(self, programs: set[int]) -> None:
        before = len(self._programs)
        self._programs |= programs
        if before <= _MANY_PROGRAMS < len(self._programs):
            warnings.warn(
                f"The members need over {_MANY_PROGRAMS} compiled programs, of seconds each. "
                "Members share one if they differ only in the values of arrays: keep what varies "
                "in the flow's array fields, and give patterns one capacity=.",
                stacklevel=2,
            )
