"""diffrax's explicit Runge–Kutta methods, with their stages in one `lax.scan`.

diffrax loops over stages in a checkpointed while loop, so reverse mode factors each stage's
λ-system a third time. A scan keeps one step's factors instead. The tableau, the error estimate
and the interpolation remain the wrapped solver's.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np


def can_scan(solver: diffrax.AbstractSolver) -> bool:
    """Is the last stage both the solution and the next step's first, as in Dopri5 and Dopri8?"""
    own_step = type(solver).step is diffrax.AbstractERK.step
    if not (isinstance(solver, diffrax.AbstractERK) and own_step and solver.scan_kind is None):
        return False
    tableau = solver.tableau
    return isinstance(tableau, diffrax.ButcherTableau) and bool(tableau.fsal and tableau.ssal)


class Scanned(diffrax.AbstractAdaptiveSolver):
    """For autonomous equations without jumps. Its state is the field at the start of the step.

    Evaluating that in `init` would compile the field twice. Instead the first step must be a
    priming step, too short to move anything, whose last stage supplies it.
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
