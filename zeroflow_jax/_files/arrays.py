"""NumPy's and SciPy's files. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np

from .request import Request
from .source import Source, too_long


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """An array's shape, and its size in bytes."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded. Save a numeric array.")
    return shape, math.prod(shape) * dtype.itemsize


def read_npy(source: Source, request: Request) -> np.ndarray:
    shape, size = _header(io.BytesIO(source.head))
    request.check_shape(shape)
    if size > source.limit:
        raise too_long(source.limit)
    return np.load(source.whole(), allow_pickle=False)


def _read_sparse(data: io.BytesIO, size: int, limit: int, request: Request) -> Any:
    import scipy.sparse  # only when needed: it would slow every start

    if size > 4 * limit:
        raise too_long(4 * limit)
    with np.load(data, allow_pickle=False) as arrays:
        request.check_shape(tuple(arrays["shape"].tolist()))
        # SciPy would drop, without a word, the entries that lie beyond the last index pointer.
        if "indptr" in arrays and arrays["indptr"][-1] != len(arrays["data"]):
            raise ValueError("it has a damaged sparse structure: pointers and entries disagree.")
    data.seek(0)
    return scipy.sparse.load_npz(data)


def read_npz(source: Source, request: Request) -> Any:
    data = source.whole()
    with zipfile.ZipFile(data) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise ValueError("it is a zip archive or a workbook. Export the matrix as CSV.")
        headers = {member[:-4]: _header(archive.open(member)) for member in members}
    data.seek(0)
    if {"format", "shape", "data"} <= headers.keys():
        return _read_sparse(data, sum(size for _, size in headers.values()), source.limit, request)
    shapes = {key: shape for key, (shape, _) in headers.items()}
    flat = [(key, shape) for key, shape in shapes.items() if 1 <= len(shape) <= 2]
    chosen = request.pick(flat or shapes.items())
    request.check_shape(shapes[chosen])
    if headers[chosen][1] > 4 * source.limit:
        raise too_long(4 * source.limit)
    with np.load(data, allow_pickle=False) as arrays:
        return arrays[chosen]
