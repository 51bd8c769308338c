"""The one jitted core that every run goes through. It never raises: faults become a status."""

import equinox as eqx

from .._algebra.matrices import Matrix
from .._flows.field import Field
from . import progress
from .ending import conclude
from .loop import advance
from .problem import prepare
from .settings import Settings
from .solution import Solution


@eqx.filter_jit
def integrate(field: Field, X0: Matrix, settings: Settings) -> Solution:
    problem = prepare(field, X0, settings)
    run = advance(problem)
    if settings.progress:
        progress.close(run.memory.steps)
    return conclude(problem, run)
