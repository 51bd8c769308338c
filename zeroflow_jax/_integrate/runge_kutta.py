"""diffrax's solvers as steppers.

The stages of the usual explicit methods, Dopri5 among them, run in one `lax.scan` over diffrax's
tableau. diffrax itself loops over them in a checkpointed while loop, so reverse mode would factor
each stage's linear system a third time. Any other solver takes its own steps.
"""

import typing
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.matrices import Scalar, Vector, or_else
from .._equations.equation import Equation
from .._equations.series import Series
from .._series.recurrence import put
from .._transforms import frozen, replace
from .._types import PyTree
from .stepper import Accuracy, Front, Step, Stepper, exponential_span

# The limits of diffrax's default controller on the ratio of one step to the last.
_SAFETY, _SHRINK, _GROWTH = 0.9, 0.2, 10.0


@eqx.filter_jit  # some solvers trace this several times, and this keeps the first trace
def _velocity(equation: Equation, t: Scalar, y: Vector) -> tuple[Vector, Scalar]:
    space = equation.space
    (dX, K, pivot), Q = equation.velocity(t, space.unpack(y)), space.vectors(y)
    return space.pack(dX, None if Q is None else K @ Q), pivot


@eqx.filter_custom_jvp
def _bend(delay: Scalar, end: tuple) -> Vector:
    """Zero, with the second derivative that the cubic at a step's end lacks.

    Stiff entries hover at the tolerance and spoil the cubic's curvature. The true one takes a
    derivative of the equation, so it stands in a rule that only a second derivative compiles.
    """
    return jnp.zeros_like(end[2])


@eqx.filter_custom_jvp
def _bend_slope(delay: Scalar, end: tuple) -> Vector:
    return jnp.zeros_like(end[2])


def _or_zero(tangent: Scalar | None) -> Scalar | float:
    return 0.0 if tangent is None else tangent


@_bend.def_jvp
def _bend_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    return _bend(*primals), _or_zero(tangents[0]) * _bend_slope(*primals)


@_bend_slope.def_jvp
def _bend_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    velocity, t, y, series = frozen(primals[1])
    true = jax.jvp(velocity, (t, y), (jnp.ones_like(t), series.velocity))[1]
    lacking = frozen(true - 2 * series.rates[1] / series.scale)
    return _bend_slope(*primals), _or_zero(tangents[0]) * lacking


class _RungeKutta(Stepper):
    method: Any  # a diffrax solver. Their base class does not declare the attributes used here.
    interpolates: ClassVar[bool] = False
    samples: ClassVar[int] = 2

    def _order(self) -> float:
        return self.method.error_order(diffrax.ODETerm(lambda t, y, args: y))

    def _step(
        self, h: Scalar, ends: tuple, slopes: tuple, error: Vector, pivot: Scalar, own: PyTree
    ) -> Step:
        """`slopes` are the velocity at the start, its mean and at the end. They fix a cubic."""
        (y0, y1), (f0, mean, f1), scale = ends, slopes, or_else(h, 1.0)
        cubic = f0 + f1 - 2 * mean
        curve = Series(jnp.stack([f0, mean - f0 - cubic, cubic]), scale)
        ahead = Series(jnp.stack([f1, f1 - mean + cubic, cubic]), scale)
        error = error / self.accuracy.allowed(jnp.fmax(jnp.abs(y0), jnp.abs(y1)))
        return Step(
            y1, Front(ahead, own), curve, self.equation.space.error_norm(frozen(error)), pivot
        )

    def start(self, y0: Vector) -> Front:
        return Front(Series(jnp.zeros((3, len(y0))), jnp.ones(())), None)

    def first_length(self) -> Scalar:
        return 0.01 / self.accuracy.stiffness

    def next_length(self, step: Step, length: Scalar, wanted: Scalar) -> Scalar:
        good, factor = step.error < 1, _SAFETY * step.error ** (-1 / self._order())
        factor = jnp.where(good, jnp.clip(factor, 1, _GROWTH), jnp.maximum(factor, _SHRINK))
        # A step that was cut very short says nothing about the length that the path allows.
        return jnp.where(good & (length < 0.01 * wanted), wanted, factor * length)

    def span(self) -> Scalar:
        return exponential_span(self._order() + 1.0, self.accuracy.rtol)

    def beyond(self, t: Scalar, y: Vector, series: Series, delay: Scalar) -> Vector:
        # A rule runs later than its call, so it must be handed what a user's function closes over.
        velocity = eqx.filter_closure_convert(lambda t, y: _velocity(self.equation, t, y)[0], t, y)
        return y + series.change(delay) + _bend(delay, frozen((velocity, t, y, series)))

    def derivative_span(self) -> float:
        return 0.25


