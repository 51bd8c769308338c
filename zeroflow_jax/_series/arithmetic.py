"""Arithmetic on Taylor series, one order at a time.

Coefficient k of a product, a quotient or an elementary function follows from the coefficients up
to k of its arguments and those below k of itself. Each operation keeps the ones that it needs in a
stack, of which every order writes one row.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .recurrence import put, window

Number = Array | float


@dataclasses.dataclass(eq=False)
class Term:
    """A series, as far as one order sees it."""

    first: Array  # the coefficient of order 0
    now: Array  # that of the order in hand
    stack: Array | None = None  # all of them so far, once an operation has asked for that


class Order:
    """The arithmetic of order k. Stacks are handed out in the order that they are asked for."""

    def __init__(self, k: Array, length: int, stacks: Sequence[Array] | None) -> None:
        self.k, self.length, self.given, self.stacks = k, length, stacks, []

    def term(self, first: Array, later: Number = 0.0) -> Term:
        return Term(first, jnp.where(self.k == 0, first, later))

    def _reserve(self, like: Array) -> int:
        slot = len(self.stacks)
        empty = jnp.zeros((self.length, *jnp.shape(like)), jnp.result_type(like))
        self.stacks.append(empty if self.given is None else self.given[slot])
        return slot

    def _fill(self, slot: int, x: Term) -> Term:
        x.stack = self.stacks[slot] = put(self.stacks[slot], self.k, x.now)
        return x

    def _history(self, x: Term) -> Array:
        if x.stack is None:
            self._fill(self._reserve(x.first), x)
        return x.stack  # pyright: ignore[reportReturnType]

    def _rates(self, x: Term) -> Array:
        """The coefficients of s dx/ds."""
        stack = self._history(x)
        return jax.vmap(jnp.multiply)(np.arange(self.length, dtype=stack.dtype), stack)

    def _sum(self, times: Callable, A: Array, B: Array, start: int = 0) -> Array:
        """Σ times(A[j], B[k − j]) over start ≤ j ≤ k."""
        A, k = A[start:], self.k - start
        if times is jnp.multiply and 1 in (A.ndim, B.ndim):
            numbers, stack = (A, B) if A.ndim == 1 else (B, A)
            return jnp.tensordot(window(numbers, k, len(stack)), stack, 1)
        terms = jax.vmap(times)(A, window(B, k, len(A)))
        # Written out: XLA hands a large reduction to a library that is erratically slow at it.
        return terms.sum(0) if terms.size < 4096 else functools.reduce(jnp.add, jnp.unstack(terms))

    def affine(self, x: Term, factor: Number, offset: float = 0.0) -> Term:
        return self.term(factor * x.first + offset, factor * x.now)

    def one_unless(self, kept: Array, x: Term) -> Term:
        return self.term(jnp.where(kept, x.first, 1.0), jnp.where(kept, x.now, 0.0))

    def product(self, a: Term, b: Term, times: Callable = jnp.multiply) -> Term:
        return Term(times(a.first, b.first), self._sum(times, self._history(a), self._history(b)))

    def quotient(self, a: Term | float, b: Term) -> Term:
        a = a if isinstance(a, Term) else self.term(jnp.asarray(a))
        slot = self._reserve(first := a.first / b.first)
        known = self._sum(jnp.multiply, self._history(b), self.stacks[slot], 1)
        return self._fill(slot, Term(first, (a.now - known) / b.first))

    def whole_power(self, x: Term, exponent: int) -> Term:
        if exponent < 0:
            return self.quotient(1.0, self.whole_power(x, -exponent))
        if exponent < 2:
            return x if exponent else self.affine(x, 0.0, 1.0)
        half = self.whole_power(x, exponent // 2)
        square = self.product(half, half)
        return self.product(square, x) if exponent % 2 else square

    def root(self, x: Term, exponent: Number, first: Array | None = None) -> Term:
        """z = xᵖ for a p that need not be whole, from x z' = p z x'.

        An entry of x that stays zero gives zero. One that leaves zero gives no series, and NaN
        from the first order that may not exist.
        """
        first = x.first**exponent if first is None else first
        slot, k = self._reserve(first), jnp.maximum(self.k, 1)
        weighted = jax.vmap(lambda j, c: (exponent * j + (j - k)) * c)(
            np.arange(self.length, dtype=float), self._history(x)
        )
        zero = x.first == 0
        later = self._sum(jnp.multiply, weighted, self.stacks[slot], 1)
        later = later / (k * jnp.where(zero, 1.0, x.first))
        moved = jnp.any(window(self._history(x), self.k, self.length) != 0, axis=0)
        lost = zero & moved & (self.k > jnp.real(exponent))
        return self._fill(slot, self.term(first, jnp.where(lost, np.nan, later)))

    def power(self, x: Term, exponent: Array) -> Term:
        """xᵖ for an array p, whose values are not known while tracing.

        `root` divides by x, so the whole p are done by squaring, for each binary digit. A p with
        more digits exceeds every order, and `root` is right for it even at zero. Where p is whole,
        `root` supplies the factor x⁰, which is 1 but carries the derivative in p.
        """
        shape = jnp.broadcast_shapes(jnp.shape(x.first), jnp.shape(exponent))
        x = Term(jnp.broadcast_to(x.first, shape), jnp.broadcast_to(x.now, shape))
        digits = self.length.bit_length()
        count = jnp.clip(jnp.real(exponent), 0, 2**digits - 1).astype(int)
        whole = count == exponent
        count = jnp.where(whole, count, 0)
        base = self.one_unless(~whole | (jnp.abs(x.first) > 1e-100), x)
        z = self.root(base, (exponent - count).astype(x.first.dtype))
        for digit in range(digits):
            # Squares that no digit needs could overflow, so they are replaced by 1.
            x = self.one_unless(count >> digit > 0, x)
            x = self.product(x, x) if digit else x
            z = self.product(z, self.one_unless((count >> digit) % 2 == 1, x))
        return z

    def integral(self, x: Term, first: Array, slope: Callable[[Term], Term]) -> Term:
        """The z that starts at `first` and has dz/dx = slope(z)."""
        slot = self._reserve(first)
        later = self._sum(jnp.multiply, self._rates(x), self.stacks[slot], 1)
        z = self.term(first, later / jnp.maximum(self.k, 1))
        self._fill(slot, slope(z))
        return z

    def elementary(self, name: str, x: Term, first: Array | None = None) -> Term:
        start: Array = getattr(jax.lax, name)(x.first) if first is None else first
        return self.integral(x, start, functools.partial(SLOPES[name], self, x))

    def sinc(self, x: Term) -> Term:
        """Near 0 the quotient sin(πx) / πx loses its higher orders to cancellation. There it is
        the mean of cos(πxθ) over −1 ≤ θ ≤ 1, which Gauss's rule gives to rounding."""
        nodes, weights = (half[8:] for half in np.polynomial.legendre.leggauss(16))
        far, x = jnp.abs(x.first) > 1, self.affine(x, np.pi)
        angles = Term(*(jnp.tensordot(nodes, c, 0) for c in (x.first, x.now)))
        cosines, x = self.elementary("cos", angles), self.one_unless(far, x)
        ratio = self.quotient(self.elementary("sin", x), x)
        pairs = (ratio.first, cosines.first), (ratio.now, cosines.now)
        return Term(*(jnp.where(far, a, jnp.tensordot(weights, b, 1)) for a, b in pairs))


