"""The Taylor series of a flow's path: X(t + σ s) = Σ X_k sᵏ.

Where the flow keeps zeros, its linear system is polynomial in X. So every order solves the system
of order 0, and one factorisation serves them all:

    (u_k, y_k, K_k)  solves it for  a = m v_k − Σ (1/w)_{k−j} u_j,
                                    b = Σ [K_j, X_{k−j}],
                                    c = Σ [y_j, X_{k−j}],     with sums over j < k,

and X_{k+1} = 2σ u_k / (k + 1). Other flows need only the sum for b, with the generator's K.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._algebra.lapack import eigh
from .._algebra.matrices import (
    Matrix,
    Scalar,
    Vector,
    as_reals,
    centred,
    dagger,
    product,
    symmetric_part,
)
from .._algebra.pattern import Pattern
from .._projection.routes import on_route
from .._projection.system import ROUNDING, Route, System, Triple, linear_solve, relative_pivot
from .._series.recurrence import Given, Recurrence, Row, Stacks, get, put, recur, window
from .._series.tape import Tape, record
from .._transforms import replace
from .._types import ScalarLike
from .equation import Bracket, Equation, Projection


class Series(NamedTuple):
    """A path from some point on: after the time δ, its state has moved by δ Σ rates[k] (δ/σ)ᵏ."""

    rates: Float[Array, "p size"]
    scale: Scalar  # σ

    @property
    def velocity(self) -> Vector:
        return self.rates[0]

    def change(self, delay: Array) -> Array:
        """`delay` may be a vector, which gives one row for each."""
        powers = (delay / self.scale)[..., None] ** np.arange(len(self.rates)).reshape(
            *[1] * delay.ndim, -1
        )
        return (delay[..., None] * powers) @ self.rates


class Expansion(NamedTuple):
    series: Series
    eigenvalues: Vector  # of the centred X
    pivot: Scalar


class _Path(Recurrence):
    """X0 is centred, and in the working basis. The rates are X' packed, in the plain basis."""

    scale: Scalar
    values: list[Array]
    tape: Tape = eqx.field(static=True)

    def replay(self, k: Array, last_rate: Matrix, stacks: list[Array]) -> tuple[list, list]:
        X = last_rate * (self.scale / jnp.maximum(k, 1))
        t = jnp.where(k == 1, self.scale, 0.0)
        return self.tape.advance(self.values, stacks, X, k, self.length, t)


class _Generated(_Path):
    """The tape gives K, which is G."""

    pattern: Pattern | None

    def start(self) -> Stacks:
        return self.blank(1, self.tape.stacks(self.values, self.length))

    def right_side(self, k: Array, given: Given, rate: Matrix | None) -> tuple[Matrix, tuple]:
        (K,), memory = self.replay(k, given.last_rate, given.memory)
        P = given.P[0] + product(K, self.X0)
        return P + dagger(P) if self.pattern is None else self.pattern(P + dagger(P)), (K, memory)

    def row(self, k: Array, answer: Matrix, extra: tuple) -> Row:
        return Row([extra[0]], answer * (self.scale / (k + 1)), answer, extra[1])


class _Projected(_Path):
    """The tape gives 1/w and v, and G is K above y. A w that moves keeps two more stacks."""

    system: System
    pattern: Pattern
    errors: Float[Array, " p"]  # the relative error that each order can bear

    @property
    def _inverse(self) -> Scalar:
        return self.values[self.tape.outputs[0]]

    def start(self) -> Stacks:
        p, moves = self.length, self.tape.outputs[0] in self.tape.moving
        history = (jnp.zeros(p), jnp.zeros((p, self.space.size))) if moves else None
        # Zeros that wait for the factorisation let the stacks reuse its scratch memory.
        zero = 0.0 * jnp.isnan(max(jax.tree.leaves(self.system), key=jnp.size).ravel()[0])
        return self.blank(2, (self.tape.stacks(self.values, p), history), zero)

    def right_side(self, k: Array, given: Given, rate: Matrix | None) -> tuple[Triple, tuple]:
        (P, R), last_rate, (stacks, history) = given
        (inverse, v), stacks = self.replay(k, last_rate, stacks)
        if history is not None:
            history = put(history[0], k, inverse), history[1]
            v -= self.space.unpack(window(history[0], k, self.length) @ history[1]) / 2
        elif rate is not None:  # for the derivative in w
            v -= self._inverse * rate / 2
        return (self.pattern(v), P + dagger(P), R - dagger(R)), (stacks, history)

    def solve(self, k: Array, right: Triple) -> Triple:
        return self.system.solve(right[0], right[1:], get(self.errors, k))

    def solve_linearly(self, k: Array, right: Triple) -> Triple:
        w, error = 1 / self._inverse, get(self.errors, k)
        return linear_solve(self.system, self.X0, self.pattern, w, right, error)

    def doubt(self) -> Array | None:
        return self.system.doubt()

    def settled(self, doubtful: bool) -> Self:
        return replace(self, system=self.system.settled(doubtful))

    def row(self, k: Array, answer: Triple, extra: tuple) -> Row:
        (u, y, K), (stacks, history) = answer, extra
        X = self.system.into(u)
        X = (X if X is u else symmetric_part(X)) * (2 * self.scale / (k + 1))
        history = history and (history[0], put(history[1], k, self.space.pack(2 * u)))
        return Row([K, y], X, 2 * u, (stacks, history))


