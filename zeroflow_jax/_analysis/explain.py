"""Say why a run stopped or crawled."""

import contextlib

import numpy as np

from .._algebra.pattern import Pattern
from .._flows.base import Flow, bind
from .._integrate.solution import Solution
from .._integrate.status import Status
from .equilibria import decay_rates, stability, strong_spectral_property, tangent_basis

_ANALYSED = 64  # beyond this n, the O(n⁶) analyses would take longer than most runs
_CLOSE = 1e-4


def _spectrum_note(X: np.ndarray) -> list[str]:
    eigenvalues = np.linalg.eigvalsh(X)
    gap = np.diff(eigenvalues).min(initial=np.inf) / (np.ptp(eigenvalues) or 1.0)
    if gap > _CLOSE:
        return []
    if gap < 1e-13:
        return ["The spectrum has repeated eigenvalues."]
    return [f"The closest eigenvalues are {gap:.0e} of the spectrum's width apart."]


def _singularity_note(X: np.ndarray, mask: np.ndarray) -> list[str]:
    holds, margin = strong_spectral_property(X, mask)
    if margin > _CLOSE:
        return []
    return [
        f"The end point {'nearly ' if holds else ''}lacks the Strong Spectral Property (margin "
        f"{margin:.0e}): the λ-system is singular there, and the field is not smooth. A larger "
        "pattern leaves more room to move."
    ]


def _rest_note(flow: Flow | None, X: np.ndarray, mask: np.ndarray) -> list[str]:
    if len(tangent_basis(X, mask)) == 0:
        return ["No direction inside the pattern keeps the eigenvalues, so no flow can leave."]
    if flow is None:
        return []
    try:
        verdict, exponents = stability(flow, X, mask, tol=1e-5)
    except ValueError:
        return ["The flow moves too slowly to follow. Tighten rtol."]
    if verdict == "undecided":
        return ["It is an equilibrium whose stability the Jacobian does not decide."]
    way_out = "A nearby start" if verdict == "unstable" else "Only another D or flow"
    return [
        f"It is {'an' if verdict == 'unstable' else 'a'} {verdict} equilibrium, with leading "
        f"exponent {exponents[-1].real:.4g}. {way_out} leaves it."
    ]


def _rate_note(flow: Flow, X: np.ndarray, mask: np.ndarray) -> list[str]:
    with contextlib.suppress(ValueError):  # not every flow has rates
        rates = decay_rates(flow, X, mask)
        off = np.abs(X - np.diag(np.diagonal(X)))
        i, j = np.unravel_index(off.argmax(), off.shape)
        return [
            f"The largest entry left, [{i}, {j}], decays at the rate {rates[i, j]:.2g}, while the "
            f"fastest rate, {np.abs(rates).max():.2g}, limits the steps."
        ]
    return []


def explain(sol: Solution, flow: Flow | None = None) -> str:
    """`sol.message`, followed by what the end point shows about the cause.

    Give the flow that was run, to add its stability and rates; leave it out for the default of
    `diagonalize`. Above n = 64 only the spectrum and the rates are examined.
    """
    if sol.X.ndim != 2:
        raise ValueError("explain takes a single run. Pick a member with sol[k].")
    status, X = sol.status, np.asarray(sol.X)
    if status not in (Status.AT_REST, Status.OUT_OF_STEPS, Status.DRIFTED):
        return sol.message
    if flow is None:
        mask = np.asarray(Pattern.from_matrix(sol.X0).mask) | (X != 0)
    else:
        mask = np.asarray(bind(flow, sol.X0, "X0").free(len(X)))
    notes = [sol.message.rstrip(".") + ".", *_spectrum_note(np.asarray(sol.X0))]
    if len(X) <= _ANALYSED:
        notes += _rest_note(flow, X, mask) if status == Status.AT_REST else []
        notes += _singularity_note(X, mask)
    if status == Status.OUT_OF_STEPS and flow is not None and 1e-7 < sol.d_off < 0.1:
        notes += _rate_note(flow, X, mask)
    return " ".join(notes)
