"""A sweep's solver, and the name by which its folder knows it."""

import contextlib
from pathlib import Path
from typing import Any

import equinox as eqx

from .._integrate.settings import SOLVERS
from .._steppers.choice import TAYLOR, Solver, fastest_solver
from .._steppers.taylor import Taylor
from .folder import read_settings
from .members import Member


def _any_has_series(members: list[Member]) -> bool:
    tried = set()
    for flow, X0, program in members:
        with contextlib.suppress(ValueError):  # an invalid member has no say
            if program not in tried and fastest_solver(flow, len(X0)) is TAYLOR:
                return True
            tried.add(program)
    return False


def choose_solver(solver: Any, folder: Path, probes: list[Member]) -> tuple[str, Solver | None]:
    """The name, and the `solver=` to run with. None leaves Dopri5 for flows that have no series."""
    if solver is None:
        if (folder / "sweep.json").exists():
            name = read_settings(folder)["solver"]
        else:
            name = "taylor" if _any_has_series(probes) else "dopri5"
        if name not in SOLVERS:
            raise ValueError(f"{folder} was begun with {name}. Pass that as solver= to resume it.")
        return name, None if name == "taylor" else SOLVERS[name]
    if isinstance(solver, str):
        if solver not in SOLVERS:
            raise ValueError(
                f"solver must be a solver or one of {', '.join(SOLVERS)}, but is {solver!r}."
            )
        solver = SOLVERS[solver]
    if isinstance(solver, Taylor) and not _any_has_series(probes):
        raise ValueError(
            "Taylor needs the series of the flow, and this problem's flows have none. Leave out "
            "the solver, which then is Dopri5."
        )
    names = (name for name, known in SOLVERS.items() if eqx.tree_equal(known, solver))
    return next(names, eqx.tree_pformat(solver, width=10**6, short_arrays=False)), solver
