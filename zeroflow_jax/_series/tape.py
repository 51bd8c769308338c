"""The Taylor coefficients of f(X(s)) for a JAX function f, one order at a time.

X's coefficient k + 1 depends on f's coefficient k, so each order must build on the last.
`jax.experimental.jet` starts afresh for every order, unrolls them all, and takes |x| for smooth.
Here f's operations are recorded once. Each that is not linear keeps the coefficients that its
recurrence needs in a stack, which is written one row for each order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .recurrence import put, window

_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n"),
    *("copy", "convert_element_type", "real", "conj", "stop_gradient", "optimization_barrier"),
    *("transpose", "reshape", "squeeze", "broadcast_in_dim", "rev", "pad", "tile"),
    *("slice", "split", "concatenate", "stack", "unstack", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add"),
}
_BILINEAR = {"mul", "dot_general"}
# A test for equality guards a division or a root, and holds over a whole step or at one instant.
_FROZEN = {"eq", "ne"}


class NoSeries(ValueError):
    """The function uses an operation that has no recurrence here. The argument names it."""


@dataclasses.dataclass(eq=False)
class _Term:
    first: Array  # the coefficient of order 0
    now: Array  # that of the order in hand
    stack: Array | None = None


class _Order:
    """Series arithmetic at order k. Stacks are handed out in the order that they are asked for."""

    def __init__(self, k: Array, length: int, stacks: Sequence[Array] | None) -> None:
        self.k, self.length, self.given, self.stacks = k, length, stacks, []

    def term(self, first: Array, later: Array | float) -> _Term:
        return _Term(first, jnp.where(self.k == 0, first, later))

    def _reserve(self, like: Array) -> int:
        slot = len(self.stacks)
        empty = jnp.zeros((self.length, *jnp.shape(like)), jnp.result_type(like))
        self.stacks.append(empty if self.given is None else self.given[slot])
        return slot

    def _fill(self, slot: int, x: _Term) -> _Term:
        x.stack = self.stacks[slot] = put(self.stacks[slot], self.k, x.now)
        return x

    def history(self, x: _Term) -> Array:
        if x.stack is None:
            self._fill(self._reserve(x.first), x)
        return x.stack  # pyright: ignore[reportReturnType]

    def _sum(self, times: Callable, A: Array, B: Array, start: int = 0) -> Array:
        """Σ times(A[j], B[k − j]) over start ≤ j ≤ k."""
        A, k = A[start:], self.k - start
        if times is jnp.multiply and 1 in (A.ndim, B.ndim):
            numbers, stack = (A, B) if A.ndim == 1 else (B, A)
            return jnp.tensordot(window(numbers, k, len(stack)), stack, 1)
        terms = jax.vmap(times)(A, window(B, k, len(A)))
        # Written out: XLA hands a large reduction to a library that is erratically slow at it.
        return terms.sum(0) if terms.size < 4096 else functools.reduce(jnp.add, jnp.unstack(terms))

    def affine(self, x: _Term, factor: Any, offset: float = 0.0) -> _Term:
        return self.term(factor * x.first + offset, factor * x.now)

    def product(self, a: _Term, b: _Term, times: Callable = jnp.multiply) -> _Term:
        return _Term(times(a.first, b.first), self._sum(times, self.history(a), self.history(b)))

    def quotient(self, a: _Term | float, b: _Term) -> _Term:
        a = a if isinstance(a, _Term) else self.term(jnp.asarray(a), 0.0)
        slot = self._reserve(first := a.first / b.first)
        known = self._sum(jnp.multiply, self.history(b), self.stacks[slot], 1)
        return self._fill(slot, _Term(first, (a.now - known) / b.first))

    def power(self, x: _Term, exponent: int) -> _Term:
        if exponent < 0:
            return self.quotient(1.0, self.power(x, -exponent))
        if exponent < 2:
            return x if exponent else self.affine(x, 0.0, 1.0)
        half = self.power(x, exponent // 2)
        square = self.product(half, half)
        return self.product(square, x) if exponent % 2 else square

    def integral(self, x: _Term, first: Array, slope: Callable[[_Term], _Term]) -> _Term:
        """The z that starts at `first` and has dz/dx = slope(z)."""
        slot = self._reserve(first)
        rates = jax.vmap(jnp.multiply)(jnp.arange(self.length, dtype=first.dtype), self.history(x))
        z = self.term(
            first, self._sum(jnp.multiply, rates, self.stacks[slot], 1) / jnp.maximum(self.k, 1)
        )
        self._fill(slot, slope(z))
        return z


def _paired(partner: Callable, sign: float) -> Callable:
    """The slope of a z with z' = partner(x) and z'' = sign z."""
    return lambda o, x, z: o.integral(x, partner(x.first), lambda _: o.affine(z, sign))


