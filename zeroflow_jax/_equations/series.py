"""The Taylor series of a flow's path: X(t + σ s) = Σ X_k sᵏ.

Where the flow keeps zeros, its linear system is polynomial in X. So every order solves the system
of order 0, and one factorisation serves them all:

    (u_k, y_k, K_k)  solves it for  a = m v_k − Σ (1/w)_{k−j} u_j,
                                    b = Σ [K_j, X_{k−j}],
                                    c = Σ [y_j, X_{k−j}],     with sums over j < k,

and X_{k+1} = 2σ u_k / (k + 1). Other flows need only the sum for b, with the generator's K.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._algebra.lapack import eigh
from .._algebra.matrices import Matrix, Scalar, Vector, as_reals, centred, dagger, symmetric_part
from .._algebra.pattern import Pattern
from .._algebra.space import Space
from .._projection.routes import on_route
from .._projection.system import ROUNDING, Route, System, Triple, linear_solve, relative_pivot
from .._series.recurrence import Recurrence, cauchy, get, put, recur, window
from .._series.tape import Tape, record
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


class _Stacks(NamedTuple):
    X: Inexact[Array, "p+1 n n"]  # centred, and in the working basis
    G: Inexact[Array, "m p n"]  # K_k, and below it y_k if there is one
    rates: Float[Array, "p N"]  # the coefficients of X', packed and in the plain basis
    tape: list[Array]
    inverse: Float[Array, " p"] | None  # those of 1/w, unless w is constant


class _Path(Recurrence):
    scale: Scalar
    values: list[Array]
    tape: Tape = eqx.field(static=True)
    space: Space = eqx.field(static=True)

    def start(self, X: Matrix, blocks: int, zero: Array | float = 0.0) -> _Stacks:
        n, p = len(X), self.length
        return _Stacks(
            jnp.full((p + 1, n, n), zero, X.dtype).at[0].set(X),
            jnp.full((blocks * n, p, n), zero, X.dtype),
            jnp.full((p, self.space.size), zero, float),
            self.tape.stacks(self.values, p),
            None,
        )

    def replay(self, stacks: _Stacks, k: Array) -> tuple[list[Array], list[Array]]:
        last = jnp.maximum(k - 1, 0)
        X = self.space.unpack(get(stacks.rates, last)) * (self.scale / (last + 1))
        t = jnp.where(k == 1, self.scale, 0.0)
        return self.tape.advance(self.values, stacks.tape, X, k, self.length, t)

    def grown(self, stacks: _Stacks, k: Array, rate: Matrix, working: Matrix) -> _Stacks:
        X = put(stacks.X, k + 1, working * (self.scale / (k + 1)))
        return stacks._replace(X=X, rates=put(stacks.rates, k, self.space.pack(rate)))


class _Generated(_Path):
    """The tape gives K."""

    pattern: Pattern | None

    def right_side(self, stacks: _Stacks, k: Array, loops: bool) -> tuple[Matrix, tuple]:
        (K,), tape = self.replay(stacks, k)
        G = put(stacks.G, k, K, 1)
        P = cauchy(G, stacks.X, k, loops)
        return P + dagger(P) if self.pattern is None else self.pattern(P + dagger(P)), (G, tape)

    def store(self, stacks: _Stacks, k: Array, answer: Matrix, extra: tuple) -> _Stacks:
        return self.grown(stacks, k, answer, answer)._replace(G=extra[0], tape=extra[1])


class _Projected(_Path):
    """The tape gives 1/w and v."""

    system: System
    X: Matrix
    pattern: Pattern
    errors: Float[Array, " p"]  # the relative error that each order can bear

    def right_side(self, stacks: _Stacks, k: Array, loops: bool) -> tuple[Triple, tuple]:
        (inverse, v), tape = self.replay(stacks, k)
        if stacks.inverse is None:
            # Zero when the series is formed, but not its derivative in w.
            inverses, known = None, None if loops else self._inverse * get(stacks.rates, k)
        else:
            inverses = put(stacks.inverse, k, inverse)
            known = window(inverses, k, self.length) @ stacks.rates
        a = self.pattern(v if known is None else v - self.space.unpack(known) / 2)
        P, R = jnp.split(cauchy(stacks.G, stacks.X, k, loops), 2)
        return (a, P + dagger(P), R - dagger(R)), (tape, inverses)

    @property
    def _inverse(self) -> Scalar:
        return self.values[self.tape.outputs[0]]

    def solve(self, right: Triple, k: Array) -> Triple:
        return self.system.solve(right[0], right[1:], get(self.errors, k))

    def solve_linearly(self, right: Triple, k: Array) -> Triple:
        w, error = 1 / self._inverse, get(self.errors, k)
        return linear_solve(self.system, self.X, self.pattern, w, right, error)

    def store(self, stacks: _Stacks, k: Array, answer: Triple, extra: tuple) -> _Stacks:
        u, y, K = answer
        G = put(stacks.G, k, jnp.concatenate([K, y]), 1)
        stacks = self.grown(stacks, k, 2 * u, 2 * symmetric_part(self.system.into(u)))
        return stacks._replace(G=G, tape=extra[0], inverse=extra[1])


class _Turned(Recurrence):
    """Q' = K Q, with σ K given."""

    K: Inexact[Array, "n p n"]

    def right_side(self, stacks: Array, k: Array, loops: bool) -> tuple[Matrix, None]:
        return cauchy(self.K, stacks, k, loops) / (k + 1), None

    def store(self, stacks: Array, k: Array, answer: Matrix, extra: None) -> Array:
        return put(stacks, k + 1, answer)


