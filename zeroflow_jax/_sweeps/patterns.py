"""The built-in problem: the paper's Zero flow on a random pattern with normal entries."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import random
from .._algebra.matrices import packed_size
from .._algebra.pattern import SMALL, Pattern
from .._flows.zero import ZeroFlow
from .members import Group, Members


@dataclasses.dataclass(frozen=True)
class RandomPatterns:
    n: int
    density: float
    connected: bool

    def __call__(self, key: PRNGKeyArray) -> tuple[ZeroFlow, np.ndarray]:
        X0 = np.asarray(self.start(key))
        return self.flow(X0), X0

    def start(self, key: PRNGKeyArray) -> Array:
        pattern = random.pattern(key, self.n, self.density, connected=self.connected)
        return random.matrix(key, pattern)

    def flow(self, X0: np.ndarray) -> ZeroFlow:
        """The flow for a start, or the stacked flows for a stack of them."""
        n = self.n
        # Room for all but one pattern in 10⁹. Taken from the stack, it would change the rounding.
        edges = max(self.density * n * (n - 1) / 2, n - 1)
        room = packed_size(n) if n <= SMALL else n + math.ceil(edges + 6 * math.sqrt(edges) + 6)
        entries = int(np.count_nonzero(np.triu(X0), axis=(-2, -1)).max())
        pattern = Pattern.from_matrix(X0, capacity=max(room, entries))
        return ZeroFlow(pattern=pattern, weight=np.ones(X0.shape[:-2]))


@functools.partial(jax.jit, static_argnums=0)
def _starts(problem: RandomPatterns, root: PRNGKeyArray, indices: np.ndarray) -> Array:
    return jax.vmap(lambda index: problem.start(jax.random.fold_in(root, index)))(indices)


class RandomMembers(Members):
    """The built-in problem's members all share a program, so they are drawn many at a time."""

    problem: RandomPatterns

    def groups(self, indices: np.ndarray) -> Iterator[Group]:
        # A member always has the same place in a block of the same width, and so the same rounding.
        width = min(max(2**16 // self.problem.n**2, 1), 256)
        blocks, places = np.divmod(indices, width)
        parts = []
        for block in np.unique(blocks):
            whole = (block * width + np.arange(width)).astype(np.uint32)
            parts.append(
                np.asarray(_starts(self.problem, self.root, whole))[places[blocks == block]]
            )
        X0s = np.concatenate(parts)
        yield Group(indices, self.problem.flow(X0s), X0s)
