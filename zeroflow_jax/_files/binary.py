"""NumPy, SciPy and MATLAB files. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .._memory import require_memory
from .shape import check_shape


def _pick(found: list[str], name: str | None) -> str:
    listed = ", ".join(found) or "none"
    if name is not None and name not in found:
        raise ValueError(f"it holds no matrix named {name!r}. It has: {listed}.")
    if name is None and not found:
        raise ValueError("it holds no square numeric matrix.")
    if name is None and len(found) > 1:
        raise ValueError(f"it holds several matrices: {listed}. Choose one with name= or --name.")
    return name or found[0]


def npy_shape(file: IO[bytes]) -> tuple[int, ...]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded. Save a numeric array.")
    require_memory(math.prod(shape) * float(dtype.itemsize) if len(shape) != 2 else 0, "its array")
    return shape


def read_npy(data: bytes, max_size: int) -> np.ndarray:
    check_shape(npy_shape(io.BytesIO(data)), max_size)
    return np.load(io.BytesIO(data), allow_pickle=False)


def read_npz(data: bytes, name: str | None, max_size: int) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise ValueError("it is a zip archive or a workbook. Export the matrix as CSV.")
        shapes = {member[:-4]: npy_shape(archive.open(member)) for member in members}
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= shapes.keys():
            check_shape(tuple(arrays["shape"].tolist()), max_size)
            require_memory(32.0 * max(map(math.prod, shapes.values())), "its sparse matrix")
            X = scipy.sparse.load_npz(io.BytesIO(data))
            if hasattr(X, "check_format"):
                X.check_format(full_check=True)
            return X
        found = [key for key, shape in shapes.items() if len(shape) == 2 or len(shapes) == 1]
        chosen = _pick(found, name)
        check_shape(shapes[chosen], max_size)
        return arrays[chosen]


def _matrices_in(name: str, value: Any) -> dict[str, Any]:
    """The numeric 2-D arrays in a MATLAB value, by dotted name, looking inside structures."""
    if scipy.sparse.issparse(value):
        return {name: value}
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.names and value.size == 1:
        inner = (_matrices_in(f"{name}.{key}", value.flat[0][key]) for key in value.dtype.names)
        return {key: matrix for found in inner for key, matrix in found.items()}
    return {name: value} if value.dtype.kind in "biufc" and value.ndim == 2 else {}


def read_mat(data: bytes, name: str | None, max_size: int) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("it is a MATLAB 7.3 (HDF5) file. Save it again with save(..., '-v7').")
    for variable, shape, _ in scipy.io.whosmat(io.BytesIO(data)):
        if sorted(shape)[-2:-1] > [max_size] and name in (None, variable):
            check_shape(shape, max_size)
    wanted = None if name is None else [name.split(".")[0]]
    found: dict[str, Any] = {}
    for key, value in scipy.io.loadmat(
        io.BytesIO(data), variable_names=wanted, spmatrix=False
    ).items():
        found |= _matrices_in(key, value)
    if name is None and "Problem.A" in found:
        name = "Problem.A"
    if name is None and len(found) > 1:
        # MATLAB stores scalars and vectors as matrices too.
        found = {key: X for key, X in found.items() if min(X.shape) > 1} or found
    X = found[_pick(list(found), name)]
    check_shape(X.shape, max_size)
    return X
