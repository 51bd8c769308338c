"""Solve for the q entries outside a nearly full pattern: `eigh`, then one q × q Cholesky.

Let the first equation hold everywhere, as u / w + y = a − μ with a multiplier μ outside the
pattern. In the eigenbasis that gives u and y entry by entry, with u = H (a − μ) + … for
H = g w / (g + w). μ is what makes u vanish outside, and a full pattern needs none.
"""

import jax.numpy as jnp

from .._algebra.matrices import Matrix, Scalar, or_else, symmetric_part
from .._algebra.pattern import Pattern
from .eigenbasis import Entries, InEigenbasis, eigenbasis, factor_entries, refined
from .system import ROUNDING, Error, Rest, System, Triple

# UᵀHU is singular where A + w m is. Refinement takes this shift, relative to H, out again.
_SHIFT = 1e-13


class _Complement(InEigenbasis):
    outside: Entries | None

    def solve(self, a: Matrix, rest: Rest, error: Error = ROUNDING) -> Triple:
        g, b, outside = self.gaps**2, self.without_K(rest), self.outside
        share, pull = self.w / (self.w + g), symmetric_part(self.into(a))
        y, turned = share * (pull - b / self.w), share * (b + g * pull)
        u = symmetric_part(self.back(turned))
        if outside is None:
            return u, y, self.generator(turned, y, rest)

        def refine(state: Triple) -> tuple[Matrix, Matrix, Triple]:
            u, y, turned = state
            dy = share * symmetric_part(self.into(outside.solve(u)))
            du = symmetric_part(self.back(g * dy))
            return du, u - du, (u - du, y - dy, turned - g * dy)

        u, y, turned = refined(refine, (u, y, turned), error)
        return jnp.where(outside.mask, 0.0, u), y, self.generator(turned, y, rest)


def complement(X: Matrix, pattern: Pattern, w: Scalar, many: bool = False, *, room: int) -> System:
    """`room` is the most entries above the diagonal that may lie outside the pattern."""
    Q, QT, gaps = eigenbasis(X)
    if room == 0:
        return _Complement(Q, QT, gaps, w, None)
    H = gaps**2 * (w / (w + gaps**2))
    shift = _SHIFT * or_else(H[0, -1], w)
    return _Complement(Q, QT, gaps, w, factor_entries(Q, H, shift, ~pattern.mask, room))
