"""Keep traced programs from one command to the next, with `jax.export`.

JAX's cache finds a program only after tracing it, which takes longer than importing JAX. Here a
program is found by its arguments and the code that made it. The user's own code is no part of that
key, so this is for commands that run none.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

import jax

from .._cores import run_alone
from .._files.atomic import atomic
from .._results.solution import Solution
from .._transforms import Program, split
from .._types import PyTree
from .cache import in_use

_PACKAGE = Path(__file__).parent.parent
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "lineax", "numpy")


def _surroundings() -> tuple:
    """All that decides a program, besides its arguments."""
    return (
        [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))],
        [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES],
        sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_"))),
        jax.default_backend(),
    )


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    return None


def _trace(path: Path, function: Callable[[list], Solution], arrays: list) -> bytes:
    def fields(arrays: list) -> dict[str, PyTree]:
        sol = function(arrays)
        return {field.name: getattr(sol, field.name) for field in dataclasses.fields(sol)}

    program = bytes(jax.export.export(jax.jit(fields))(arrays).serialize())
    with contextlib.suppress(OSError), atomic(path) as file:
        file.write(hashlib.sha256(program).digest() + program)
    return program


def run_kept(program: Program[Solution], *arguments: PyTree) -> Solution:
    """`program(*arguments)`, looked up in the command's cache if there is one.

    A program that draws a progress bar cannot be kept.
    """
    if (folder := in_use.get()) is None:
        return program(*arguments)
    arrays, static = split(arguments)
    types = [x if x is None else repr(jax.typeof(x)) for x in arrays]
    key = hashlib.sha256(pickle.dumps((program.name, static, types, _surroundings()))).hexdigest()
    path = folder / f"trace-{key}-cache"
    kept = _read(path) or _trace(path, lambda arrays: program.jitted(arrays, static), arrays)
    return Solution(**run_alone(jax.jit(jax.export.deserialize(bytearray(kept)).call), arrays))
