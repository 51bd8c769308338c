"""The one jitted core that every run goes through. It never raises: faults become a status."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import jax

from .._algebra.matrices import Matrix
from .._cores import run_alone
from .._flows.field import Field
from .._results.solution import Solution
from . import progress
from .ending import conclude
from .loop import advance
from .problem import prepare
from .settings import Settings

Function = TypeVar("Function", bound=Callable)

# Set by the command line: `recall(function, arrays, static)` is `function(arrays)`, from disk.
recall: ContextVar[Callable | None] = ContextVar("recall", default=None)


def lean_jit(function: Function) -> Function:
    """`eqx.filter_jit` for positional arguments and a result of arrays, at a third of its cost."""

    def flat(arrays: list, others: tuple, structure: Any) -> Any:
        leaves = (
            array if other is None else other[1]
            for array, other in zip(arrays, others, strict=True)
        )
        return function(*structure.unflatten(leaves))

    flat.__name__ = function.__name__
    jitted = jax.jit(flat, static_argnums=(1, 2))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        arrays = [None if other else x for x, other in zip(leaves, others, strict=True)]
        if (from_disk := recall.get()) is None:
            return run_alone(jitted, arrays, others, structure)
        static = (function.__name__, others, structure)
        return run_alone(
            from_disk, lambda arrays: jitted(arrays, others, structure), arrays, static
        )

    return call  # pyright: ignore[reportReturnType]


@lean_jit
def integrate(field: Field, X0: Matrix, settings: Settings) -> Solution:
    problem = prepare(field, X0, settings)
    run = advance(problem)
    if settings.progress:
        progress.close(run.memory.steps)
    return conclude(problem, run)
