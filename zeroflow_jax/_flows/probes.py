"""What can be found out about a flow by calling its functions, or by tracing them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import (
    Matrix,
    Scalar,
    Vector,
    centred,
    is_complex,
    norm,
    off_diagonal,
    or_else,
    tangent,
)
from .._algebra.space import Space
from .._equations.equation import Reader, SomeFlow, call_at
from .._types import PyTree

Names = tuple[str, ...]


def fastest_rate(generator: Callable[[Matrix], Matrix], X0: Matrix) -> Scalar:
    """Power iteration by differences, since a generator need not be differentiable."""
    size = or_else(norm(centred(X0)), or_else(norm(X0), 1.0))

    def iterate(k: int, state: tuple) -> tuple:
        at_start, direction, rate = state
        X = X0 + jnp.where(k == 0, 0.0, 1e-4 * size) * direction
        velocity = tangent(generator(X), centred(X))
        change = jnp.where(k == 0, 0.0, velocity - at_start) / 1e-4
        growth = jnp.where(k == 0, norm(velocity), norm(change)) / size
        direction = jnp.where(norm(change) > 0, change / or_else(norm(change), 1.0), direction)
        return jnp.where(k == 0, velocity, at_start), direction, jnp.fmax(rate, growth)

    rate = jax.lax.fori_loop(0, 8, iterate, (X0, Space.of(X0).generic(), 0.0))[2]
    return jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1.0)


@eqx.filter_jit
def _linearised(flow: SomeFlow, X: Matrix, directions: Array) -> tuple[Matrix, Array]:
    def velocity(X: Matrix) -> Matrix:
        return tangent(call_at(flow.generator, 0.0, X), centred(X))

    value, derivative = jax.linearize(velocity, X)
    return value, jax.lax.map(derivative, directions)


def decay_rates(flow: SomeFlow, diagonal: Vector) -> Matrix:
    """Entries decay one by one if two generic matrices shrink at the same rates."""
    directions = np.stack([Space(len(diagonal), False).generic(seed) for seed in (0, 1)])
    velocity, changes = _linearised(flow, jnp.diag(diagonal), off_diagonal(jnp.asarray(directions)))
    first, second = -off_diagonal(changes / directions)
    small = 1e-8 * jnp.max(jnp.abs(first))
    if not (norm(velocity) <= small * norm(diagonal) and jnp.all(jnp.abs(first - second) <= small)):
        raise ValueError(
            f"Under this {type(flow).__name__} entries do not decay one by one near that diagonal, "
            "so they have no rates. Use stability."
        )
    return first


def in_fields(flow: SomeFlow, names: Names) -> PyTree:
    """The flow with each leaf replaced by whether it is an array in one of these fields."""
    return jax.tree.map_with_path(lambda path, x: path[0].name in names and eqx.is_array(x), flow)


@dataclasses.dataclass(frozen=True)
class _Array:
    shape: tuple[int, ...]
    dtype: np.dtype


def _sketch(flow: SomeFlow) -> tuple:
    """All of a flow that tracing can see, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(flow)
    return structure, tuple(_Array(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def _member(sketch: tuple, names: Names) -> SomeFlow:
    """A flow of shapes, in which these fields have lost their leading axis."""

    def shape(path: tuple, x: object) -> object:
        if not isinstance(x, _Array):
            return x
        return jax.ShapeDtypeStruct(x.shape[path[0].name in names :], x.dtype)

    return jax.tree.map_with_path(shape, sketch[0].unflatten(sketch[1]))


def _trace(function: Callable, flow: SomeFlow, space: Space) -> PyTree:
    t, X = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((space.n,) * 2, space.dtype)
    return eqx.filter_eval_shape(function, flow, t, X)


@functools.lru_cache(maxsize=256)
def _batched_fields(read: Reader, sketch: tuple, n: int, known: Names, fixed: Names) -> Names:
    counts: dict[str, set] = {}
    for path, x in jax.tree.leaves_with_path(sketch[0].unflatten(sketch[1])):
        if isinstance(x, _Array) and path[0].name not in fixed:
            counts.setdefault(path[0].name, set()).add(x.shape[:1])

    def takes(names: Names) -> bool:
        leading = set().union(*(counts[name] for name in names))
        if names and (len(leading) != 1 or () in leading):
            return False
        try:
            _trace(read, _member(sketch, names + known), Space(n, False))
        except Exception:  # whatever is wrong is raised again when the flow is run as it is
            return False
        return True

    if not counts or takes(()):
        return known
    choices = (c for k in range(len(counts)) for c in itertools.combinations(counts, k + 1))
    found = list(filter(takes, choices))
    if len(found) > 1:
        raise ValueError(
            f"{type(_member(sketch, ())).__name__}'s fields fit a batch in several ways: either "
            f"{found[0]} or {found[1]} may have one entry for each member. Say which in "
            "batched_fields(self, n)."
        )
    return found[0] + known if found else known


def batched_fields(
    read: Reader, flow: SomeFlow, n: int, known: Names = (), fixed: Names = ()
) -> Names:
    """The fields that must lose their leading axis for `read` to work.

    Of the fields `fixed`, exactly those in `known` do so.
    """
    return _batched_fields(read, _sketch(flow), n, known, fixed)


class Outline(NamedTuple):
    space: Space  # complex if the start is, or what the flow makes of it
    timed: bool
    constant_weight: bool  # whether the first thing read depends on neither t nor X


@functools.lru_cache(maxsize=256)
def _outline(read: Reader, sketch: tuple, names: Names, space: Space) -> Outline:
    flow = _member(sketch, names)
    hermitian = space.hermitian or any(map(is_complex, _trace(read, flow, space)))

    def depends(on_X: bool, outputs: slice) -> bool:
        """A vmap refuses to leave a result unmapped if it depends on what is mapped."""

        def mapped(flow: SomeFlow, t: Scalar, X: Matrix) -> PyTree:
            each = jax.vmap(lambda s: read(flow, t + s, X + s if on_X else X)[outputs], 0, None)
            return each(np.zeros(2))

        try:
            _trace(mapped, flow, space)
        except ValueError:
            return True
        return False

    return Outline(
        Space(space.n, hermitian), depends(False, slice(None)), not depends(True, slice(1))
    )


def outline(read: Reader, flow: SomeFlow, names: Names, space: Space) -> Outline:
    """For one member, if the fields `names` have one entry for each."""
    return _outline(read, _sketch(flow), names, space)
