"""Several starts, one after another, until one is proved the best or enough have been tried."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._algebra.matrices import Scalar
from .._integrate import progress
from .descent import Descent, Plan, descend, polish
from .problem import Entries, Problem, Spectrum
from .proofs import is_global

_POLISHES = 60  # steps, at most
_DRAWS = 4099  # different random starts
# The kinds of start: D, D again, and then in turn the best so far and a diagonal of shuffled
# eigenvalues. Each is shaken, as a start that shares a symmetry with D would keep it.
_NOISE = np.array([0.01, 0.01, 0.3, 0.5])
_MARGIN = 1e-9  # objectives this close are a tie, which the earlier start wins


class Budget(NamedTuple):
    """Try `starts` starts, and go on to `most_starts` while none has led to a minimum."""

    starts: Int[Array, ""]
    most_starts: Int[Array, ""]
    max_steps: Int[Array, ""]
    rtol: Scalar


def make_budget(n: int, starts: int | None, max_steps: int, rtol: Scalar) -> Budget:
    usual = min(max(400 // n**2, 2), 16)
    starts = starts or usual
    counts: Any = np.array([starts, max(starts, 8 * usual), max_steps])
    return Budget(counts[0], counts[1], counts[2], rtol)


class Attempt(NamedTuple):
    x: Entries
    error: Scalar  # in the spectrum; 0 within the tolerance
    score: Scalar  # the objective; infinite unless the error is 0
    stationary: Bool[Array, ""]
    certified: Bool[Array, ""]


class Search(NamedTuple):
    best: Attempt
    starts: Int[Array, ""]
    steps: Int[Array, ""]
    rejected: Int[Array, ""]
    cut_short: Bool[Array, ""]  # whether max_steps stopped any start


def ordered_like(ascending: Spectrum, order: Spectrum) -> Spectrum:
    earlier = np.tri(len(order), k=-1, dtype=bool)
    below = jnp.where(earlier, order[None] <= order[:, None], order[None] < order[:, None])
    return ascending[jnp.sum(below, axis=1)]


def _diagonal(problem: Problem, order: Entries) -> Entries:
    """diag(μ), ordered like the diagonal of `order`."""
    n = len(problem.mu)
    return jnp.pad(ordered_like(problem.mu, order[:n]), (0, len(order) - n))


def _start(problem: Problem, number: Array, best: Attempt) -> Entries:
    n, m = len(problem.mu), len(problem.d)
    draws = np.random.RandomState(0).standard_normal(_DRAWS + m)  # a stream that never changes
    noise = jax.lax.dynamic_slice(draws, [number * 101 % _DRAWS], [m])
    noise *= jnp.sqrt(n / jnp.sum(problem.basis.weight > 0))
    kind = jnp.where(number < 2, number, 2 + number % 2)
    centre = jnp.select([kind < 2, kind == 2], [problem.d, best.x], _diagonal(problem, noise))
    return jnp.where(problem.free, centre + jnp.asarray(_NOISE)[kind] * noise, problem.held)


def _plan(n: int, number: Array, best: Attempt, budget: Budget) -> Plan:
    """The first descent sets out from the convex problem. Others begin stiffer, to keep apart.

    A large problem has many minima, and gains more from a slow first descent than from others.
    """
    rho = jnp.asarray([1.0, 3.0, 8.0])[jnp.minimum(number, 2)]
    growth = jnp.where(number == 0, np.float64(1.5 if n > 20 else 2), 2.0)
    return Plan(rho, growth, best.score - _MARGIN, budget.rtol, budget.max_steps)


def search(problem: Problem, budget: Budget, tolerance: Scalar, show: bool) -> Search:
    """`tolerance` is the largest error in an eigenvalue that counts as none."""

    def attempt(x: Entries, error: Scalar, converged: Array, proved: Array) -> Attempt:
        met = error <= tolerance
        stationary = met & (converged | proved)
        # Of two attempts at one minimum, the one that is known to be stationary wins.
        score = jnp.where(met, problem.objective(x) + 1e-6 * ~stationary, np.inf)
        return Attempt(x, jnp.where(met, 0.0, error), score, stationary, met & proved)

    def finish(best: Attempt, end: Descent) -> tuple[Attempt, Array]:
        x = problem.allowed(jnp.where(end.u != 0, jnp.copysign(0.0, end.trial), end.trial))
        x, error, steps = polish(problem, x, jnp.minimum(budget.max_steps - end.steps, _POLISHES))
        proved = is_global(problem, x, end.rho * end.U, end.rho * end.u)
        new = attempt(x, error, end.converged, proved)
        better = new.certified | (new.error < best.error) | (new.score < best.score - _MARGIN)
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), new, best), steps

    def unfinished(state: Search) -> Array:
        limit = jnp.where(state.best.stationary, budget.starts, budget.most_starts)
        return (state.starts < limit) & ~state.best.certified

    def try_next(state: Search) -> Search:
        plan = _plan(len(problem.mu), state.starts, state.best, budget)
        end = descend(problem, _start(problem, state.starts, state.best), plan)
        best, steps = jax.lax.cond(end.beaten, lambda best, _: (best, 0), finish, state.best, end)
        steps += end.steps
        if show:
            progress.show((state.starts + 1) / budget.starts)
        cut_short = state.cut_short | (steps >= budget.max_steps)
        return Search(
            best, state.starts + 1, state.steps + steps, state.rejected + end.rejected, cut_short
        )

    # Unless entries are constrained, a diagonal matrix will do, so the search cannot fail.
    diagonal, count, no = _diagonal(problem, problem.d), jnp.zeros((), int), jnp.array(False)
    x = problem.allowed(diagonal)
    first = attempt(x, jnp.linalg.norm(x - diagonal), no, no)
    result = jax.lax.while_loop(unfinished, try_next, Search(first, count, count, count, no))
    if show:
        progress.close(result.steps)
    return result
