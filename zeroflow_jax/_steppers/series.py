"""The Taylor series of a flow's path: X(t + σ s) = Σ X_k sᵏ.

Where the flow keeps zeros, its λ-system is polynomial in X. So every order solves the system of
order 0, and one factorisation serves them all:

    (u_k, y_k, K_k)  solves it for  a = m v_k − Σ (1/w)_{k−j} u_j,
                                    b = Σ [K_j, X_{k−j}],
                                    c = Σ [y_j, X_{k−j}],     with sums over j < k,

and X_{k+1} = 2σ u_k / (k + 1). Other flows need only the sum for b, with the generator's K.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.lapack import eigh
from .._algebra.matrices import Matrix, Scalar, centred, pack, packed_size, symmetric_part, unpack
from .._algebra.pattern import Pattern
from .._flows.field import Field
from .._flows.masked import MaskedField
from .._projection.choice import on_route
from .._projection.system import ROUNDING, Route, System, Triple, linear_solve
from .._series.recurrence import Recurrence, cauchy, get, put, recur, window
from .._series.tape import Tape, record

# The coefficients of orders 1, 2, … of the packed X, and of Q if it is carried.
Coefficients = tuple[Float[Array, "p N"], Float[Array, "p n n"] | None]


class _Stacks(NamedTuple):
    X: Float[Array, "p+1 n n"]  # centred, and in the working basis
    G: Float[Array, "m p n"]  # K_k, and below it y_k if there is one
    rates: Float[Array, "p N"]  # the coefficients of X', packed and in the plain basis
    tape: list[Array]
    inverse: Float[Array, " p"] | None  # those of 1/w, unless w is constant


class _Path(Recurrence):
    scale: Scalar
    values: list[Array]
    tape: Tape = eqx.field(static=True)

    def start(self, X: Matrix, blocks: int, zero: Array | float = 0.0) -> _Stacks:
        n, p = len(X), self.length
        return _Stacks(
            jnp.full((p + 1, n, n), zero).at[0].set(X),
            jnp.full((blocks * n, p, n), zero),
            jnp.full((p, packed_size(n)), zero),
            self.tape.stacks(self.values, p),
            None,
        )

    def replay(self, stacks: _Stacks, k: Array) -> tuple[list[Array], list[Array]]:
        last = jnp.maximum(k - 1, 0)
        X = unpack(get(stacks.rates, last)) * (self.scale / (last + 1))
        return self.tape.advance(self.values, stacks.tape, X, k, self.length)

    def grown(self, stacks: _Stacks, k: Array, rate: Matrix, working: Matrix) -> _Stacks:
        X = put(stacks.X, k + 1, working * (self.scale / (k + 1)))
        return stacks._replace(X=X, rates=put(stacks.rates, k, pack(rate)))


class _Generated(_Path):
    """The tape gives K."""

    pattern: Pattern | None

    def right_side(self, stacks: _Stacks, k: Array, loops: bool) -> tuple[Matrix, tuple]:
        (K,), tape = self.replay(stacks, k)
        G = put(stacks.G, k, K, 1)
        P = cauchy(G, stacks.X, k, loops)
        return P + P.T if self.pattern is None else self.pattern(P + P.T), (G, tape)

    def store(self, stacks: _Stacks, k: Array, answer: Matrix, extra: tuple) -> _Stacks:
        return self.grown(stacks, k, answer, answer)._replace(G=extra[0], tape=extra[1])


class _Masked(_Path):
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
        a = self.pattern(v if known is None else v - unpack(known) / 2)
        P, R = jnp.split(cauchy(stacks.G, stacks.X, k, loops), 2)
        return (a, P + P.T, R - R.T), (tape, inverses)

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

    K: Float[Array, "n p n"]

    def right_side(self, stacks: Array, k: Array, loops: bool) -> tuple[Matrix, None]:
        return cauchy(self.K, stacks, k, loops) / (k + 1), None

    def store(self, stacks: Array, k: Array, answer: Matrix, extra: None) -> Array:
        return put(stacks, k + 1, answer)


def _turned(K: Float[Array, "n p n"], Q: Matrix, order: Array) -> Float[Array, "p n n"]:
    n, p, _ = K.shape
    return recur(_Turned(p, K), jnp.zeros((p + 1, n, n)).at[0].set(Q), order)[1:]


def record_field(field: Field, X: Matrix) -> tuple[Tape, list[Array]]:
    """Raises `NoSeries` if the field has none."""
    if not isinstance(field, MaskedField):
        return record(lambda X: field.generator(X), X)  # JAX would compare a bound method's arrays

    def terms(X: Matrix) -> tuple[Scalar, Matrix]:
        w, v = field.terms(X)
        return 1 / w, v

    return record(terms, X)


def expand(
    field: Field,
    X: Matrix,
    Q: Matrix | None,
    scale: Scalar,
    order: Array,
    length: int,
    rtol: Scalar,
) -> tuple[Coefficients, Float[Array, " n"]]:
    """The series at (X, Q) for σ = `scale`, and the eigenvalues of the centred X.

    Rows from `order` to `length` are zero.
    """
    tape, values = record_field(field, X)
    X, steps = centred(X), scale / np.arange(1.0, length + 1)[:, None]
    if not isinstance(field, MaskedField):
        path = _Generated(length, scale, values, tape, field.pattern)
        stacks = recur(path, path.start(X, 1), order)
        Qs = None if Q is None else _turned(scale * stacks.G, Q, order)
        return (steps * stacks.rates, Qs), eigh(jax.lax.stop_gradient(X))[0]

    # Term k is about rtol^(k / order) of the whole, so it needs that many fewer digits.
    errors = jnp.clip(0.01 * rtol ** (1 - np.arange(length) / order), ROUNDING, 1e-6)

    def on(route: Route, pattern: Pattern) -> tuple[Coefficients, Array]:
        fixed: Any = jax.lax.stop_gradient((X, 1 / values[tape.outputs[0]]))
        system = route(fixed[0], pattern, fixed[1], True)
        working = symmetric_part(system.into(X))
        path = _Masked(length, scale, values, tape, system, working, pattern, errors)
        inverse = jnp.zeros(length) if tape.outputs[0] in tape.moving else None
        # Zeros that wait for the factorisation let the stacks reuse its scratch memory.
        zero = 0.0 * jnp.isnan(max(jax.tree.leaves(system), key=jnp.size).ravel()[0])
        stacks = recur(path, path.start(working, 2, zero)._replace(inverse=inverse), order)
        Qs = None if Q is None else _turned(2 * scale * stacks.G[: len(X)], system.into(Q), order)
        Qs = None if Qs is None else jax.vmap(system.back)(Qs)
        return (steps * stacks.rates, Qs), system.eigenvalues(fixed[0])

    return on_route(field.plan, field.pattern, on)
