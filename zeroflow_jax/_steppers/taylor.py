"""Taylor stepping inside diffrax's loop.

The loop fixes a step before it is taken, while a series shows its reach only once it is known. So
each step evaluates the series that the last one left, and then expands the path at its own end.
That also checks the step for free: the new series must continue the old one, and keep its spectrum.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Scalar, norm, unpack
from .._inputs import as_count
from .base import Accuracy, Args, State, Stepper, error_norm
from .series import Coefficients, expand

_LEAST, _MOST = 6, 20  # the orders that a tolerance can ask for
# Above this n the last orders cost as much time as they save, and they take memory.
_LARGE, _MOST_IF_LARGE = 64, 16
_SAFETY = 0.9
_GROWTH = 8.0  # of a step over the last: at rest, or by symmetry, the last coefficients vanish
_SHRINK = 0.3
_SLACK = 10.0  # a step is taken again if the checks find this many times the tolerance
# Along a singular system the field magnifies errors that are within the tolerance, and the defect
# shows that, however short the step. On the way to rest it need only catch a gross fault.
_ROUGH = 1e6


class Taylor(eqx.Module):
    """A Taylor series method, for `solver=`. It factors the λ-system once for each step.

    A `v` or `generator` of your own may use linear algebra without factorisations, powers,
    division and the smooth elementary functions.

    Args:
        order: the degree of the series, from 3 to 40. None follows `rtol`.

    Example:
        >>> zf.solve(zf.ZeroFlow(), zf.examples.example2(), 10.0, solver=Taylor()).d_off.round(9)
        Array(0.00039137, dtype=float64)
    """

    order: int | None = eqx.field(static=True)

    def __init__(self, order: int | None = None) -> None:
        self.order = None if order is None else as_count(order, "order", 3)
        if self.order is not None and self.order > 40:
            raise ValueError(f"order must be at most 40, but is {order}. None follows rtol.")


class _Series(NamedTuple):
    coefficients: Coefficients
    scale: Scalar  # σ, in the flow's time
    reach: Scalar  # how far the series can be trusted
    eigenvalues: Array  # of the centred X


class _Verdict(NamedTuple):
    error: Scalar  # the step is good if this is at most 1
    reach: Scalar


def _combine(weights: Any, coefficients: Coefficients) -> State:
    return jax.tree.map(lambda c: jnp.tensordot(weights, c, 1), coefficients)


def _evaluate(y0: State, coefficients: Coefficients, s: Scalar) -> State:
    powers = s ** np.arange(1, len(coefficients[0]) + 1)
    return jax.tree.map(jnp.add, y0, _combine(powers, coefficients))


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: State
    coefficients: Coefficients
    rate: Scalar

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        return _evaluate(self.y0, self.coefficients, (t0 - self.t0) * self.rate)


def _span(order: Array, rtol: Scalar) -> Scalar:
    """Where the series of exp(x) loses the tolerance."""
    return jnp.clip(
        jnp.exp((jnp.log(rtol) + jax.scipy.special.gammaln(order + 1.0)) / order), 0.1, 3
    )


class _Solver(diffrax.AbstractSolver):
    accuracy: Accuracy
    degree: Array
    span: Scalar
    length: int = eqx.field(static=True)

    term_structure = diffrax.AbstractTerm  # pyright: ignore[reportAssignmentType]
    interpolation_cls = _Interpolation  # pyright: ignore[reportAssignmentType]

    def func(self, terms: Any, t0: Any, y0: State, args: Args) -> State:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Args) -> _Series:
        nothing = jax.tree.map(lambda y: jnp.zeros((self.length, *y.shape)), y0)
        scale, eigenvalues = 1 / self.accuracy.stiffness, self.accuracy.eigenvalues
        return _Series(nothing, scale, scale, eigenvalues - eigenvalues.mean())

    @eqx.filter_jit  # diffrax traces a step several times, and this keeps the first trace
    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Args, solver_state: Any, made_jump: Any
    ) -> tuple:
        (field, unit), old, accuracy = args, solver_state, self.accuracy
        rate = unit / old.scale
        y1 = _evaluate(y0, old.coefficients, (t1 - t0) * rate)
        X = unpack(y1[0])
        coefficients, eigenvalues = expand(
            field, X, y1[1], old.reach, self.degree, self.length, accuracy.rtol
        )

        y, X, s = jax.lax.stop_gradient((y1, X, (t1 - t0) * rate))
        allowed = jax.tree.map(lambda y: accuracy.atol + accuracy.rtol * jnp.abs(y), y)
        degree, reach = self._reach(jax.lax.stop_gradient(coefficients), allowed, old.reach)
        kept = np.arange(self.length) < degree
        coefficients = jax.tree.map(lambda c: jax.vmap(jnp.where)(kept, c, 0 * kept), coefficients)
        new = _Series(coefficients, old.reach, old.reach * reach, eigenvalues)
        error = self._error(*jax.lax.stop_gradient((old, new)), s, allowed, norm(X))
        verdict = _Verdict(jnp.where(degree >= 2, error, np.inf), new.reach)
        dense = {"y0": y0, "coefficients": old.coefficients, "rate": rate}
        return y1, verdict, dense, new, diffrax.RESULTS.successful

    def _reach(self, C: Coefficients, allowed: State, scale: Scalar) -> tuple[Array, Scalar]:
        """The usable degree, and the s at which its last two terms meet the tolerance.

        Beside a singular system the last orders can overflow. The step makes do with the others.
        """
        sizes = jax.vmap(lambda c: error_norm(jax.tree.map(jnp.divide, c, allowed)))(C)
        k = np.arange(1, self.length + 1)
        degree = jnp.minimum(
            jnp.min(jnp.where(jnp.isfinite(sizes), self.length, k - 1)), self.degree
        )
        last = (k <= degree) & (k >= degree - 1)
        reach = _SAFETY * jnp.min(jnp.where(last, sizes ** (-1.0 / k), np.inf))
        return degree, jnp.minimum(jnp.minimum(reach, self._escape(C[0], degree, scale)), _GROWTH)

    def _escape(self, C: Array, degree: Array, scale: Scalar) -> Scalar:
        """The reach for entries that grow away from a saddle, however small they still are.

        Their coefficients all have one sign, and the tolerance is applied relative to them.
        """
        ends = jax.lax.dynamic_slice_in_dim(C, degree - 2, 2)
        signs = jnp.sign(jnp.concatenate([C[:2], ends]))
        growing = jnp.abs(signs.sum(axis=0)) == 4
        rate = self.accuracy.stiffness * scale
        ratio = jnp.min(jnp.where(growing, C[0] / jnp.where(growing, ends[1], 1.0), np.inf))
        return jnp.maximum((self.accuracy.rtol * ratio / rate) ** (1.0 / degree), self.span / rate)

    def _error(self, old: _Series, new: _Series, s: Scalar, allowed: State, size: Scalar) -> Scalar:
        """The larger of the step's defect and its drift, in units of what they may be."""
        k = np.arange(1, self.length + 1)
        arriving = _combine(k * s**k, old.coefficients)
        stretch = s * old.scale / new.scale
        defect = jax.tree.map(
            lambda a, c, e: (a - stretch * c[0]) / e, arriving, new.coefficients, allowed
        )
        n = len(new.eigenvalues)
        rounding = 1e-15 * np.sqrt(n) * size
        drift = norm(new.eigenvalues - old.eigenvalues)
        drift = drift / (n * self.accuracy.atol + self.accuracy.rtol * size + rounding)
        defect = error_norm(defect) / (self.degree + 1)
        return jnp.maximum(defect / jnp.where(self.accuracy.to_rest, _ROUGH, 1.0), drift) / _SLACK


