"""Every constraint on entries, as one affine subspace with bounds.

A matrix is the vector x of its coordinates in an orthonormal `Basis`, which has one element for
each set of entries that a symmetry makes equal. Each coordinate has an interval, which is a single
point for a zero or a fixed entry. Row sums and `linear` are equations in x. The subspace is kept by
its normals, which are few: a dense basis of it would take n⁴/4 numbers for a full pattern.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._algebra.lapack import cho_solve, cholesky, svd
from .._algebra.matrices import Matrix, Scalar, norm, or_else, symmetric_part, take
from .._algebra.subspace import Subspace
from .request import Request

Coordinates = Float[Array, " m"]
Rows = Float[Array, "k m"]
Labels = Int[Array, "n n"]


def spread_least(labels: Array, neighbours: Callable[[Array], Array]) -> Array:
    """Give each item the least label in its connected component."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.minimum(state[0], neighbours(state[0])), state[0]

    return jax.lax.while_loop(lambda s: jnp.any(s[0] != s[1]), spread, (labels, labels + 1))[0]


class Basis(NamedTuple):
    """The entries (i, j) of the pattern's `Subspace`. Those that only pad have weight 0.

    Under a symmetry, equal entries share the coordinate `owner`, and the others stay at 0.
    """

    i: Int[Array, " m"]
    j: Int[Array, " m"]
    weight: Coordinates
    owner: Int[Array, " m"] | None
    slot: Labels  # the coordinate of each entry of a matrix
    inverse_weight: Matrix

    def pick(self, Y: Array) -> Array:
        flat = Y.reshape(*Y.shape[:-2], -1)
        return take(flat.T, self.i * Y.shape[-1] + self.j).T

    def combine(self, entries: Array) -> Array:
        """From the values at (i, j), along the last axis, to coordinates."""
        weighted = entries * jnp.broadcast_to(self.weight, entries.shape)
        if self.owner is None:
            return weighted
        return jax.ops.segment_sum(weighted.T, self.owner, len(self.i)).T

    def coordinates(self, Y: Matrix) -> Coordinates:
        return self.combine(self.pick(Y))

    def matrix(self, x: Coordinates) -> Matrix:
        return self.inverse_weight * take(x, self.slot)


def _make_basis(mask: Array, orbits: Labels | None, capacity: int) -> Basis:
    entries = Subspace.of(mask, capacity, hermitian=False)
    i, j, slot = entries.used * entries.heads, entries.used * entries.tails, entries.slots
    size = copies = jnp.asarray(2 - np.eye(len(mask)))
    if orbits is not None:
        slot, size = slot.ravel()[orbits], _over(orbits, "sum", jnp.ones(mask.shape))
    inverse_weight = mask / jnp.sqrt(size)
    owner = None if orbits is None else slot[i, j]
    return Basis(i, j, entries.used * (copies * inverse_weight)[i, j], owner, slot, inverse_weight)


def _orbits(symmetry: Array) -> Labels:
    """For each entry, the flat index of the first entry that must equal it."""
    n = symmetry.shape[1]

    def images(labels: Labels) -> Labels:
        return jnp.minimum(labels.T, labels[symmetry[:, :, None], symmetry[:, None]].min(axis=0))

    return spread_least(jnp.arange(n * n).reshape(n, n), images)


def _over(orbits: Labels, reduction: str, Y: Matrix) -> Matrix:
    """Each entry's sum, max or min over its orbit."""
    reduce = getattr(jax.ops, f"segment_{reduction}")
    return reduce(Y.ravel(), orbits.ravel(), Y.size)[orbits]


class Constraints(NamedTuple):
    """In the caller's units: `lower` ≤ X ≤ `upper`, |X| ≥ `floor` and `rows` @ x = `values`.

    `floor` is 0 where the bounds leave an edge only one sign, as min_edge is a bound there.
    """

    lower: Matrix
    upper: Matrix
    floor: Matrix
    rows: Rows
    values: Float[Array, " k"]


def _intervals(request: Request, orbits: Labels | None) -> tuple[Matrix, Matrix, Matrix]:
    """`lower`, `upper` and `floor`. Where the constraints contradict each other, lower > upper."""
    D, mask = symmetric_part(jnp.asarray(request.D)), jnp.asarray(request.mask)
    lower, upper = jnp.full(D.shape, -np.inf, float), jnp.full(D.shape, np.inf, float)
    floor = (mask & ~np.eye(len(D), dtype=bool)) * request.min_edge
    if request.bounds is not None:
        lower, upper = map(jnp.asarray, request.bounds)
        if orbits is not None:
            lower, upper = _over(orbits, "max", lower), _over(orbits, "min", upper)
        positive, negative = lower > -floor, upper < floor
        lower = jnp.where(positive & (lower < floor), floor, lower)
        upper = jnp.where(negative & (upper > -floor), -floor, upper)
        floor = jnp.where(positive | negative, 0.0, floor)
    if request.fixed is not None:
        least, most = jnp.where(request.fixed, D, -np.inf), jnp.where(request.fixed, D, np.inf)
        if orbits is not None:  # fixed entries that must be equal may differ by rounding
            least, most = _over(orbits, "max", least), _over(orbits, "min", most)
            least = jnp.where(jnp.abs(least - most) <= 1e-14 * jnp.abs(D).max(), most, least)
        held = jnp.isfinite(most)
        lower = jnp.where(held & (lower <= least), least, lower)
        upper = jnp.where(held & (most <= upper), most, upper)
        floor = jnp.where(held, 0.0, floor)
    return jnp.where(mask, lower, 0.0), jnp.where(mask, upper, 0.0), floor


