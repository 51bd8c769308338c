"""Say why a run stopped or crawled."""

import contextlib

import numpy as np

from .._algebra.matrices import is_complex
from .._algebra.pattern import Pattern
from .._algebra.space import Space
from .._flows.base import Flow, ZeroPreservingFlow
from .._flows.binding import bind
from .._flows.zero import DiagonalizingFlow
from .._results.solution import Solution
from .._results.status import Status
from .directions import tangent_basis
from .equilibria import TOL, decay_rates, stability, strong_spectral_property
from .traps import TRIAL_STEPS, crowding, freeing_entries, trial

# In a larger space, the O(n⁶) analyses would take longer than most runs.
_ANALYSED = Space(64, False).size
_CLOSE = 1e-4
_STUCK = 0.03  # a trial that ends with a larger d_off has not got out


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


def _way_out(sol: Solution, mask: np.ndarray, *flows: Flow | None) -> list[str]:
    """A wider pattern for the first of these flows that one frees. None is the default flow."""
    notes = []
    for flow in dict.fromkeys(flows):
        if not isinstance(flow, ZeroPreservingFlow | None):
            continue  # a generator of the user's own has no pattern that could be replaced
        name = "diagonalize's default flow" if flow is None else "this flow"
        if entries := freeing_entries(sol, flow, mask):
            return [
                *notes,
                f"A wider pattern frees it: tried from the same start with {entries} added "
                f"(counting from 0), {name} ends diagonal. To widen it, give those zeros and their "
                f"mirror images tiny values{'' if flow is None else ', or put them in pattern='}.",
            ]
        notes.append(f"Even with every entry free, {name} is not diagonal in {TRIAL_STEPS} steps.")
    return notes


def _stable_note(sol: Solution, flow: Flow | None, mask: np.ndarray, leading: float) -> list[str]:
    note = f"It is a stable equilibrium, with leading exponent {leading:.4g}, so no nudge helps."
    if mask.all():
        return [note, "Only another D or flow leaves it."]
    if flow is not None and trial(None, sol.X, mask).status == Status.DIAGONAL:
        other = "In the same pattern, diagonalize's default flow goes on from here to a diagonal."
        return [note, *_way_out(sol, mask, flow), other]
    return [note, *_way_out(sol, mask, flow, None)]


def _trap_note(sol: Solution, flow: Flow | None, mask: np.ndarray) -> list[str]:
    """For an end point that no Jacobian decides. Crowding is the cause, and a trial the test."""
    crowded = crowding(np.asarray(sol.X), mask) if sol.d_off > _CLOSE else None
    if crowded is None or not trial(None, sol.X, mask).d_off > _STUCK:
        return []
    entries = "real numbers" if is_complex(sol.X) else "entries"
    return [
        "It is trapped, as far as a trial can tell: eigenvalues lie in clusters of "
        f"{', '.join(map(str, crowded.sizes))}, and to hold them takes {crowded.conditions} "
        f"conditions on only {crowded.entries} {entries}. Started afresh from here, diagonalize's "
        "default flow did not get out.",
        *_way_out(sol, mask, flow, None),
    ]


def _rest_note(sol: Solution, flow: Flow | None, mask: np.ndarray) -> list[str]:
    X, diagonal = np.asarray(sol.X), np.real(np.diagonal(sol.X))
    if np.linalg.norm(X - np.diag(diagonal)) <= 1e-7 * np.ptp(diagonal):
        return ["What is left off the diagonal is too small to follow. Tighten rtol."]
    if len(tangent_basis(X, mask, TOL)) == 0:
        return [
            f"It is rigid: {'but for phases, ' * is_complex(X)}no direction inside the pattern "
            "keeps the eigenvalues, so no flow can leave.",
            *_way_out(sol, mask, flow, None),
        ]
    rested = DiagonalizingFlow() if flow is None else flow
    try:
        verdict, exponents = stability(rested, X, mask, tol=1e-5)
    except ValueError:
        return _trap_note(sol, flow, mask) or ["The flow moves too slowly to follow. Tighten rtol."]
    leading = exponents[-1].real
    if verdict == "stable":
        return _stable_note(sol, flow, mask, leading)
    if verdict == "unstable":
        return [
            f"It is a saddle: an unstable equilibrium, with leading exponent {leading:.4g}. Nudge "
            "it: add a little noise inside the pattern, and run on."
        ]
    undecided = "It is an equilibrium whose stability the Jacobian does not decide."
    return [undecided, *_trap_note(sol, flow, mask)]


def _rate_note(flow: Flow, X: np.ndarray, mask: np.ndarray) -> list[str]:
    with contextlib.suppress(ValueError):  # not every flow has rates
        rates = np.real(decay_rates(flow, X, mask))
        off = np.abs(X - np.diag(np.diagonal(X)))
        i, j = np.unravel_index(off.argmax(), off.shape)
        return [
            f"The largest entry left, [{i}, {j}], decays at the rate {rates[i, j]:.2g}, while the "
            f"fastest rate, {np.abs(rates).max():.2g}, limits the steps."
        ]
    return []


def explain(sol: Solution, flow: Flow | None = None) -> str:
    """`sol.message`, followed by what the end point shows about the cause.

    It tells a saddle, which a nudge leaves, from a trap, which no nudge does. For a trap it makes a
    few short runs, to name a wider pattern that frees it. Above n = 64, or 45 for a complex matrix,
    only the spectrum and the rates are examined.

    Args:
        sol: a single run.
        flow: the flow that was run. None means the default of `diagonalize`.

    Returns:
        A few sentences.

    Example:
        >>> E, D = zf.examples.shader()
        >>> text = zf.analysis.explain(zf.solve(zf.ZeroFlow(D), E), zf.ZeroFlow(D))
        >>> print(text[text.index("It is a") :])
        It is a saddle: an unstable equilibrium, with leading exponent ...
    """
    if sol.X.ndim != 2:
        raise ValueError("explain takes a single run. Pick a member with sol[k].")
    status, X = sol.status, np.asarray(sol.X)
    if status not in (Status.AT_REST, Status.OUT_OF_STEPS, Status.DRIFTED):
        return sol.message
    if flow is not None and bind(flow, sol.X0, "X0").timed:
        return sol.message
    if flow is None:
        mask = np.asarray(Pattern.from_matrix(sol.X0).mask) | (X != 0)
    else:
        mask = np.asarray(bind(flow, sol.X0, "X0").free())
    message, notes = sol.message, _spectrum_note(np.asarray(sol.X0))
    if Space.of(X).size <= _ANALYSED:
        if status == Status.AT_REST:
            notes += _rest_note(sol, flow, mask)
        elif trap := _trap_note(sol, flow, mask):
            # The message's first sentence has the facts. Its advice would only prolong the creep.
            return " ".join([message.split(". ")[0] + ".", *trap])
        notes += _singularity_note(X, mask)
    if status == Status.OUT_OF_STEPS and flow is not None and 1e-7 < sol.d_off < 0.1:
        notes += _rate_note(flow, X, mask)
    return " ".join([message.rstrip(".") + ".", *notes])