class _Turned(Recurrence):
    """Q' = K Q, with σ K given. X0 is Q, and the rates stay zero."""

    K: Inexact[Array, "n p n"]

    def start(self) -> Stacks:
        return self.blank(1, None)

    def right_side(self, k: Array, given: Given, rate: Matrix | None) -> tuple[Matrix, Matrix]:
        K = get(self.K, k, 1)
        return (given.P[0] + product(K, self.X0)) / (k + 1), K

    def row(self, k: Array, answer: Matrix, extra: Matrix) -> Row:
        return Row([extra], answer, jnp.zeros_like(answer), None)


def taped(equation: Equation, t: ScalarLike, X: Matrix) -> tuple[Array, ...]:
    """What the recurrences need of the flow: (K,) or (1/w, v)."""
    if isinstance(equation, Bracket):
        return (equation.generator(t, X),)
    assert isinstance(equation, Projection)
    w, v = equation.terms(t, X)
    return 1 / w, v


def record_equation(equation: Equation, t: ScalarLike, X: Matrix) -> tuple[Tape, list[Array]]:
    """The tape of `taped`. Raises `NoSeries` if it has none."""
    if equation.timed:
        return record(lambda t, X: taped(equation, t, X), X, t)
    return record(lambda X: taped(equation, 0.0, X), X)


def expand(
    equation: Equation,
    t: Scalar,
    state: Vector,
    scale: Scalar,
    order: Array,
    length: int,
    rtol: Scalar,
) -> Expansion:
    """The series of the path through (t, state), for σ = `scale`.

    Rows from `order` to `length` must be ignored.
    """
    space, orders = equation.space, np.arange(1.0, length + 1)[:, None]
    tape, values = record_equation(equation, t, space.unpack(state))
    X, Q = centred(space.unpack(state)), space.vectors(state)

    def turned(K: Array, Q: Matrix) -> Array:
        return recur(_Turned(length, space, Q, K), order).X[1:]

    def series(stacks: Stacks, Qs: Array | None) -> Series:
        rates = stacks.rates / orders
        if Qs is not None:
            rates = jnp.concatenate([rates, as_reals(Qs.reshape(length, -1)) / scale], axis=1)
        return Series(rates, scale)

    if not isinstance(equation, Projection):
        path = _Generated(length, space, X, scale, values, tape, equation.pattern)
        stacks = recur(path, order)
        Qs = None if Q is None else turned(scale * stacks.G, Q)
        eigenvalues = eigh(jax.lax.stop_gradient(X))[0]
        return Expansion(series(stacks, Qs), eigenvalues, jnp.full((), np.inf, float))

    # Term k is about rtol^(k / order) of the whole, so it needs that many fewer digits.
    errors = jnp.clip(0.01 * rtol ** (1 - np.arange(length) / order), ROUNDING, 1e-6)

    def on(route: Route, pattern: Pattern) -> Expansion:
        fixed, w = jax.lax.stop_gradient((X, 1 / values[tape.outputs[0]]))
        system = route(fixed, pattern, w, True)
        working = symmetric_part(system.into(X))
        path = _Projected(length, space, working, scale, values, tape, system, pattern, errors)
        stacks = recur(path, order)
        Qs = None if Q is None else turned(2 * scale * stacks.G[: len(X)], system.into(Q))
        Qs = None if Qs is None else jax.vmap(system.back)(Qs)
        pivot = relative_pivot(system, fixed, w)
        return Expansion(series(stacks, Qs), system.eigenvalues(fixed), pivot)

    return on_route(equation.routes, equation.pattern, on)
