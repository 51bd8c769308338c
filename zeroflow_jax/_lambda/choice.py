"""Choose the route: the fastest that is right."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, centred, packed_size
from .._algebra.pattern import Pattern, fits, with_capacity
from .._inputs import visible
from .._memory import require_memory
from .branch import for_any_member
from .dense import dense
from .lstsq import lstsq
from .spectral import spectral
from .step import Triple, step

METHODS = ("auto", "lstsq", "dense", "spectral")
ROUTES = {
    "lstsq": lstsq,
    "dense": dense,
    "spectral": spectral,
    # Right at any scale, for a matrix that is traced, but slower to compile.
    "dense or spectral": functools.partial(dense, careful=spectral),
}

# In A + w m, the weight drowns in A's rounding as the ratio ‖X − mean‖² / w grows. "auto" leaves
# the N × N routes early; asked for by name, they are refused once digits are surely lost.
_AUTO_RATIO = 1e6
_MAX_RATIO = 1e9
_DENSE = 14  # up to this n, the dense route is the faster for every pattern


class Rung(NamedTuple):
    route: str
    capacity: int
    max_ratio: float = np.inf


# Routes to try in order. It has several rungs only where tracing hides the pattern.
Plan = tuple[Rung, ...]


def working_bytes(plan: Plan, n: int) -> float:
    """Roughly the scratch memory of one evaluation."""
    return max(8.0 * (5 * rung.capacity**2 + 4 * rung.capacity * n + 40 * n * n) for rung in plan)


def _dense_is_faster(n: int, capacity: int) -> bool:
    return n <= _DENSE or capacity > (0.65 if n <= 24 else 0.85) * packed_size(n)


def choose(method: str, pattern: Pattern, ratio: float | None) -> Plan:
    """`ratio` is the largest ‖X − mean‖² / w to be met, or None where it is traced."""
    n, N = pattern.n, packed_size(pattern.n)
    hidden = pattern.capacity == N and visible(pattern.mask) is None
    if method in ("lstsq", "dense"):
        if ratio is not None and ratio > _MAX_RATIO:
            raise ValueError(
                f'method="{method}" would lose the weight in rounding: ‖X − mean‖² / weight is '
                f'{ratio:.0e}, above {_MAX_RATIO:.0e}. Use method="auto", or a larger weight.'
            )
        plan = (Rung(method, N, _MAX_RATIO),)
        remedy = 'Use method="auto".'
    else:
        plan = (Rung("spectral", pattern.capacity),)
        if method == "auto" and _dense_is_faster(n, pattern.capacity):
            if ratio is None:
                plan = (Rung("dense or spectral", N),)
            elif ratio <= _AUTO_RATIO:
                plan = (Rung("dense", N),)
        if hidden and n > _DENSE:
            plan = (*(Rung("spectral", k * n) for k in (4, 16) if 1.5 * k * n < N), *plan)
        remedy = (
            "The pattern is traced, so room is kept for a full one: build a Pattern outside jit "
            "and pass it as pattern=."
            if hidden
            else "Use a smaller matrix or a sparser pattern."
        )
    require_memory(working_bytes(plan, n), f"The {plan[-1].route} route at n = {n}", remedy)
    return plan


def is_accurate(plan: Plan, X: Matrix, w: Scalar) -> Array:
    """For traced input: can the plan's last resort take this matrix?"""
    return jnp.sum(centred(X) ** 2) / w <= plan[-1].max_ratio


def planned_step(plan: Plan, X: Matrix, pattern: Pattern, w: Scalar, v: Matrix) -> Triple:
    rung, rest = plan[0], plan[1:]

    def take_rung(X: Matrix, pattern: Pattern, w: Scalar, v: Matrix) -> Triple:
        return step(ROUTES[rung.route], X, with_capacity(pattern, rung.capacity), w, v)

    if not rest:
        return take_rung(X, pattern, w, v)
    unfit = ~fits(with_capacity(pattern, rung.capacity))
    fallback = functools.partial(planned_step, rest)
    return jax.lax.cond(for_any_member(unfit), fallback, take_rung, X, pattern, w, v)