def _paired(partner: Callable, sign: float) -> Callable:
    """The slope of a z with z' = partner(x) and z'' = sign z."""
    return lambda o, x, z: o.integral(x, partner(x.first), lambda _: o.affine(z, sign))


def _one_plus_square(o: Order, x: Term, sign: float = 1.0) -> Term:
    return o.affine(o.product(x, x), sign, 1.0)


# dz/dx for each function z of one argument x, by its name in `jax.lax`.
SLOPES: dict[str, Callable[[Order, Term, Term], Term]] = {
    "exp": lambda o, x, z: z,
    "expm1": lambda o, x, z: o.affine(z, 1.0, 1.0),
    "log": lambda o, x, z: o.quotient(1.0, x),
    "log1p": lambda o, x, z: o.quotient(1.0, o.affine(x, 1.0, 1.0)),
    "logistic": lambda o, x, z: o.product(z, o.affine(z, -1.0, 1.0)),
    "sin": _paired(jnp.cos, -1.0),
    "cos": _paired(lambda x: -jnp.sin(x), -1.0),
    "tan": lambda o, x, z: _one_plus_square(o, z),
    "sinh": _paired(jnp.cosh, 1.0),
    "cosh": _paired(jnp.sinh, 1.0),
    "tanh": lambda o, x, z: _one_plus_square(o, z, -1.0),
    "asin": lambda o, x, z: o.root(_one_plus_square(o, x, -1.0), -0.5),
    "acos": lambda o, x, z: o.affine(o.root(_one_plus_square(o, x, -1.0), -0.5), -1.0),
    "atan": lambda o, x, z: o.quotient(1.0, _one_plus_square(o, x)),
    "asinh": lambda o, x, z: o.root(_one_plus_square(o, x), -0.5),
    "atanh": lambda o, x, z: o.quotient(1.0, _one_plus_square(o, x, -1.0)),
    "erf": lambda o, x, z: o.affine(
        o.elementary("exp", o.affine(o.product(x, x), -1.0)), 2 / np.sqrt(np.pi)
    ),
}
