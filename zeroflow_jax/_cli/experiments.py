"""The experiments of the paper's Section 4."""

from typing import NamedTuple

import numpy as np

from .. import examples
from .._flows.brackets import DoubleBracketFlow
from .._flows.zero import ZeroFlow
from .._results.solution import Solution
from .._solve.solve import solve

TOLERANCE = 1e-13
FLOWS = {"Zero": ZeroFlow, "double bracket": DoubleBracketFlow}


class Case(NamedTuple):
    """End times and the paper's largest d_ev are given for each of FLOWS."""

    name: str
    figure: int
    X0: np.ndarray
    t1: tuple[float, float]
    d_ev: tuple[str, str] = ("1e-15 to 1e-13", "1e-15 to 1e-13")
    faster: str = "Zero"


def cases() -> list[Case]:
    # The paper's text gives no end times for Example 3. These let both flows converge.
    plain, scaled = examples.tridiagonal, examples.scaled_tridiagonal
    return [
        Case("Example 1", 1, examples.example1(), (60, 60), ("7e-14", "2e-14")),
        Case("Example 2", 2, examples.example2(), (60, 60), ("2e-14", "6e-15")),
        Case("T_5", 3, plain(5), (45, 45)),
        Case("36 T_5", 3, scaled(5), (600, 45 / 36), faster="double bracket"),
        Case("T_10", 3, plain(10), (130, 130)),
        Case("121 T_10", 3, scaled(10), (1100, 130 / 121), faster="double bracket"),
    ]


def run(case: Case) -> dict[str, Solution]:
    return {
        name: solve(flow(), case.X0, t1, ts=np.linspace(0, t1, 601), rtol=TOLERANCE, atol=TOLERANCE)
        for (name, flow), t1 in zip(FLOWS.items(), case.t1, strict=True)
    }


def time_to_reach(sol: Solution, level: float) -> float:
    """The first saved time with d_off ≤ level, or infinity."""
    return float(
        np.min(np.asarray(sol.ts), initial=np.inf, where=np.asarray(sol.monitors()[1]) <= level)
    )
