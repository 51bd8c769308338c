"""What can be proved: that a minimum is global, and that a graph cannot have a spectrum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._algebra.lapack import eigh
from .._algebra.matrices import Matrix, or_else
from .problem import EPS, Entries, Problem


def is_global(problem: Problem, x: Entries, N: Matrix, push: Entries) -> Bool[Array, ""]:
    """Whether the multipliers N of the spectrum and `push` of the floors prove x the nearest.

    Take any Y that is d − push on the free entries, and any c ≥ |push| / floor. Up to a constant,
    the objective is ½c ‖X‖² − ⟨cx + push, X⟩ − ⟨Y − cx, X⟩. Among the allowed entries, x minimises
    the first two terms. By von Neumann's trace inequality, the last inner product is at most
    μ · λ(Y − cx). So x is the nearest if it attains that, and inexact multipliers prove no less.
    """
    basis, X = problem.basis, problem.basis.matrix(x)
    Y = X + N
    Y += basis.matrix(jnp.where(problem.free, problem.d - push - basis.entries(Y), 0.0))
    Y -= jnp.max(jnp.abs(push) / or_else(problem.floor, 1.0)) * X
    gap = problem.mu @ eigh(Y)[0] - jnp.sum(Y * X)
    return jnp.abs(gap) + EPS * jnp.linalg.norm(Y) * jnp.linalg.norm(X) <= 1e-11 * len(X)


def most_repeats(edges: Bool[Array, "n n"]) -> Int[Array, ""]:
    """A bound on the multiplicity of any eigenvalue, if exactly these edges are nonzero.

    Where an eigenvector vanishes at a vertex and all its neighbours but one, it vanishes at that
    one too. If its vanishing at k vertices spreads to all, no eigenspace has a dimension over k.
    The k vertices, a zero forcing set, are chosen greedily. A path needs one, and a cycle two.
    """

    def spread(_: int, state: tuple) -> tuple:
        unknown, count = state
        open_edges = edges & unknown[None, :]
        degree = jnp.sum(open_edges, axis=1)
        forced = jnp.any(open_edges & (~unknown & (degree == 1))[:, None], axis=0)
        chosen = jnp.argmin(jnp.where(unknown, degree, len(edges)))
        vertex = jnp.where(forced.any(), jnp.argmax(forced), chosen)
        return unknown.at[vertex].set(False), count + ~forced.any()

    return jax.lax.fori_loop(0, len(edges), spread, (jnp.ones(len(edges), bool), 0))[1]
