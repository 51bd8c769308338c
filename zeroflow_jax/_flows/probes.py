"""What can be found out about a flow from its generator alone."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.matrices import Matrix, Scalar, centred, norm, off_diagonal, or_else, tangent

if TYPE_CHECKING:
    from .base import Flow

Generator = Callable[[Matrix], Matrix]


def generic(n: int, seed: int = 0) -> np.ndarray:
    """A fixed symmetric matrix of norm 1, with no symmetry and no small entry."""
    draws = np.random.RandomState(seed).uniform(0.5, 1.5, (2, n, n))
    Y = np.triu(draws[0] * np.sign(draws[1] - 1))
    return (Y + Y.T) / np.linalg.norm(Y + Y.T)


def real_matrix(Y: Any, X: Matrix, name: str) -> Matrix:
    """What a user's function of X returned, as a float64 matrix of X's shape."""
    if Y is None:
        raise ValueError(f"{name} returned None. Return a matrix of X's shape {X.shape}.")
    Y = jnp.asarray(Y)
    if Y.shape != X.shape or jnp.iscomplexobj(Y):
        raise ValueError(
            f"{name} must be a real matrix of X's shape {X.shape}, but is {Y.dtype} of shape "
            f"{Y.shape}."
        )
    return Y.astype(X.dtype)


def fastest_rate(generator: Generator, X0: Matrix) -> Scalar:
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

    rate = jax.lax.fori_loop(0, 8, iterate, (X0, generic(len(X0)), 0.0))[2]
    return jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1.0)


@eqx.filter_jit
def _linearised(flow: "Flow", X: Matrix, directions: Array) -> tuple[Matrix, Array]:
    velocity, derivative = jax.linearize(lambda X: tangent(flow.generator(X), centred(X)), X)
    return velocity, jax.lax.map(derivative, directions)


def decay_rates(flow: "Flow", diagonal: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Entries decay one by one if two generic matrices shrink at the same rates."""
    n = len(diagonal)
    directions = np.stack([generic(n, seed) for seed in (0, 1)])
    velocity, changes = _linearised(flow, jnp.diag(diagonal), off_diagonal(jnp.asarray(directions)))
    first, second = -off_diagonal(changes / directions)
    small = 1e-8 * jnp.max(jnp.abs(first))
    if not (norm(velocity) <= small * norm(diagonal) and jnp.all(jnp.abs(first - second) <= small)):
        raise ValueError(
            f"Under this {type(flow).__name__} entries do not decay one by one near that diagonal, "
            "so they have no rates. Use stability."
        )
    return first


def in_fields(flow: "Flow", names: tuple[str, ...]) -> Any:
    """The flow with each leaf replaced by whether it is an array in one of these fields."""
    return jax.tree.map_with_path(lambda path, x: path[0].name in names and eqx.is_array(x), flow)


def _takes(flow: "Flow", names: tuple[str, ...], n: int) -> bool:
    """Does the generator give an (n, n) matrix once these fields have lost their leading axis?"""
    marked, others = eqx.partition(flow, in_fields(flow, names))
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(marked)}
    if names and (len(counts) != 1 or () in counts):
        return False

    def member(marked: Any, others: Any, X: Matrix) -> Matrix:
        one = eqx.combine(jax.tree.map(lambda x: x[0], marked), others)
        return real_matrix(one.generator(X), X, "generator(X)")

    try:
        eqx.filter_eval_shape(member, marked, others, jax.ShapeDtypeStruct((n, n), np.float64))
    except Exception:  # whatever is wrong is raised again when the flow is run as it is
        return False
    return True


@functools.lru_cache(maxsize=256)
def _batched_fields(structure: Any, leaves: tuple, n: int) -> tuple[str, ...]:
    flow = structure.unflatten(
        np.broadcast_to(np.zeros((), x.dtype), x.shape) if type(x) is jax.ShapeDtypeStruct else x
        for x in leaves
    )
    if _takes(flow, (), n):
        return ()
    names = [field.name for field in dataclasses.fields(flow)]
    names = [name for name in names if any(jax.tree.leaves(in_fields(flow, (name,))))]
    choices = (c for k in range(len(names)) for c in itertools.combinations(names, k + 1))
    found = [choice for choice in choices if _takes(flow, choice, n)]
    if len(found) > 1:
        raise ValueError(
            f"{type(flow).__name__}'s fields fit a batch in several ways: either {found[0]} or "
            f"{found[1]} may have one entry for each member. Say which in batched_fields(self, n)."
        )
    return found[0] if found else ()


def batched_fields(flow: "Flow", n: int) -> tuple[str, ...]:
    def outline(x: Any) -> Any:
        is_plain = eqx.is_array(x) and isinstance(x.dtype, np.dtype)
        return jax.ShapeDtypeStruct(x.shape, x.dtype) if is_plain else x

    leaves, structure = jax.tree.flatten(flow)
    search = _batched_fields
    if any(eqx.is_array(outline(leaf)) for leaf in leaves):  # a random key, which has no hash
        search = _batched_fields.__wrapped__
    return search(structure, tuple(map(outline, leaves)), n)
