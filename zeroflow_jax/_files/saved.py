"""Saved runs: a `.npz` archive with one array for each field of a `Solution`."""

import dataclasses
import zipfile
import zlib

import jax.numpy as jnp
import numpy as np
import scipy  # loads its parts on first use, which starts the command sooner

from .._inputs import require_float64
from .._results.nearest import NearestSolution
from .._results.solution import Solution
from .._results.status import Status
from .atomic import PathLike, atomic

FORMAT = "zeroflow_jax.Solution"
VERSION = 1


def save_solution(path: PathLike, sol: Solution) -> None:
    """Write a run, or a batch, atomically to exactly `path`. `numpy.load` can open the file."""
    if not isinstance(sol, Solution):
        raise ValueError("save_solution takes the path first and a Solution second.")
    fields = {field.name: getattr(sol, field.name) for field in dataclasses.fields(sol)}
    arrays = {name: np.asarray(value) for name, value in fields.items() if value is not None}
    status = np.array([str(status) for status in Status])[arrays["code"]]
    with atomic(path) as file:
        np.savez_compressed(
            file, allow_pickle=False, format=FORMAT, version=VERSION, status=status, **arrays
        )


def load_solution(path: PathLike) -> Solution:
    """Read what `save_solution` wrote."""
    require_float64()
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
            raise ValueError(f"{path} is damaged, or is not a saved run: {error}") from None
    if str(arrays.get("format")) != FORMAT or "version" not in arrays:
        raise ValueError(f"{path} is not a saved run. For a matrix, use load_matrix.")
    if arrays["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {arrays['version']}, and this release reads up to "
            f"{VERSION}. Upgrade zeroflow_jax."
        )
    kind = NearestSolution if "distance" in arrays else Solution
    fields = dataclasses.fields(kind)
    if missing := [f.name for f in fields if f.default is not None and f.name not in arrays]:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}.")
    return kind(**{f.name: jnp.asarray(arrays[f.name]) for f in fields if f.name in arrays})


def save_matrix_market(path: PathLike, X: np.ndarray) -> None:
    with atomic(path) as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(X), symmetry="symmetric", precision=17)
