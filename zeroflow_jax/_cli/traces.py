"""Keep traced programs from one command to the next, with `jax.export`.

JAX's cache finds a program only after tracing it, which takes longer than importing JAX. Here a
program is found by its arguments and the code that made it. The user's own code is no part of that
key, so this is for commands that run none.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from .._files.atomic import atomic
from .._inputs import is_traced
from .._integrate.core import recall
from .._results.solution import Solution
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
    def fields(arrays: list) -> dict[str, Any]:
        sol = function(arrays)
        return {field.name: getattr(sol, field.name) for field in dataclasses.fields(sol)}

    program = bytes(jax.export.export(jax.jit(fields))(arrays).serialize())
    with contextlib.suppress(OSError), atomic(path) as file:
        file.write(hashlib.sha256(program).digest() + program)
    return program


def _run(
    folder: Path, function: Callable[[list], Solution], arrays: list, static: tuple
) -> Solution:
    if any(map(is_traced, arrays)):
        return function(arrays)
    types = [x if x is None else repr(jax.typeof(x)) for x in arrays]
    key = hashlib.sha256(pickle.dumps((static, types, _surroundings()))).hexdigest()
    path = folder / f"trace-{key}-cache"
    program = jax.export.deserialize(bytearray(_read(path) or _trace(path, function, arrays)))
    return Solution(**jax.jit(program.call)(arrays))


@contextlib.contextmanager
def kept_traces() -> Iterator[None]:
    """Inside, runs are looked up in the command's cache, if it has one. None may draw a bar."""
    folder = in_use.get()
    token = recall.set(folder and functools.partial(_run, folder))
    try:
        yield
    finally:
        recall.reset(token)
