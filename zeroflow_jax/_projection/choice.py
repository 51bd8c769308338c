"""Choose the route: the fastest that is right."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, centred, packed_size
from .._algebra.pattern import Pattern, fits, with_capacity
from .._inputs import concrete
from .._memory import require_memory
from .branch import for_any_member
from .complement import complement
from .dense import dense
from .lstsq import lstsq
from .spectral import spectral
from .system import Route

Result = TypeVar("Result")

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
    capacity: int  # the unknowns that the route has room for
    max_ratio: float = np.inf


# Routes to try in order. It has several rungs only where tracing hides the pattern.
Plan = tuple[Rung, ...]


def working_bytes(plan: Plan, n: int) -> float:
    """Roughly the scratch memory of one evaluation."""
    return max(8.0 * (5 * rung.capacity**2 + 4 * rung.capacity * n + 40 * n * n) for rung in plan)


def _dense_is_faster(n: int, capacity: int) -> bool:
    return n <= _DENSE or capacity > (0.65 if n <= 24 else 0.85) * packed_size(n)


def _room_outside(pattern: Pattern) -> float:
    """Room for the entries outside the pattern, rounded up so that patterns share a program."""
    n = pattern.n
    if (
        n <= _DENSE
        or 2 * pattern.capacity < packed_size(n)
        or (m := concrete(pattern.mask)) is None
    ):
        return np.inf
    missing = int(np.max(np.count_nonzero(~m, axis=(-2, -1)))) // 2
    return missing and math.ceil(n * 1.5 ** max(math.ceil(math.log(missing / n, 1.5)), 0))


def choose(method: str, pattern: Pattern, ratio: float | None, by_capacity: bool = False) -> Plan:
    """`ratio` is the largest ‖X − mean‖² / w to be met, or None where it is traced.

    With `by_capacity` the mask's entries play no part in the choice.
    """
    n, N = pattern.n, packed_size(pattern.n)
    hidden = pattern.capacity == N and concrete(pattern.mask) is None
    if method in ("lstsq", "dense"):
        if ratio is not None and ratio > _MAX_RATIO:
            raise ValueError(
                f'method="{method}" would lose the weight in rounding: ‖X − mean‖² / weight is '
                f'{ratio:.0e}, above {_MAX_RATIO:.0e}. Use method="auto", or a larger weight.'
            )
        plan = (Rung(method, N, _MAX_RATIO),)
        remedy = 'Use method="auto".'
    elif not by_capacity and (room := _room_outside(pattern)) < pattern.capacity:
        plan, remedy = (Rung("complement", int(room)),), "Use a smaller matrix."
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


def capacity_needed(plan: Plan, n: int) -> int:
    """The pattern's capacity as far as the plan reads it. More detail would only compile more."""
    return packed_size(n) if plan[-1].route == "complement" else plan[-1].capacity


def is_accurate(plan: Plan, X: Matrix, w: Scalar) -> Array:
    """For traced input: can the plan's last resort take this matrix?"""
    return jnp.sum(centred(X) ** 2) / w <= plan[-1].max_ratio


def _route(rung: Rung) -> Route:
    if rung.route == "complement":
        return functools.partial(complement, room=rung.capacity)
    return ROUTES[rung.route]


def scale_free_route(plan: Plan) -> Route:
    """A route in the eigenbasis for the plan's pattern, and so one that takes any weight."""
    return _route(plan[-1]) if plan and plan[-1].route == "complement" else spectral


def on_route(plan: Plan, pattern: Pattern, use: Callable[[Route, Pattern], Result]) -> Result:
    """`use(route, pattern)` on the first rung that has room for the pattern."""
    rung, rest = plan[0], plan[1:]
    sized = with_capacity(pattern, rung.capacity) if rest else pattern

    def take_rung() -> Result:
        return use(_route(rung), sized)

    if not rest:
        return take_rung()
    fallback = functools.partial(on_route, rest, pattern, use)
    return jax.lax.cond(for_any_member(~fits(sized)), fallback, take_rung)
