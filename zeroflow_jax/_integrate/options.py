"""A run's options: each one's name, type, default and meaning, for all calls that take it."""

import functools
import inspect
import textwrap
import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, ParamSpec, TypedDict, TypeVar

import diffrax

from .._steppers.choice import DOPRI5, Solver

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

RTOL = 1e-10
MAX_STEPS = 50_000


class Is(NamedTuple):
    default: Any
    meaning: str


class StepOptions(TypedDict, total=False):
    """How a path is followed."""

    ts: Annotated[Any, Is(None, "sorted times at which to save states.")]
    solver: Annotated[
        Solver | None,
        Is(
            DOPRI5,
            "`zf.Taylor()` or any diffrax ODE solver. None means Taylor if the flow has a series, "
            "and otherwise Dopri5.",
        ),
    ]
    rtol: Annotated[Any, Is(RTOL, "the relative error allowed in a step.")]
    atol: Annotated[
        Any,
        Is(
            None,
            "the absolute error allowed in a step. None means `rtol` times the root mean square of "
            "X0's entries, so that units do not matter.",
        ),
    ]
    max_steps: Annotated[
        int, Is(MAX_STEPS, "the most steps to try, besides those that end on one of `ts`.")
    ]
    progress: Annotated[bool, Is(False, "show a progress bar.")]


class Options(StepOptions, total=False):
    """Also where it stops, and what is returned."""

    tol: Annotated[
        Any, Is(None, "without an end time, the d_off that counts as diagonal. None is 100 `rtol`.")
    ]
    adjoint: Annotated[
        diffrax.AbstractAdjoint | None,
        Is(
            None,
            "None for reverse mode, `diffrax.ForwardMode()` for forward mode, or "
            "`diffrax.DirectAdjoint()` for both.",
        ),
    ]
    eigenvectors: Annotated[bool, Is(False, "also carry Q, with X = Q @ X0 @ Q.T.")]
    project: Annotated[
        bool, Is(False, "correct the returned states onto X0's spectrum, within the pattern.")
    ]


def _declared(options: type) -> dict[str, tuple[Any, Is]]:
    hints = typing.get_type_hints(options, include_extras=True)
    return {name: typing.get_args(hint) for name, hint in hints.items()}


DEFAULTS = {name: option.default for name, (_, option) in _declared(Options).items()}


def takes_options(
    **defaults: Any,
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """For a function with `**options: Unpack[Options]`, or `Unpack[StepOptions]`.

    Type checkers read that annotation. This spells the options out for `help`, notebooks and
    `inspect` as well, and passes every one, with `defaults` in place of the usual defaults.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        declared = _declared(typing.get_args(rest.annotation)[0])
        filled = {name: defaults.get(name, DEFAULTS[name]) for name in declared}
        names = {*declared, *(parameter.name for parameter in own)}

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Result:
            if unknown := sorted(keywords.keys() - names):
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
                )
            return function(*arguments, **filled | keywords)  # pyright: ignore[reportCallIssue]

        keyword, lines = inspect.Parameter.KEYWORD_ONLY, ["Options:"]
        for name, (kind, option) in declared.items():
            own.append(inspect.Parameter(name, keyword, default=filled[name], annotation=kind))
            entry = f"{name}: {option.meaning}"
            lines += textwrap.wrap(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        text, example, code = inspect.cleandoc(function.__doc__ or "").partition("\n\nExample:")
        call.__doc__ = f"{text}\n\n" + "\n".join(lines) + example + code
        call.__signature__ = signature.replace(parameters=own)  # pyright: ignore
        return call

    return decorate
