"""Taylor stepping.

The loop fixes a step before it is taken, while a series shows its reach only once it is known. So
each step evaluates the series that the last one left, and then expands the path at its own end.
That also checks the step for free: the new series must continue the old one, and keep its spectrum.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Scalar, Vector, centred, norm, squared_norm
from .._equations.series import Expansion, Series, expand, record_equation, taped
from .._inputs import as_count
from .._transforms import frozen
from .stepper import Front, Step, Stepper, exponential_span

_LEAST, _MOST = 6, 20  # the orders that a tolerance can ask for
# Above this n the last orders cost as much time as they save, and they take memory.
_LARGE, _MOST_IF_LARGE = 64, 16
_SAFETY = 0.9
_GROWTH = 8.0  # of a step over the last: at rest, or by symmetry, the last coefficients vanish
_SHRINK = 0.3
_SLACK = 10.0  # a step is taken again if the checks find this many times the tolerance
# Along a singular system the flow magnifies errors that are within the tolerance, and the defect
# shows that, however short the step. On the way to rest it need only catch a gross fault.
_ROUGH = 1e6
_PROBES = 64  # points of a step at which a user's function is compared with its series


class Taylor(eqx.Module):
    """A Taylor series method, for `solver=`. It factors the linear system once for each step.

    A function of your own may use linear algebra without factorisations, powers, division and the
    smooth elementary functions. Anything else is refused, with the operation's name.

    Args:
        order: the degree of the series, from 3 to 40. None follows `rtol`.

    Example:
        >>> sol = zf.solve(zf.ZeroFlow(), zf.examples.example2(), 10.0, solver=zf.Taylor())
        >>> print(f"{sol.d_off:.5e}")
        3.91370e-04
    """

    order: int | None = eqx.field(static=True)

    def __init__(self, order: int | None = None) -> None:
        self.order = None if order is None else as_count(order, "order", 3)
        if self.order is not None and self.order > 40:
            raise ValueError(f"order must be at most 40, but is {order}. None follows rtol.")


class _Known(NamedTuple):
    reach: Scalar  # how far the front's series can be trusted
    eigenvalues: Vector  # of the centred X


class TaylorStepper(Stepper):
    """
    Attributes:
        order: the degree, or None if it follows `rtol`.
        smooth: whether the flow's functions are sure to equal their series. If not, they may have
            a kink, a jump or a narrow bump that the series at one point cannot show.
        to_rest: whether the run is for its end, and not for where it is at a given time.
    """

    order: int | None = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    to_rest: bool = eqx.field(static=True)
    interpolates: ClassVar[bool] = True
    # At the tightest tolerances one step is as long as about 60 of Dopri5's.
    samples: ClassVar[int] = 256

    @property
    def length(self) -> int:
        """The rows of a series, of which the first `degree` are used."""
        return self.order or (_MOST if self.equation.space.n <= _LARGE else _MOST_IF_LARGE)

    @property
    def degree(self) -> Array:
        """A step costs a factorisation besides its orders, so it pays to take a few more than
        Jorba and Zou's 1 − ln(rtol) / 2."""
        if self.order is not None:
            return jnp.int32(self.order)
        wanted = jnp.ceil(4 - 0.65 * jnp.log(self.accuracy.rtol))
        return jnp.clip(wanted, _LEAST, self.length).astype(jnp.int32)

    def start(self, y0: Vector) -> Front:
        scale = 1 / self.accuracy.stiffness
        nothing = Series(jnp.zeros((self.length, len(y0))), scale)
        return Front(nothing, _Known(scale, self.accuracy.eigenvalues))

    def step(self, t0: Scalar, t1: Scalar, y0: Vector, front: Front) -> Step:
        y1, rtol = y0 + front.series.change(t1 - t0), self.accuracy.rtol
        new = expand(self.equation, t1, y1, front.own.reach, self.degree, self.length, rtol)
        return self.checked(t0, t1, y1, front, new)

    def checked(self, t0: Scalar, t1: Scalar, y1: Vector, front: Front, new: Expansion) -> Step:
        """The step that ends in y1, given the expansion there."""
        t0, t1, y, before, after = frozen((t0, t1, y1, front, new))
        degree, reach = self._reach(after.series, y)
        kept = (np.arange(self.length) < degree)[:, None]
        series = Series(jnp.where(kept, new.series.rates, 0.0), new.series.scale)
        if not self.smooth:
            reach = frozen(frozen(self)._faithful_reach(t1, y, frozen(series), degree, reach))
        error = jnp.where(degree >= 2, self._error(t1 - t0, y, before, after), np.inf)
        return Step(
            y1, Front(series, _Known(reach, new.eigenvalues)), front.series, error, new.pivot
        )

    def _reach(self, series: Series, y: Vector) -> tuple[Array, Scalar]:
        """The usable degree, and the time at which its last two terms meet the tolerance.

        Beside a singular system the last orders can overflow. The step makes do with the others.
        """
        terms = series.rates * (series.scale / self.accuracy.allowed(y))[None]
        sizes, k = jax.vmap(self.equation.space.error_norm)(terms), np.arange(1, self.length + 1)
        finite = jnp.min(jnp.where(jnp.isfinite(sizes), self.length, k - 1))
        degree = jnp.minimum(finite, self.degree)
        last = (k <= degree) & (k >= degree - 1)
        reach = _SAFETY * jnp.min(jnp.where(last, sizes ** (-1.0 / k), np.inf))
        return degree, series.scale * jnp.minimum(reach, _GROWTH)

    def _tolerance(self, y: Vector) -> Scalar:
        """For the norm of an error in X."""
        n, size = self.equation.space.n, self.equation.space.norm(y)
        return n * self.accuracy.atol + (self.accuracy.rtol + 1e-15 * np.sqrt(n)) * size

    def _error(self, h: Scalar, y: Vector, old: Front, new: Expansion) -> Scalar:
        """The larger of the step's defect and its drift, in units of what they may be."""
        k = np.arange(self.length)
        arriving = ((k + 1) * (h / old.series.scale) ** k) @ old.series.rates
        defect = h * (arriving - new.series.velocity) / self.accuracy.allowed(y)
        defect = self.equation.space.error_norm(defect) / (self.degree + 1)
        drift = norm(new.eigenvalues - old.own.eigenvalues) / self._tolerance(y)
        return jnp.maximum(defect / (_ROUGH if self.to_rest and self.smooth else 1), drift) / _SLACK

    def _faithful_reach(
        self, t: Scalar, y: Vector, series: Series, degree: Array, reach: Scalar
    ) -> Scalar:
        """As much of the reach as the flow's own functions agree with their series on.

        They are evaluated along the step, which needs no factorisation.
        """
        equation, space, scale = self.equation, self.equation.space, series.scale
        tape, values = record_equation(equation, t, space.unpack(y))

        def next_order(stacks: list, row: tuple) -> tuple[list, list]:
            k, time = row[0], jnp.where(row[0] == 1, scale, 0.0)
            X = space.unpack(scale * row[1])
            outputs, stacks = tape.advance(values, stacks, X, k, self.length, time)
            return stacks, [jnp.where(k < degree, x, 0.0) for x in outputs]

        k = np.arange(self.length, dtype=np.int32)
        rows = k, jnp.roll(series.rates, 1, axis=0)
        coefficients = jax.lax.scan(next_order, tape.stacks(values, self.length), rows)[1]

        def error(delay: Scalar) -> Scalar:
            """A bound on what the difference does to X, had it lasted from the start."""
            X, powers = space.unpack(y + series.change(delay)), (delay / scale) ** k
            true = taped(equation, t + delay, X)
            misses = [
                x - jnp.tensordot(powers, c, 1) for x, c in zip(true, coefficients, strict=True)
            ]
            if len(true) == 1:
                return 2 * delay * norm(misses[0]) * norm(centred(X))
            # u = w m (A + w m)⁺ A v, and a change of 1/w acts as one of v by u times that.
            gain = jnp.minimum(1 / true[0], 2 * squared_norm(centred(X)))
            by_weight = jnp.abs(misses[0]) * space.norm(series.velocity)
            return delay * gain * (2 * norm(misses[1]) + by_weight)

        errors = jax.vmap(error)(reach * np.arange(1, _PROBES + 1) / _PROBES)
        good = jnp.cumprod(errors <= _SLACK * (degree + 1) * self._tolerance(y)).sum()
        return reach * jnp.maximum(good, 0.5) / _PROBES

    def first_length(self) -> Scalar:
        return jnp.full((), np.inf, float)

    def next_length(self, step: Step, length: Scalar, wanted: Scalar) -> Scalar:
        longest = jnp.minimum(step.front.own.reach, _GROWTH * wanted)
        return jnp.where(step.error < 1, longest, _SHRINK * length)

    def span(self) -> Scalar:
        return jnp.clip(exponential_span(self.degree, self.accuracy.rtol), 0.1, 3)
