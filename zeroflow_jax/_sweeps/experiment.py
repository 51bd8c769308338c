"""The members of a sweep: random problems, each run to rest under the paper's Zero flow."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from .. import random
from .._algebra.matrices import packed_size
from .._algebra.pattern import SMALL, Pattern
from .._flows.base import bind
from .._flows.zero import ZeroFlow
from .._integrate.solution import Solution
from .._verbs.solve_batch import solve_batch


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Everything that a sweep's rows depend on."""

    n: int
    density: float
    count: int
    seed: int
    connected: bool
    rtol: float
    max_steps: int


@functools.partial(jax.jit, static_argnums=0)
def _draw(experiment: Experiment, index: jax.Array) -> jax.Array:
    key = jax.random.fold_in(jax.random.key(experiment.seed, impl="threefry2x32"), index)
    pattern = random.pattern(key, experiment.n, experiment.density, connected=experiment.connected)
    return random.matrix(key, pattern)


def _capacity(experiment: Experiment) -> int:
    """Room for all but one pattern in 10⁹. Taken from the chunk, it would change the rounding."""
    n = experiment.n
    edges = max(experiment.density * n * (n - 1) / 2, n - 1)
    return packed_size(n) if n <= SMALL else n + math.ceil(edges + 6 * math.sqrt(edges) + 6)


def check_fits(experiment: Experiment) -> None:
    """Refuse a sweep whose members would not fit in memory."""
    X0 = np.eye(experiment.n)
    bind(ZeroFlow(pattern=Pattern(X0, capacity=_capacity(experiment))), X0, "X0")


def run_members(experiment: Experiment, indices: range) -> Solution:
    X0s = np.stack([_draw(experiment, jnp.uint32(index)) for index in indices])
    entries = int(np.count_nonzero(np.triu(X0s), axis=(1, 2)).max())
    pattern = Pattern.from_matrix(X0s, capacity=max(_capacity(experiment), entries))
    flow = ZeroFlow(pattern=pattern)
    return solve_batch(flow, X0s, rtol=experiment.rtol, max_steps=experiment.max_steps)