# dz/dx for each function z of one argument x.
_SLOPES: dict[str, Callable[[_Order, _Term, _Term], _Term]] = {
    "exp": lambda o, x, z: z,
    "expm1": lambda o, x, z: o.affine(z, 1.0, 1.0),
    "log": lambda o, x, z: o.quotient(1.0, x),
    "log1p": lambda o, x, z: o.quotient(1.0, o.affine(x, 1.0, 1.0)),
    "sqrt": lambda o, x, z: o.quotient(0.5, z),
    "rsqrt": lambda o, x, z: o.affine(o.quotient(z, x), -0.5),
    "tanh": lambda o, x, z: o.affine(o.product(z, z), -1.0, 1.0),
    "tan": lambda o, x, z: o.affine(o.product(z, z), 1.0, 1.0),
    "atan": lambda o, x, z: o.quotient(1.0, o.affine(o.product(x, x), 1.0, 1.0)),
    "logistic": lambda o, x, z: o.product(z, o.affine(z, -1.0, 1.0)),
    "sin": _paired(jnp.cos, -1.0),
    "cos": _paired(lambda x: -jnp.sin(x), -1.0),
    "sinh": _paired(jnp.cosh, 1.0),
    "cosh": _paired(jnp.sinh, 1.0),
}


def _apply(eqn: Any, *arguments: Any) -> list[Array]:
    result = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _whole_exponent(eqn: Any) -> int | None:
    match eqn.primitive.name, eqn.invars[-1]:
        case "square", _:
            return 2
        case "integer_pow", _:
            return eqn.params["y"]
        case "pow", Literal(val=y) if np.ndim(y) == 0 and float(y).is_integer():
            return int(y)
    return None


def _is_linear(eqn: Any, moving: Sequence[bool]) -> bool:
    """Is the operation affine in its moving arguments?"""
    name = eqn.primitive.name
    if not all(jnp.issubdtype(out.aval.dtype, jnp.floating) for out in eqn.outvars):
        return False
    if name == "cond":  # as `jnp.diagonal` has, on the platform
        return all(_is_linear_program(b, moving[1:]) for b in eqn.params["branches"])
    if name in _CALLS:
        return _is_linear_program(eqn.params[_CALLS[name]], moving)
    return (
        name in _LINEAR
        or (name in _BILINEAR and not all(moving))
        or (name == "div" and not moving[1])
    )


