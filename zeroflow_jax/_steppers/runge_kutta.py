"""diffrax's own solvers, under its PID control.

The stages of the usual explicit methods run in one `lax.scan`. diffrax loops over them in a
checkpointed while loop, so reverse mode would factor each stage's λ-system a third time. The
tableau, the error estimate and the interpolation remain the wrapped solver's.
"""

import typing
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Scalar
from .base import Args, State, Stepper, error_norm, velocity


def _can_scan(solver: diffrax.AbstractSolver) -> bool:
    """Is the last stage both the solution and the next step's first, as in Dopri5 and Dopri8?"""
    own_step = type(solver).step is diffrax.AbstractERK.step
    if not (isinstance(solver, diffrax.AbstractERK) and own_step and solver.scan_kind is None):
        return False
    tableau = solver.tableau
    return isinstance(tableau, diffrax.ButcherTableau) and bool(tableau.fsal and tableau.ssal)


class _Scanned(diffrax.AbstractAdaptiveSolver):
    """For autonomous equations without jumps. Its state is the field at the start of the step.

    The first step must be a priming step, whose last stage supplies that.
    """

    solver: Any
    term_structure = diffrax.AbstractTerm  # pyright: ignore[reportAssignmentType]

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, y0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        tableau, dt = self.solver.tableau, terms.contr(t0, t1)
        count = tableau.num_stages
        rows = np.stack([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])

        def combine(weights: Any, ks: jax.Array) -> jax.Array:
            return jnp.tensordot(weights, ks, 1)

        def stage(carry: tuple, step: tuple) -> tuple[tuple, None]:
            (*_, ks), (index, row) = carry, step
            y = jax.tree.map(lambda y, ks: y + combine(row, ks), y0, ks)
            f = self.func(terms, t0, y, args)
            return (y, f, jax.tree.map(lambda ks, f: ks.at[index].set(dt * f), ks, f)), None

        ks = jax.tree.map(lambda f: jnp.zeros((count, *f.shape)).at[0].set(dt * f), solver_state)
        (y1, f1, ks), _ = jax.lax.scan(stage, (y0, solver_state, ks), (np.arange(1, count), rows))
        ks = jax.tree.map(lambda ks: ks.at[0].set(jnp.where(t0 == 0, ks[-1], ks[0])), ks)
        error = jax.tree.map(lambda ks: combine(tableau.b_error, ks), ks)
        return y1, error, {"y0": y0, "y1": y1, "k": ks}, f1, diffrax.RESULTS.successful


def _still(_: Any, y: State, args: Any) -> State:
    return jax.tree.map(jnp.zeros_like, y)


class RungeKutta(Stepper):
    method: diffrax.AbstractSolver

    @property
    def solver(self) -> diffrax.AbstractSolver:
        if _can_scan(self.method):
            return _Scanned(self.method)
        if isinstance(self.method, diffrax.AbstractAdaptiveSolver):
            return self.method
        return diffrax.HalfSolver(self.method)  # step doubling supplies the missing error estimate

    @property
    def terms(self) -> Any:
        """A solver that wants an explicit and an implicit term gets the field as the second."""
        is_split = typing.get_origin(self.method.term_structure) is diffrax.MultiTerm
        term = diffrax.ODETerm(velocity)
        return diffrax.MultiTerm(diffrax.ODETerm(_still), term) if is_split else term

    @property
    def primes(self) -> bool:
        return _can_scan(self.method)

    def span(self) -> float:
        return 0.25

    def _pid(self) -> Any:
        rtol, atol = self.accuracy.rtol, self.accuracy.atol
        return diffrax.PIDController(rtol=rtol, atol=atol, norm=error_norm)

    def start(self, first: Scalar, y0: State, order: Any) -> Any:
        return first, self._pid().init(self.terms, 0.0, 1.0, y0, first, None, None, order)[1]

    def judge(
        self, t0: Scalar, t1: Scalar, y0: State, y1: State, error: Any, order: Any, memory: Any
    ) -> tuple[Array, Scalar, Any]:
        first, pid = memory
        keep, _, end, _, pid, _ = self._pid().adapt_step_size(
            t0, t1, y0, y1, None, error, order, pid
        )
        return keep, jnp.where(self.primes & (t0 == 0) & keep, first, end), (first, pid)

    def velocity_at(self, y: State, solver_state: Any, args: Args) -> State:
        return solver_state if self.primes else velocity(None, y, args)
