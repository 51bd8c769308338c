"""A member's row, and the summary of many."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._results.solution import Solution
from .._results.status import Status

COLUMNS = ("index", "outcome", "status", "sorted", "edges", "t", "steps", "d_off", "d_ev")
# The outcomes whose members are kept.
KEPT = ("at_rest", "undecided", "failed")
_OUTCOME = {
    Status.DIAGONAL: "diagonal",
    Status.END_TIME: "end_time",
    Status.AT_REST: "at_rest",
    Status.OUT_OF_STEPS: "undecided",
}
_LABELS = {
    "diagonal": "diagonal",
    "at_rest": "at rest but not diagonal",
    "undecided": "undecided (out of steps)",
    "failed": "failed",
    "end_time": "not diagonal at t1",
}
_PARSED = np.dtype(
    [("index", "i4"), ("outcome", "u1"), ("sorted", "?")]
    + [("t", "f8"), ("steps", "i8"), ("d_off", "f8"), ("d_ev", "f8")]
)
_QUANTILES = {"min": 0.0, "median": 0.5, "90%": 0.9, "99%": 0.99, "max": 1.0}
_GAPS_SHOWN = 8


def rows_of(indices: np.ndarray, sols: Solution, rtol: float) -> Iterator[tuple]:
    """The values of `COLUMNS` for each member of a batch that is held in NumPy arrays."""
    # A run to t1 does not stop at the diagonal, so the threshold of a run to rest is applied here.
    arrived = (sols.code == Status.END_TIME) & (sols.d_off <= min(100 * rtol, 1e-2))
    codes = np.where(arrived, Status.DIAGONAL, sols.code)
    outcomes = [_OUTCOME.get(code, "failed") for code in codes.tolist()]
    statuses = [str(Status(code)) for code in sols.code.tolist()]
    diagonals = np.diagonal(sols.X, axis1=1, axis2=2)
    ascending = (codes == Status.DIAGONAL) & np.all(diagonals[:, 1:] >= diagonals[:, :-1], axis=1)
    edges = np.count_nonzero(np.triu(sols.X0, 1), axis=(1, 2))
    numbers = (ascending, edges, sols.t, sols.num_steps, sols.d_off, sols.d_ev)
    return zip(indices.tolist(), outcomes, statuses, *(x.tolist() for x in numbers), strict=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A sweep's finished members. It prints as a summary.

    Attributes:
        settings: what the rows depend on.
        counts: how many members were "diagonal", "at_rest", "undecided" and "failed", and in a
            sweep to t1, how many reached "end_time" without being diagonal.
        sorted: how many of the diagonal limits are in ascending order.
        t, steps, d_ev, d_off: one value for each finished member, in order.
        missing: the ranges of members that are not finished.
    """

    settings: dict[str, Any]
    counts: dict[str, int]
    sorted: int
    t: np.ndarray
    steps: np.ndarray
    d_ev: np.ndarray
    d_off: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    missing: tuple[range, ...] = ()

    def __repr__(self) -> str:
        lines = [", ".join(f"{key} = {value}" for key, value in self.settings.items())]
        if self.missing:
            gaps = [f"{gap[0]}-{gap[-1]}" if len(gap) > 1 else f"{gap[0]}" for gap in self.missing]
            if len(gaps) > _GAPS_SHOWN:
                gaps[_GAPS_SHOWN - 1 : -1] = ["..."]
            lines.append(
                f"unfinished: {len(self.t)} members are done, and {sum(map(len, self.missing))} "
                f"missing: {', '.join(gaps)}"
            )
        lines += [f"  {_LABELS[name]:<26}{count:>9}" for name, count in self.counts.items()]
        diagonal = self.counts["diagonal"]
        share = f"  ({self.sorted / diagonal:.1%} of the diagonal)" if diagonal else ""
        lines.append(f"  {'sorted limits':<26}{self.sorted:>9}{share}")
        lines.append(" " * 8 + "".join(f"{name:>10}" for name in _QUANTILES))
        result = ("d_off", ".1e") if "t1" in self.settings else ("t", ".4g")
        for name, spec in (result, ("steps", ".0f"), ("d_ev", ".1e")):
            values = getattr(self, name)
            if len(values := values[np.isfinite(values)]):
                quantiles = np.quantile(values, list(_QUANTILES.values()))
                lines.append(f"  {name:<6}" + "".join(f"{q:>10{spec}}" for q in quantiles))
        return "\n".join(lines)


def summarise(settings: dict[str, Any], rows: Iterable[list[str]]) -> Sweep:
    """The summary of the first `settings["count"]` members."""
    outcomes = [name for name in _LABELS if name != "end_time" or "t1" in settings]
    parsed = (
        (int(k), outcomes.index(outcome), up == "True", float(t), int(steps), float(off), float(ev))
        for k, outcome, _, up, _, t, steps, off, ev in rows
        if int(k) < settings["count"]
    )
    table = np.fromiter(parsed, _PARSED)
    counts = {name: int(np.sum(table["outcome"] == k)) for k, name in enumerate(outcomes)}
    ends = np.concatenate([[-1], table["index"], [settings["count"]]])
    missing = tuple(range(ends[k] + 1, ends[k + 1]) for k in np.flatnonzero(np.diff(ends) > 1))
    columns = {name: table[name] for name in ("t", "steps", "d_ev", "d_off")}
    return Sweep(settings, counts, int(table["sorted"].sum()), **columns, missing=missing)