def _is_linear_program(program: Any, moving: Sequence[bool]) -> bool:
    jaxpr = _opened(program)[0]
    live = {var for var, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for eqn in jaxpr.eqns:
        if any(moves := [not isinstance(x, Literal) and x in live for x in eqn.invars]):
            if not _is_linear(eqn, moves):
                return False
            live.update(eqn.outvars)
    return True


def _opened(program: Any) -> tuple[Any, Sequence]:
    return (program.jaxpr, program.consts) if hasattr(program, "consts") else (program, ())


class _Operation(NamedTuple):
    eqn: Any
    inputs: list[int]
    outputs: list[int]
    linear: bool


@dataclasses.dataclass(eq=False)
class Tape:
    """The operations that depend on X. They refer to values by number, and X is number 0."""

    operations: list[_Operation]
    moving: set[int]
    outputs: list[int]

    def stacks(self, values: Sequence[Array], length: int) -> list[Array]:
        """Empty stacks, for `length` orders."""
        shapes = jax.eval_shape(lambda v: self.advance(v, None, v[0], jnp.int32(0), length), values)
        return [jnp.zeros(x.shape, x.dtype) for x in shapes[1]]

    def advance(
        self,
        values: Sequence[Array],
        stacks: Sequence[Array] | None,
        X: Array,
        k: Array,
        length: int,
    ) -> tuple[list[Array], list[Array]]:
        """The outputs' coefficients of order k, given X's, and the stacks with row k written."""
        order = _Order(k, length, stacks)
        terms = {0: order.term(values[0], X)}
        for operation in self.operations:
            results = _coefficients(order, operation, values, terms)
            terms.update(zip(operation.outputs, results, strict=True))
        outputs = [terms.get(i) or order.term(values[i], 0.0) for i in self.outputs]
        return [term.now for term in outputs], order.stacks


def _coefficients(
    order: _Order, operation: _Operation, values: Sequence[Array], terms: dict[int, _Term]
) -> list[_Term]:
    eqn, inputs, outputs, linear = operation
    name, firsts = eqn.primitive.name, [values[i] for i in outputs]
    if linear:
        moving = sorted({i for i in inputs if i in terms})

        def function(*xs: Array) -> list[Array]:
            given = dict(zip(moving, xs, strict=True))
            return _apply(eqn, *(given.get(i, values[i]) for i in inputs))

        if name == "stop_gradient":
            return [_Term(firsts[0], jax.lax.stop_gradient(terms[inputs[0]].now))]
        _, changes = jax.jvp(function, [values[i] for i in moving], [terms[i].now for i in moving])
        return list(map(order.term, firsts, changes))
    x, y = (terms.get(i) or order.term(values[i], 0.0) for i in (inputs[0], inputs[-1]))
    if name == "mul":
        return [order.product(x, y)]
    if name in _BILINEAR:
        return [order.product(x, y, lambda a, b: _apply(eqn, a, b)[0])]
    if name == "div":
        return [order.quotient(x, y)]
    if (exponent := _whole_exponent(eqn)) is not None:
        return [order.power(x, exponent)]
    if name == "pow":
        return [order.integral(x, firsts[0], lambda z: order.affine(order.quotient(z, x), y.first))]
    return [order.integral(x, firsts[0], functools.partial(_SLOPES[name], order, x))]


def record(function: Callable[[Array], Any], X: Array) -> tuple[Tape, list[Array]]:
    """The tape of `function`, and the value at X of all that it refers to."""
    tape, values = Tape([], {0}, []), [X]

    def number(new: Sequence[Any]) -> list[int]:
        values.extend(new)
        return list(range(len(values) - len(new), len(values)))

    def walk(program: Any, arguments: list[int]) -> list[int]:
        jaxpr, constants = _opened(program)
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], number(constants) + arguments, strict=True)
        )

        def read(x: Any) -> int:
            return number([x.val])[0] if isinstance(x, Literal) else known[x]

        for eqn in jaxpr.eqns:
            name, inputs = eqn.primitive.name, list(map(read, eqn.invars))
            moving = [i in tape.moving for i in inputs]
            if any(moving) and name in _CALLS:
                outputs = walk(eqn.params[_CALLS[name]], inputs)
            else:
                outputs = number(_apply(eqn, *(values[i] for i in inputs)))
                if any(moving) and name not in _FROZEN:
                    linear = _is_linear(eqn, moving)
                    known_rule = name in {*_BILINEAR, *_SLOPES, "div", "square", "integer_pow"}
                    if not (linear or known_rule or (name == "pow" and not moving[1])):
                        raise NoSeries(name)
                    tape.operations.append(_Operation(eqn, inputs, outputs, linear))
                    tape.moving.update(outputs)
            known.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    tape.outputs = walk(jax.make_jaxpr(function)(X), [0])
    return tape, values
