"""Solve for the p entries in the pattern: `eigh`, then one p × p Cholesky.

Eliminating y leaves I/w + UᵀCU, with C = 1/(g + ε). The ε makes zero gaps harmless, and refining
both u and y against the true equations takes it out again.
"""

import jax.numpy as jnp

from .._algebra.matrices import Matrix, Scalar, inner, is_complex, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .._algebra.space import Space
from .eigenbasis import Factored, InEigenbasis, eigenbasis, factor_on, refined
from .system import ROUNDING, Error, Sources, System, Triple

_EPSILON = 1e-11  # the condition number is at most its inverse


class _Spectral(InEigenbasis):
    C: Matrix
    inside: Factored

    def least_pivot(self) -> Scalar:
        """The factor is ill-conditioned at every repeated eigenvalue, so its pivots say nothing.

        But for a generic b with entries near 1, ⟨b, (A + w m)⁻¹ b⟩ is about the inverse of the
        least eigenvalue. It comes from Woodbury's formula.
        """
        b = len(self.Q) * jnp.asarray(Space.of(self.Q).generic())
        R = self.back(self.C * b)
        return 1 / jnp.abs(inner(b, self.C * b) - inner(R, self.inside.solve(R)))

    def solve(self, a: Matrix, sources: Sources, error: Error = ROUNDING) -> Triple:
        C, b = self.C, self.without_K(sources)

        def refine(state: tuple) -> tuple[Matrix, Matrix, tuple]:
            # `miss` is the second equation's residual, and y takes it up before u is corrected.
            u, y, miss, turned = state
            y = y + C * miss
            du = self.inside.solve(a - u / self.w - self.back(y))
            rotated = symmetric_part(self.into(du))
            dy = C * rotated
            miss = (miss + rotated) - self.gaps**2 * (C * miss + dy)
            return du, u + du, (u + du, y + dy, miss, None if sources is None else turned + rotated)

        zero = jnp.zeros_like(a)
        u, y, _, turned = refined(
            refine, (zero, zero, -b, None if sources is None else zero), error
        )
        return u, y, self.generator(turned, y, sources)


def spectral(X: Matrix, pattern: Pattern, w: Scalar, many: bool = False) -> System:
    Q, QT, gaps = eigenbasis(X)
    C = 1 / (gaps**2 + _EPSILON / (1 / w + 1 / or_else(gaps[0, -1] ** 2, w)))
    unknowns = 2 * pattern.capacity - len(X) if is_complex(X) else pattern.capacity
    return _Spectral(Q, QT, gaps, w, C, factor_on(Q, C, 1 / w, pattern.mask, unknowns))
