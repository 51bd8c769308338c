"""Solve for the p entries in the pattern: `eigh`, then one p × p Cholesky.

Eliminating y leaves I/w + UᵀCU, with C = 1/(g + ε). The ε makes zero gaps harmless, and refining
both u and y against the true equations takes it out again.
"""

import jax.numpy as jnp

from .._algebra.matrices import Matrix, Scalar, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .eigenbasis import Entries, InEigenbasis, eigenbasis, factor_entries, refined
from .system import ROUNDING, Error, Rest, System, Triple

_EPSILON = 1e-11  # the condition number is at most its inverse


class _Spectral(InEigenbasis):
    C: Matrix
    inside: Entries

    def solve(self, a: Matrix, rest: Rest, error: Error = ROUNDING) -> Triple:
        C, b = self.C, self.without_K(rest)

        def refine(state: tuple) -> tuple[Matrix, Matrix, tuple]:
            # `miss` is the second equation's residual, and y takes it up before u is corrected.
            u, y, miss, turned = state
            y = y + C * miss
            du = self.inside.solve(a - u / self.w - self.back(y))
            rotated = symmetric_part(self.into(du))
            dy = C * rotated
            miss = (miss + rotated) - self.gaps**2 * (C * miss + dy)
            return du, u + du, (u + du, y + dy, miss, None if rest is None else turned + rotated)

        zero = jnp.zeros_like(a)
        u, y, _, turned = refined(refine, (zero, zero, -b, None if rest is None else zero), error)
        return u, y, self.generator(turned, y, rest)


def spectral(X: Matrix, pattern: Pattern, w: Scalar, many: bool = False) -> System:
    Q, QT, gaps = eigenbasis(X)
    C = 1 / (gaps**2 + _EPSILON / (1 / w + 1 / or_else(gaps[0, -1] ** 2, w)))
    return _Spectral(Q, QT, gaps, w, C, factor_entries(Q, C, 1 / w, pattern.mask, pattern.capacity))
