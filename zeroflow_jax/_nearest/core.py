"""The compiled part of `nearest`. It never raises: it returns a status."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._algebra.matrices import Matrix, Scalar, norm, off_diagonal, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .._cores import run_alone
from .._inputs import LARGEST, concrete, is_traced, is_valid_matrix
from .._results import monitors
from .._results.nearest import NearestSolution
from .._results.status import Status
from .derivative import Inputs, Minimum, with_derivative
from .problem import Problem, Spectrum, make_problem, resolution
from .proofs import most_repeats
from .search import Budget, ordered_like, search

Mask = Bool[Array, "n n"]


def _is_valid(
    D: Matrix, eigenvalues: Spectrum, min_edge: Scalar, mask: Mask, fixed: Mask, capacity: int
) -> Bool[Array, ""]:
    """For traced input, the tests that `nearest` makes of what it can see."""
    allowed = jnp.where(mask, (jnp.abs(D) >= min_edge) | np.eye(len(D), dtype=bool), D == 0)
    return (
        is_valid_matrix(D)
        & is_valid_matrix(jnp.diag(eigenvalues))
        & (min_edge >= 0)
        & (min_edge <= LARGEST)
        & (jnp.sum(mask) + len(D) <= 2 * capacity)
        & jnp.all((mask == mask.T) & (fixed == fixed.T) & (allowed | ~fixed))
    )


def _is_ruled_out(problem: Problem, D: Matrix, mask: Mask, fixed: Mask, min_edge: Scalar) -> Array:
    """Small edges can bring eigenvalues closer than rounding, so no tolerance could tell."""
    edges = mask & ~np.eye(len(D), dtype=bool) & ~(fixed & (D == 0))
    repeats = jnp.max(jnp.sum(problem.tied, axis=1))
    applies = (repeats > 1) & jnp.all(~edges | fixed | (min_edge > 0))
    return jax.lax.cond(applies, lambda: repeats > most_repeats(edges), lambda: False)


def _matrix(problem: Problem, x: Array, D: Matrix, fixed: Mask, min_edge: Scalar) -> Matrix:
    """x in the caller's units, with no rounding error in the constraints on entries."""
    X, diagonal = problem.basis.matrix(x) * problem.scale, np.eye(len(D), dtype=bool)
    edges = jnp.where(X == 0, 0.0, jnp.copysign(jnp.maximum(jnp.abs(X), min_edge), X))
    return jnp.where(fixed, D, jnp.where(diagonal, X + problem.centre, edges))


def _tidied(inputs: Inputs) -> Inputs:
    D, eigenvalues, min_edge = inputs
    return symmetric_part(D), jnp.sort(eigenvalues), min_edge


def _measured(X: Matrix, D: Matrix, wanted: Spectrum) -> dict[str, Array]:
    """The fields of the solution that have derivatives."""
    X0 = jnp.diag(ordered_like(wanted, jnp.diagonal(D)))
    return {"X": X, "X0": X0, "d_off": monitors.d_off(X, X0), "distance": norm(X - D)}


@functools.partial(jax.jit, static_argnames=("capacity", "pairs", "progress"))
def _solve(
    inputs: Inputs,
    mask: Mask,
    fixed: Mask,
    budget: Budget,
    capacity: int,
    pairs: int,
    progress: bool,
) -> tuple[NearestSolution, Minimum]:
    valid = _is_valid(*inputs, mask, fixed, capacity) & (budget.rtol > 0)
    D, wanted, min_edge = _tidied(inputs)
    problem = make_problem(D, wanted, mask, fixed, min_edge, capacity, pairs)
    ruled_out = valid & _is_ruled_out(problem, D, mask, fixed, min_edge)
    most_starts = jnp.where(ruled_out, budget.starts, budget.most_starts)
    budget = budget._replace(starts=valid * budget.starts, most_starts=valid * most_starts)

    width = or_else(wanted[-1] - wanted[0], problem.scale)
    best, starts, steps, rejected, cut_short = search(
        problem, budget, 5e-13 * width / problem.scale, progress
    )
    X = jnp.where(valid, _matrix(problem, best.x, D, fixed, min_edge), np.nan)
    # The verdict rests on the matrix that is returned, not on what the search believes.
    error = monitors.spectrum(X - problem.centre * np.eye(len(D))) - (wanted - problem.centre)
    found = jnp.max(jnp.abs(error)) <= jnp.maximum(1e-12 * width, 4 * resolution(wanted))
    cut_short &= ~best.stationary & ~ruled_out
    ok = valid & found & ~ruled_out & ~cut_short
    code = jnp.select(
        [~valid, cut_short, ~ok, norm(off_diagonal(X)) <= 1e-8 * width],
        [Status.INVALID_INPUT, Status.OUT_OF_STEPS, Status.NOT_FOUND, Status.DIAGONAL],
        Status.AT_REST,
    )
    sol = NearestSolution(
        **_measured(X, D, wanted),
        t=jnp.zeros(()),
        t1=jnp.full((), np.inf, float),
        d_ev=norm(error) / or_else(norm(wanted), 1.0),
        ok=ok,
        code=code,
        num_starts=starts,
        num_steps=steps,
        num_rejected=rejected,
        stationary=ok & best.stationary,
        certified=ok & best.certified,
        ruled_out=ruled_out,
    )
    tolerance = jnp.where(sol.stationary, jnp.maximum(1e-6, 100 * budget.rtol), -1.0)
    return sol, Minimum(problem, best.x, tolerance)


@jax.jit
def _differentiable(X: Matrix, inputs: Inputs, minimum: Minimum) -> dict[str, Array]:
    inputs = _tidied(inputs)
    return _measured(with_derivative(X, inputs, minimum), *inputs[:2])


def _detached(x: Any) -> Any:
    """Under plain `jax.grad` this is the bare value, so the search is not compiled again."""
    if not is_traced(x):
        return x
    return jax.lax.stop_gradient(x) if (value := concrete(x)) is None else value


def find_nearest(
    inputs: Inputs, pattern: Pattern, fixed: Mask, budget: Budget, pairs: int, progress: bool
) -> NearestSolution:
    bare, budget = jax.tree.map(_detached, (inputs, budget))
    static = pattern.capacity, pairs, progress
    sol, minimum = run_alone(_solve, bare, pattern.mask, fixed, budget, *static)
    if not any(map(is_traced, inputs)):
        return sol
    return dataclasses.replace(sol, **_differentiable(sol.X, inputs, minimum))