class _Scanned(_RungeKutta):
    """For an explicit method whose last stage is both the solution and the next step's first."""

    def step(self, t0: Scalar, t1: Scalar, y0: Vector, front: Front) -> Step:
        tableau, h, f0 = self.method.tableau, t1 - t0, front.series.velocity
        count = tableau.num_stages
        rows = np.stack([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])

        def stage(carry: tuple, which: tuple) -> tuple[tuple, None]:
            fs, (index, row, fraction) = carry[0], which
            mean = row @ fs
            y = y0 + h * mean
            f, pivot = _velocity(self.equation, t0 + fraction * h, y)
            return (put(fs, index, f), mean, y, pivot), None

        first = jnp.zeros((count, len(y0))).at[0].set(f0), f0, y0, jnp.zeros(())
        fs, mean, y1, pivot = jax.lax.scan(stage, first, (np.arange(1, count), rows, tableau.c))[0]
        return self._step(h, (y0, y1), (f0, mean, fs[-1]), h * (tableau.b_error @ fs), pivot, None)


class _Delegated(_RungeKutta):
    """`loop` is the kind of loop over the stages that suits the run's adjoint."""

    loop: str | None = eqx.field(static=True)

    def _terms(self) -> diffrax.AbstractTerm:
        """A solver that wants an explicit and an implicit term gets the equation as the second."""
        term = diffrax.ODETerm(
            lambda t, y, _: _velocity(self.equation, jnp.asarray(t, float), y)[0]
        )
        if typing.get_origin(self.method.term_structure) is not diffrax.MultiTerm:
            return term
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)

    def _configured(self, solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
        """Fill in the options that `diffeqsolve` would, if it were handed this solver itself."""
        if isinstance(solver, diffrax.AbstractWrappedSolver):
            return replace(solver, solver=self._configured(solver.solver))
        if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
            solver = replace(solver, scan_kind=self.loop)
        if not isinstance(solver, diffrax.AbstractImplicitSolver):
            return solver
        unset, finder = diffrax.Kvaerno5().root_finder.rtol, solver.root_finder
        ours = {"rtol": self.accuracy.rtol, "atol": self.accuracy.atol}
        ours |= {"norm": lambda y: self.equation.space.error_norm(jax.tree.leaves(y)[0])}
        ours = {name: value for name, value in ours.items() if getattr(finder, name) is unset}
        return replace(solver, root_finder=replace(finder, **ours))

    def start(self, y0: Vector) -> Front:
        own = self._configured(self.method).init(self._terms(), 0.0, 0.0, y0, None)
        return super().start(y0)._replace(own=own)

    def step(self, t0: Scalar, t1: Scalar, y0: Vector, front: Front) -> Step:
        solver, h, f0 = self._configured(self.method), t1 - t0, front.series.velocity
        y1, error, _, own, _ = solver.step(self._terms(), t0, t1, y0, None, front.own, False)
        f1, pivot = _velocity(self.equation, t1, y1)
        mean = jnp.where(h == 0, f1, (y1 - y0) / or_else(h, 1.0))
        # A root finder may take a step of length zero for a failure to converge.
        error = jnp.where(h == 0, 0 * f1, jnp.asarray(error))
        return self._step(h, (y0, y1), (f0, mean, f1), error, pivot, own)


def runge_kutta(
    equation: Equation,
    accuracy: Accuracy,
    method: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Stepper:
    if isinstance(method, diffrax.AbstractERK) and type(method).step is diffrax.AbstractERK.step:
        tableau = method.tableau
        reuses = isinstance(tableau, diffrax.ButcherTableau) and tableau.fsal and tableau.ssal
        if reuses and method.scan_kind is None:
            return _Scanned(equation, accuracy, method)
    if not isinstance(method, diffrax.AbstractAdaptiveSolver):
        method = diffrax.HalfSolver(method)  # step doubling supplies the missing error estimate
    loop = {diffrax.ForwardMode: "lax", diffrax.DirectAdjoint: "bounded"}.get(type(adjoint))
    return _Delegated(equation, accuracy, method, loop)
