"""Draw a problem's members, group those that share a compiled program, and recognise them again."""

import collections
import contextlib
import functools
import math
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import random
from .._algebra.matrices import packed_size
from .._algebra.pattern import SMALL, Pattern
from .._flows.base import Flow
from .._flows.binding import bind_batch
from .._flows.zero import ZeroFlow
from .._foreign import warn
from .._inputs import as_array, check_square
from .._solve.options import TAYLOR, fastest_solver
from .._types import MatrixLike, PyTree
from .closures import expose_numbers

Problem = Callable[[PRNGKeyArray], tuple[Flow, MatrixLike]]
# A problem is known by what it gives: for each of its first members, one number from the start X0
# and one from flow(X0). A name would miss an edit, and source text changes with every comment.
Fingerprint = list[list[float]]
_FINGERPRINTED = 64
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


def describe_error(error: Exception) -> str:
    """What a user's function raised and where, for the caller that caught it."""
    frame = traceback.extract_tb(error.__traceback__)[:2][-1]
    return f"{type(error).__name__} ({frame.filename}, line {frame.lineno}): {error}"


def _digest(matrix: np.ndarray) -> float:
    """A weighted sum. A hash would change with another machine's rounding."""
    angles = np.arange(1.0, matrix.size + 1) ** 2
    entries = np.nan_to_num(matrix.astype(complex).ravel(), posinf=0, neginf=0)
    return float(np.cos(angles) @ np.real(entries) + np.sin(angles) @ np.imag(entries))


def first_difference(ours: Fingerprint, theirs: Fingerprint) -> str | None:
    """In words, among the members that both cover."""
    for index, ((start, velocity), other) in enumerate(zip(ours, theirs, strict=False)):
        if not np.isclose(start, other[0], rtol=1e-9, atol=0):
            return f"member {index} has another start"
        # At an equilibrium the velocity is only rounding.
        if not np.isclose(velocity, other[1], 1e-6, 1e-12 * abs(start), equal_nan=True):
            return f"member {index} has another flow"
    return None


def _fingerprint(members: Sequence[Member]) -> Fingerprint:
    pairs, faults = [], []
    for flow, X0, _ in members:
        try:
            velocity = np.asarray(flow(X0))
        except ValueError as error:
            velocity = np.zeros(0)
            faults.append(error)
        pairs.append([_digest(X0), _digest(velocity)])
    if len(faults) == len(members) > 1:
        raise ValueError(f"The first {len(members)} members are all invalid. Member 0: {faults[0]}")
    return pairs


def _structure(tree: PyTree) -> Hashable:
    """All that a compiled program depends on: everything but the values in arrays."""
    leaves, nodes = jax.tree.flatten(tree)
    return nodes, *((x.shape, x.dtype) if eqx.is_array(x) else (type(x), x) for x in leaves)


def _stacked(*leaves: PyTree) -> PyTree:
    if not eqx.is_array(leaves[0]):
        return leaves[0]
    if not isinstance(leaves[0].dtype, np.dtype):
        raise ValueError(
            "its flow holds a random key, which cannot be stacked. Draw the numbers in the problem."
        )
    return np.stack(leaves)