class SeriesStepper(Stepper):
    order: int | None = eqx.field(static=True)
    interpolates: ClassVar[bool] = True

    @property
    def _length(self) -> int:
        return self.order or (_MOST if len(self.accuracy.eigenvalues) <= _LARGE else _MOST_IF_LARGE)

    def _degree(self) -> Array:
        """A step costs a factorisation besides its orders, so it pays to take a few more than
        Jorba and Zou's 1 − ln(rtol) / 2."""
        if self.order is not None:
            return jnp.int32(self.order)
        wanted = jnp.ceil(4 - 0.65 * jnp.log(self.accuracy.rtol))
        return jnp.clip(wanted, _LEAST, self._length).astype(jnp.int32)

    @property
    def solver(self) -> diffrax.AbstractSolver:
        return _Solver(self.accuracy, self._degree(), self.span(), self._length)

    def span(self) -> Scalar:
        return _span(self._degree(), self.accuracy.rtol)

    def start(self, first: Scalar, y0: State, order: Any) -> Scalar:
        """The memory is the step last asked for, before anything cut it short."""
        return jnp.full((), np.inf)

    def judge(
        self, t0: Scalar, t1: Scalar, y0: State, y1: State, error: Any, order: Any, memory: Any
    ) -> tuple[Array, Scalar, Any]:
        keep = error.error <= 1
        longest = jnp.minimum(error.reach / self.accuracy.unit, _GROWTH * memory)
        step = jnp.where(keep, longest, _SHRINK * (t1 - t0))
        return keep, jnp.where(keep, t1, t0) + step, step

    def velocity_at(self, y: State, solver_state: Any, args: Args) -> State:
        return jax.tree.map(
            lambda c: args[1] / solver_state.scale * c[0], solver_state.coefficients
        )
