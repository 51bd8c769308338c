"""`load_matrix`: tell the kind of file from its content, and check what comes out."""

import bz2
import gzip
import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._inputs import as_count
from .._memory import memory_size
from .atomic import PathLike
from .binary import npy_shape, read_mat, read_npy, read_npz
from .matrix_market import is_matrix_market, read_header, read_matrix_market
from .shape import MAX_SIZE, check_shape, too_complex
from .table import read_table
from .text import read_lines

_HEAD = 2**16


def _read_bytes(path: Path, max_size: int) -> bytes:
    with open(path, "rb") as raw:
        start = raw.peek(3)[:3]
        opener = gzip.open if start[:2] == b"\x1f\x8b" else bz2.open if start == b"BZh" else None
        file: Any = raw if opener is None else opener(raw)
        data = io.BytesIO()
        # Parsing takes many times the text's size, so this bounds what a small archive can cost.
        limit = min(32 * max_size**2 + _HEAD, memory_size() // 32)
        while block := file.read(_HEAD):
            if data.tell() == 0 and len(block) == _HEAD:
                _check_head(block, max_size)
            data.write(block)
            if data.tell() > limit:
                raise ValueError(f"it holds more than the limit of {limit / 2**20:,.0f} MiB.")
    return data.getvalue()


def _check_head(head: bytes, max_size: int) -> None:
    """Refuse a long file by its header, before the rest is read."""
    if head.startswith(b"\x93NUMPY"):
        check_shape(npy_shape(io.BytesIO(head)), max_size)
    elif head.startswith(b"%%MatrixMarket"):
        lines = read_lines(head)[:-1]
        if any(line.partition("%")[0].strip() for line in lines):
            read_header(lines, max_size)


def _read(path: Path, name: str | None, decimal: str | None, labels: bool, max_size: int) -> Any:
    data = _read_bytes(path, max_size)
    if not data.strip():
        raise ValueError("the file is empty.")
    if data.startswith(b"PK\x03\x04"):
        return read_npz(data, name, max_size)
    # The oldest MATLAB format has no mark of its own.
    if data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM") or (
        ".mat" in path.name.lower() and data[2:4] == b"\0\0"
    ):
        return read_mat(data, name, max_size)
    if name is not None:
        raise ValueError("only .mat and .npz files hold matrices by name.")
    if data.startswith(b"\x93NUMPY"):
        return read_npy(data, max_size)
    lines = read_lines(data)
    if is_matrix_market(lines):
        return read_matrix_market(lines, max_size)
    if ".mtx" in (suffix.lower() for suffix in path.suffixes):
        raise ValueError("it lacks the first line of its format, '%%MatrixMarket matrix ...'.")
    return read_table(lines, decimal, labels, max_size)


def _as_real(X: Any) -> np.ndarray:
    X = X.toarray() if scipy.sparse.issparse(X) else X
    if X.dtype.kind == "c":
        raise too_complex()
    if X.dtype.kind not in "biuf":
        raise ValueError(f"it holds {X.dtype} values, not numbers.")
    X = np.array(X, dtype=np.float64, order="C")
    if (bad := np.argwhere(~np.isfinite(X))).size:
        i, j = bad[0]
        raise ValueError(f"row {i + 1}, column {j + 1} is {X[i, j]}; entries must be finite.")
    return X


def load_matrix(
    path: PathLike,
    *,
    name: str | None = None,
    decimal: str | None = None,
    labels: bool = False,
    max_size: int = MAX_SIZE,
) -> np.ndarray:
    """Read a real square matrix as a dense float64 array. Symmetry is checked when it is run.

    It reads Matrix Market, `.npy`, `.npz` (dense or SciPy sparse), MATLAB `.mat` and text tables,
    also gzipped. A file that is damaged or ambiguous raises `ValueError` with cause and place.

    Args:
        name: the matrix to take from a `.mat` or `.npz` that holds several.
        decimal: a table's decimal mark, "." or ",", where its numbers do not show it.
        labels: a table's first row and column are labels, though they look like data.
        max_size: the most rows that a file may claim.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but is {decimal!r}.')
    path, max_size = Path(path), as_count(max_size, "max_size")
    try:
        return _as_real(_read(path, name, decimal, labels, max_size))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        # On a damaged file the libraries' readers raise almost any type of exception.
        raise ValueError(f"{path}: the file is damaged or cut short ({error}).") from error