def _turned(K: Inexact[Array, "n p n"], Q: Matrix, order: Array) -> Inexact[Array, "p n n"]:
    n, p, _ = K.shape
    return recur(_Turned(p, K), jnp.zeros((p + 1, n, n), K.dtype).at[0].set(Q), order)[1:]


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

    Rows from `order` to `length` are zero.
    """
    space, orders = equation.space, np.arange(1.0, length + 1)[:, None]
    tape, values = record_equation(equation, t, space.unpack(state))
    X, Q = centred(space.unpack(state)), space.vectors(state)

    def series(stacks: _Stacks, Qs: Array | None) -> Series:
        rates = stacks.rates / orders
        if Qs is not None:
            rates = jnp.concatenate([rates, as_reals(Qs.reshape(length, -1)) / scale], axis=1)
        return Series(rates, scale)

    if not isinstance(equation, Projection):
        path = _Generated(length, scale, values, tape, space, equation.pattern)
        stacks = recur(path, path.start(X, 1), order)
        Qs = None if Q is None else _turned(scale * stacks.G, Q, order)
        eigenvalues = eigh(jax.lax.stop_gradient(X))[0]
        return Expansion(series(stacks, Qs), eigenvalues, jnp.full((), np.inf, float))

    # Term k is about rtol^(k / order) of the whole, so it needs that many fewer digits.
    errors = jnp.clip(0.01 * rtol ** (1 - np.arange(length) / order), ROUNDING, 1e-6)

    def on(route: Route, pattern: Pattern) -> Expansion:
        fixed, w = jax.lax.stop_gradient((X, 1 / values[tape.outputs[0]]))
        system = route(fixed, pattern, w, True)
        working = symmetric_part(system.into(X))
        path = _Projected(length, scale, values, tape, space, system, working, pattern, errors)
        inverse = jnp.zeros(length) if tape.outputs[0] in tape.moving else None
        # Zeros that wait for the factorisation let the stacks reuse its scratch memory.
        zero = 0.0 * jnp.isnan(max(jax.tree.leaves(system), key=jnp.size).ravel()[0])
        stacks = recur(path, path.start(working, 2, zero)._replace(inverse=inverse), order)
        Qs = None if Q is None else _turned(2 * scale * stacks.G[: len(X)], system.into(Q), order)
        Qs = None if Qs is None else jax.vmap(system.back)(Qs)
        pivot = relative_pivot(system, fixed, w)
        return Expansion(series(stacks, Qs), system.eigenvalues(fixed), pivot)

    return on_route(equation.routes, equation.pattern, on)
