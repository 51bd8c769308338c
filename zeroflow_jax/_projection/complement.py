"""Solve for the q entries outside a nearly full pattern: `eigh`, then one q × q Cholesky.

Let the first equation hold everywhere, as u / w + y = a − μ with a multiplier μ outside the
pattern. In the eigenbasis that gives u and y entry by entry, with u = H (a − μ) + … for
H = g w / (g + w). μ is what makes u vanish outside, and a full pattern needs none.
"""

import jax.numpy as jnp

from .._algebra.matrices import Matrix, Scalar, is_complex, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .eigenbasis import Factored, InEigenbasis, eigenbasis, factor_on, refined
from .system import ROUNDING, Error, Sources, System, Triple

# UᵀHU is singular where A + w m is. Refinement takes this shift, relative to H, out again.
_SHIFT = 1e-13


class _Complement(InEigenbasis):
    outside: Factored | None

    def least_pivot(self) -> Scalar:
        if self.outside is None:
            return self.w
        pivots = jnp.diagonal(self.outside.factor) ** 2
        return jnp.min(jnp.where(self.outside.subspace.used, pivots, self.w))

    def solve(self, a: Matrix, sources: Sources, error: Error = ROUNDING) -> Triple:
        g, b, outside = self.gaps**2, self.without_K(sources), self.outside
        share, rotated = self.w / (self.w + g), symmetric_part(self.into(a))
        y, turned = share * (rotated - b / self.w), share * (b + g * rotated)
        u = symmetric_part(self.back(turned))
        if outside is None:
            return u, y, self.generator(turned, y, sources)

        def refine(state: Triple) -> tuple[Matrix, Matrix, Triple]:
            u, y, turned = state
            dy = share * symmetric_part(self.into(outside.solve(u)))
            du = symmetric_part(self.back(g * dy))
            return du, u - du, (u - du, y - dy, turned - g * dy)

        u, y, turned = refined(refine, (u, y, turned), error)
        return jnp.where(outside.subspace.mask, 0.0, u), y, self.generator(turned, y, sources)


def complement(X: Matrix, pattern: Pattern, w: Scalar, many: bool = False, *, room: int) -> System:
    """`room` is the most entries above the diagonal that may lie outside the pattern."""
    Q, QT, gaps = eigenbasis(X)
    if room == 0:
        return _Complement(Q, QT, gaps, w, None)
    H = gaps**2 * (w / (w + gaps**2))
    shift = _SHIFT * or_else(H[0, -1], w)
    unknowns = 2 * room if is_complex(X) else room
    return _Complement(Q, QT, gaps, w, factor_on(Q, H, shift, ~pattern.mask, unknowns))