def _equations(request: Request, basis: Basis) -> tuple[Rows, Array]:
    """Each is divided by the norm of its coefficients, so that their units do not matter."""
    entries, values = [jnp.zeros((0, len(basis.i)))], [jnp.zeros(0)]
    if request.row_sums is not None:
        ends = jax.nn.one_hot(jnp.stack([basis.i, basis.j]), len(request.D), axis=0, dtype=float)
        entries.append(ends.mean(axis=1))
        values.append(jnp.asarray(request.row_sums))
    if request.linear is not None:
        entries.append(basis.pick(symmetric_part(jnp.asarray(request.linear[0]))))
        values.append(jnp.asarray(request.linear[1]))
    stacked = jnp.concatenate(entries)
    copies = jnp.where(basis.i == basis.j, 1.0, np.sqrt(2)) * (basis.weight > 0)
    size = or_else(norm(stacked * copies[None], axis=1), 1.0)
    return basis.combine(stacked) / size[:, None], jnp.concatenate(values) / size


def make_constraints(request: Request, capacity: int) -> tuple[Basis, Constraints]:
    orbits = None if request.symmetry is None else _orbits(jnp.asarray(request.symmetry))
    basis = _make_basis(jnp.asarray(request.mask), orbits, capacity)
    return basis, Constraints(*_intervals(request, orbits), *_equations(request, basis))


class BoundedSubspace(NamedTuple):
    """The x with `normals` @ x = `offsets` that equal `lower` where not `free`, and their bounds.

    The normals are orthonormal, or zero where an equation repeats others.
    """

    free: Bool[Array, " m"]
    normals: Rows
    offsets: Float[Array, " k"]
    lower: Coordinates
    upper: Coordinates
    floor: Coordinates

    def tangent(self, v: Coordinates) -> Coordinates:
        """The part of v that lies along the subspace."""
        return self.free * v - (self.normals @ v) @ self.normals

    def residual(self, x: Coordinates) -> Array:
        return self.normals @ x - self.offsets

    def project(self, x: Coordinates) -> Coordinates:
        return jnp.where(self.free, x - self.residual(x) @ self.normals, self.lower)

    def clip(self, x: Coordinates) -> Coordinates:
        return clip(x, self.lower, self.upper, self.floor)

    def inside(self, x: Coordinates) -> Bool[Array, " m"]:
        """The coordinates that are at no bound."""
        return (self.lower < x) & (x < self.upper) & ((jnp.abs(x) > self.floor) | (self.floor == 0))

    def onto_bounds(self, x: Coordinates, chosen: Bool[Array, " m"]) -> Coordinates:
        """x within its bounds, with each chosen coordinate moved to the nearest of them."""
        end = jnp.where(x - self.lower < self.upper - x, self.lower, self.upper)
        at_floor = (self.floor > 0) & (jnp.abs(x) - self.floor < jnp.abs(x - end))
        end = jnp.where(at_floor, jnp.copysign(self.floor, x), end)
        return self.clip(jnp.where(chosen, end, x))

    def scaled(self, scaling: Coordinates) -> tuple[Callable[[Array], Array], Rows]:
        """In the coordinates x / scaling: `tangent`, and the map from a residual to its remedy."""
        if not len(self.normals):
            return lambda v: v, self.normals
        A = self.normals * scaling[None]
        inverse = cho_solve(cholesky(A @ A.T + 1e-14 * np.eye(len(A))), A)
        return lambda v: v - (v @ A.T) @ inverse, inverse

    def in_units(self, origin: Coordinates, scale: Scalar) -> "BoundedSubspace":
        """The same set in the coordinates (x − origin) / scale. No floor lies where origin does."""
        return self._replace(
            offsets=-self.residual(origin) / scale,
            lower=(self.lower - origin) / scale,
            upper=(self.upper - origin) / scale,
            floor=self.floor / scale,
        )


def clip(x: Array, lower: Array, upper: Array, floor: Array) -> Array:
    return jnp.clip(jnp.where(jnp.abs(x) < floor, jnp.copysign(floor, x), x), lower, upper)


def make_subspace(basis: Basis, constraints: Constraints) -> BoundedSubspace:
    length = basis.combine(jnp.ones(len(basis.i)))
    lower, upper, floor = (
        jnp.where(length > 0, length * basis.pick(Y), 0.0) for Y in constraints[:3]
    )
    free, normals, offsets = lower < upper, constraints.rows, constraints.values
    if len(normals):
        U, sigma, Vt = svd(normals * free[None])
        inverse = jnp.where(sigma > 1e-11, 1 / sigma, 0.0)
        offsets = inverse * ((offsets - normals @ jnp.where(free, 0.0, lower)) @ U)
        normals = Vt * (inverse > 0)[:, None] * free[None]
    return BoundedSubspace(free, normals, offsets, lower, upper, floor)