class OwnMembers:
    """The members of a user's problem, which is called once for each and is never traced.

    Attributes:
        settings: what the folder records of the problem.
        fingerprint, n: those of the first members, and the size of the largest among them.
    """

    def __init__(self, problem: Problem, seed: int, count: int) -> None:
        self._problem, self._root = problem, jax.random.key(seed, impl="threefry2x32")
        self._templates, self._exposable, self._programs = {}, {}, set()
        function = getattr(problem, "func", problem)  # inside a partial
        named = function if hasattr(function, "__qualname__") else type(function)
        self.settings = {"problem": f"{named.__module__}:{named.__qualname__}"}
        self._first = [self._draw(index) for index in range(min(count, _FINGERPRINTED))]
        self.n = max(len(member.X0) for member in self._first)
        self.fingerprint = _fingerprint(self._first)
        if first_difference(_fingerprint([self._draw(0)]), self.fingerprint):
            raise ValueError(
                "The problem gave two different members for one key, so its sweep could be neither "
                "resumed nor repeated. Take all its randomness from the key; for NumPy, use "
                "np.random.default_rng(jax.random.key_data(key).tolist())."
            )

    def takes_taylor(self) -> bool:
        """Would the solver that is chosen for any of the first members be Taylor?"""
        tried = set()
        for flow, X0, program in self._first:
            with contextlib.suppress(ValueError):  # an invalid member decides nothing
                if program not in tried and fastest_solver(flow, len(X0)) is TAYLOR:
                    return True
                tried.add(program)
        return False

    def groups(self, indices: Sequence[int]) -> Iterator[Group]:
        found = collections.defaultdict(list)
        for index in indices:
            flow, X0, program = self._draw(index)
            found[program].append((np.int64(index), flow, X0))
        before = len(self._programs)
        self._programs.update(map(hash, found))
        if before <= _MANY_PROGRAMS < len(self._programs):
            warn(
                f"The members need over {_MANY_PROGRAMS} compiled programs, of seconds each. "
                "Members share one if they differ only in the values of arrays: keep what varies "
                "in the flow's array fields, and give patterns one capacity=."
            )
        for members in found.values():
            yield Group(*jax.tree.map(_stacked, *members))

    def _draw(self, index: int) -> Member:
        try:
            drawn = self._problem(_fold_in(self._root, np.uint32(index)))
        except Exception as error:
            # No row is written: the fault may pass, as a full disk does, or the user may mend it.
            message = f"For member {index} the problem raised {describe_error(error)}"
            raise ValueError(message) from error
        try:
            return self._checked(drawn)
        except ValueError as error:
            raise ValueError(f"Member {index}: {error}") from None

    def _checked(self, drawn: object) -> Member:
        """Refuse wrong types and shapes. Wrong values are for the solver to mark."""
        parts = drawn if isinstance(drawn, tuple | list) else [drawn]
        if len(parts) != 2 or not isinstance(parts[0], Flow):
            kinds = ", ".join(type(part).__name__ for part in parts[:4])
            raise ValueError(
                f"the problem must return a flow and a start, as in `return ZeroFlow(), X0`, but "
                f"returned {kinds}."
            )
        # NumPy arrays are copied, since the problem may fill the same ones for its next member.
        X0 = np.array(as_array(parts[1], "X0"))
        check_square(X0.shape, "X0")
        flow = self._shareable(parts[0], X0)
        flow = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, flow)
        if batched := flow.batched_fields(len(X0)):
            raise ValueError(f"its flow has a stack for {batched[0]}. Return a single flow.")
        # Binding chooses the route and its capacity. A stack would take its hardest member's.
        field, _, _ = bind_batch(jax.tree.map(_stacked, flow), X0[None], "X0", stacked=True)
        return Member(flow, X0, _structure((flow, X0, field)))

    def _shareable(self, flow: Flow, X0: np.ndarray) -> Flow:
        """The flow with its numbers as arrays, unless its code needs them plain, as `if` does."""
        if all(map(eqx.is_array, jax.tree.leaves(flow))):
            return flow
        with contextlib.suppress(Exception):  # a true fault shows again when the flow is run
            exposed = expose_numbers(flow, self._templates)
            structure = _structure((exposed, X0))
            if structure not in self._exposable:
                self._exposable[structure] = False
                jax.tree.map(_stacked, exposed)
                eqx.filter_eval_shape(lambda flow, X: flow(X), exposed, X0)
                self._exposable[structure] = True
            if self._exposable[structure]:
                return exposed
        return flow


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _draw_starts(
    root: PRNGKeyArray, indices: Array, n: int, density: float, connected: bool
) -> Array:
    def start(index: Array) -> Array:
        key = jax.random.fold_in(root, index)
        return random.matrix(key, random.pattern(key, n, density, connected=connected))

    return jax.vmap(start)(indices)


class BuiltInMembers:
    """The Zero flow on random patterns. All members share a program, and are drawn in blocks."""

    def __init__(self, n: int, density: float, connected: bool, seed: int) -> None:
        self.n, self._density, self._connected = n, density, connected
        self._root = jax.random.key(seed, impl="threefry2x32")
        self.settings = {"n": n, "density": density, "connected": connected}
        (first,) = self.groups([0])
        bind_batch(first.flows, first.X0s, "X0", stacked=True)  # refuses an n that is too large
        (first,) = self.groups(range(_FINGERPRINTED))
        self.fingerprint = [[_digest(X0), 0.0] for X0 in first.X0s]  # the flow never changes

    def takes_taylor(self) -> bool:
        return True

    def groups(self, indices: Sequence[int]) -> Iterator[Group]:
        n = self.n
        # `sweep` has warned of a density below a tree's, which gives the same patterns.
        density = min(max(self._density, 2 / n), 1.0) if self._connected else self._density
        # A member always has the same place in a block of the same width, and so the same rounding.
        width = min(max(2**16 // n**2, 1), 256)
        blocks, places = np.divmod(indices, width)
        parts = []
        for block in np.unique(blocks):
            whole = (block * width + np.arange(width)).astype(np.uint32)
            starts = _draw_starts(self._root, whole, n, density, self._connected)
            parts.append(np.asarray(starts)[places[blocks == block]])
        X0s = np.concatenate(parts)
        # Room for all but one pattern in 10⁹. Taken from the stack, it would change the rounding.
        edges = max(self._density * n * (n - 1) / 2, n - 1)
        room = packed_size(n) if n <= SMALL else n + math.ceil(edges + 6 * math.sqrt(edges) + 6)
        entries = int(np.count_nonzero(np.triu(X0s), axis=(1, 2)).max())
        pattern = Pattern.from_matrix(X0s, capacity=max(room, entries))
        yield Group(np.asarray(indices), ZeroFlow(pattern=pattern, weight=np.ones(len(X0s))), X0s)


Members = OwnMembers | BuiltInMembers
