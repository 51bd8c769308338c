"""Is a point an equilibrium, is it stable, and how fast is it approached?

These answer in Python values, for matrices that can be seen: do not jit them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._algebra.matrices import Matrix, bracket, centred, norm, or_else
from .._algebra.pattern import Pattern, check_holds
from .._equations.equation import Equation, Projection, call_at
from .._flows.base import Flow, ZeroPreservingFlow, response
from .._flows.binding import bind, check_flow
from .._flows.zero import ZeroFlow
from .._inputs import as_array, as_symmetric, check_finite, to_float64
from .._memory import require_memory

# Relative sizes below this are taken for zero. Runs that end at rest are accurate to about this.
_TOL = 1e-7


class Equilibrium(NamedTuple):
    """The relative residuals of conditions e1 and e2, and the λ that they were taken with.

    For a flow without a pattern, e1 measures K in X' = [K, X], e2 is 0 and there is no λ.
    """

    holds: bool
    e1: float
    e2: float
    multiplier: np.ndarray | None


class Stability(NamedTuple):
    """`verdict` is "stable", "unstable" or "undecided"; `exponents` are sorted by real part."""

    verdict: str
    exponents: np.ndarray


class StrongSpectralProperty(NamedTuple):
    """`margin` is the least ‖[Y, X]‖ / width over symmetric unit Y that vanish on the pattern."""

    holds: bool
    margin: float


def _bound(flow: Flow, X: Any, pattern: Any) -> tuple[Equation, Matrix]:
    X = as_symmetric(X, "X")
    if pattern is not None and isinstance(flow, ZeroPreservingFlow):
        flow = eqx.tree_at(lambda f: f.pattern, flow, Pattern(pattern), is_leaf=lambda x: x is None)
    equation = bind(flow, X, "X")
    if equation.timed:
        raise ValueError(
            "This flow depends on time, so it has no equilibria or rates. Analyse it at one time, "
            "as with ZeroFlow(D(t))."
        )
    return equation, equation.confine(X)


def _basis(mask: np.ndarray) -> np.ndarray:
    """An orthonormal basis (count, n, n) of the symmetric matrices inside `mask`."""
    i, j = np.nonzero(np.triu(mask))
    require_memory(32.0 * len(i) * mask.size, f"This analysis at n = {len(mask)}")
    basis, k = np.zeros((len(i), *mask.shape)), np.arange(len(i))
    basis[k, i, j] = basis[k, j, i] = np.where(i == j, 1.0, np.sqrt(0.5))
    return basis


def tangent_basis(X: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """An orthonormal basis (count, n, n) of the isospectral directions inside `mask`."""
    eigenvalues, Q = np.linalg.eigh(X)
    equal = np.triu(np.abs(eigenvalues[:, None] - eigenvalues) <= _TOL * np.ptp(eigenvalues))
    basis = _basis(mask)
    free = scipy.linalg.null_space((Q.T @ basis @ Q)[:, equal].T, rcond=_TOL)
    return np.tensordot(free.T, basis, 1)


def strong_spectral_property(
    X: Any, pattern: Any = None, *, tol: float = _TOL
) -> StrongSpectralProperty:
    """Is Y = 0 the only symmetric matrix that commutes with X and vanishes on the pattern?

    It is exactly when A + m is invertible. It holds if the margin exceeds `tol`; a full pattern
    has an infinite margin. `pattern=None` means X's nonzeros. This costs O(n⁶).
    """
    X = as_symmetric(X, "X")
    pattern = Pattern.from_matrix(X) if pattern is None else Pattern(pattern)
    check_holds(pattern, X, "X")
    X, outside = np.asarray(centred(X)), _basis(~np.asarray(pattern.mask))
    if len(outside) == 0:
        return StrongSpectralProperty(True, np.inf)
    commutators = (outside @ X - X @ outside)[:, *np.triu_indices(len(X), 1)] * np.sqrt(2)
    width = np.ptp(np.linalg.eigvalsh(X)) or 1.0
    margin = float(scipy.linalg.svdvals(commutators)[-1] / width)
    return StrongSpectralProperty(margin > tol, margin)


@eqx.filter_jit
def _conditions(equation: Equation, X: Matrix) -> tuple[Any, Any, Matrix | None]:
    eigenvalues = jnp.linalg.eigvalsh(X)
    width = or_else(jnp.ptp(eigenvalues), 1.0)
    if not isinstance(equation, Projection):
        velocity, K, _ = equation.velocity(0.0, X)
        # A user's K may hold a part that commutes with X, and so moves nothing.
        turning = norm(velocity) / width if not equation.trusted else norm(K)
        return turning / call_at(equation.flow.rate_bounds, 0.0, X, eigenvalues)[0], 0.0, None
    flow = equation.flow
    (w, v), ((u, y, _), _) = equation.terms(0.0, X), equation.solve(0.0, X)
    # The spread of v that would give the flow's rate across the whole spectrum.
    pull = call_at(flow.rate_bounds, 0.0, X, eigenvalues)[0] / response(width, w)
    multiplier = 2 * y - v
    e1, e2 = norm(bracket(2 * y, centred(X))) / (width * pull), norm(2 * u / w) / pull
    if isinstance(flow, ZeroFlow):
        # The paper's v = D − X differs from ours by a matrix that commutes with X.
        multiplier += flow.target(len(X)) - X - v
    return e1, e2, multiplier


def equilibrium(flow: Flow, X: Any, pattern: Any = None, *, tol: float = _TOL) -> Equilibrium:
    """Test the paper's conditions [λ + v, X] = 0 (e1) and m(λ − v) = 0 (e2), with v = D − X.

    `pattern` replaces the flow's. Give it for an end point, whose entries may have reached zero.
    """
    e1, e2, multiplier = jax.device_get(_conditions(*_bound(flow, X, pattern)))
    return Equilibrium(bool(e1 <= tol and e2 <= tol), float(e1), float(e2), multiplier)


@eqx.filter_jit
def _jacobian(equation: Equation, X: Matrix, basis: Any) -> Any:
    _, derivative = jax.linearize(lambda X: equation.velocity(0.0, X).dX, X)
    return jnp.tensordot(basis, jax.lax.map(derivative, basis), ((1, 2), (1, 2)))


def stability(flow: Flow, X: Any, pattern: Any = None, *, tol: float = _TOL) -> Stability:
    """The Jacobian's eigenvalues at an equilibrium, on the isospectral directions in the pattern.

    The verdict is "undecided" if the leading exponent is zero, or if X lacks the Strong Spectral
    Property: the field is not differentiable there, so the exponents prove nothing.
    """
    rest = equilibrium(flow, X, pattern, tol=tol)
    if not rest.holds:
        raise ValueError(
            f"X is not an equilibrium of this flow (e1 = {rest.e1:.1e}, e2 = {rest.e2:.1e}), so "
            "it has no stability. Run the flow to rest first, or raise tol."
        )
    equation, X = _bound(flow, X, pattern)
    mask = np.asarray(equation.free())
    basis = tangent_basis(np.asarray(X), mask)
    exponents = np.linalg.eigvals(_jacobian(equation, X, basis)) if len(basis) else np.zeros(0)
    zero = tol * np.abs(exponents).max(initial=0.0)
    exponents = np.sort(exponents if np.any(np.abs(exponents.imag) > zero) else exponents.real)
    leading = exponents.real.max(initial=-np.inf)
    if abs(leading) <= zero or not strong_spectral_property(X, mask, tol=tol).holds:
        return Stability("undecided", exponents)
    return Stability("stable" if leading < 0 else "unstable", exponents)


def decay_rates(flow: Flow, diagonal: Any, pattern: Any = None) -> np.ndarray:
    """The (n, n) rates r with X[i, j] ~ exp(−r[i, j] t) near a diagonal matrix.

    `diagonal` is a vector, or a matrix whose diagonal is taken. Entries outside `pattern`, or the
    flow's, get 0. The diagonal is stable when every edge has a positive rate.
    """
    diagonal = as_array(diagonal, "diagonal")
    if diagonal.ndim != 1:
        diagonal = jnp.diagonal(as_symmetric(diagonal, "diagonal"))
    check_finite(np.asarray(diagonal), "diagonal")
    check_flow(flow)
    diagonal, n = to_float64(diagonal), len(diagonal)
    everywhere = np.ones((n, n), dtype=bool)
    pattern = flow.pattern_for(everywhere) if pattern is None else pattern
    mask = Pattern(everywhere if pattern is None else pattern)
    check_holds(mask, jnp.diag(diagonal), "diagonal")
    equation, _ = _bound(flow, jnp.diag(diagonal), mask)
    return np.where(mask.mask, equation.flow.decay_rates(diagonal), 0.0)
