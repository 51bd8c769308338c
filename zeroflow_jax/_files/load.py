"""`load_matrix`: tell the kind of file from its content, and check what comes out."""

import io
import itertools
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .._foreign import densified
from .._inputs import as_count
from .arrays import read_npy, read_npz
from .atomic import PathLike
from .cells import within_limits
from .edges import find_header, read_edges
from .literal import is_literal, read_literal
from .matlab import is_mat, read_mat
from .matrix_market import BANNER, read_matrix_market
from .octave import OCTAVE, read_octave
from .printout import is_printout, read_printout
from .request import MAX_SIZE, Request, too_complex
from .source import Source, byte_limit
from .table import read_table
from .text import Line, decoded, lines_of
from .unread import refuse_unread

_TOP = 40  # the lines among which an edge list's header is looked for


def _read_cells(lines: Iterator[Line], request: Request) -> np.ndarray:
    """A table or an edge list."""
    lines = iter(within_limits(lines, request))
    first = list(itertools.islice(lines, _TOP))
    header = None if request.labels else find_header(first)
    if header is None:
        return read_table(itertools.chain(first, lines), request)
    if header.certain:
        return read_edges(header, itertools.chain(first, lines), request)
    try:
        read_edges(header, first, request)
    except ValueError:
        return read_table(first, request)
    raise ValueError(
        f"under line {header.line} stands either a matrix or an edge list. For a matrix, remove "
        "that header. For edges, name the columns source, target and weight."
    )


def _read_text(source: Source, filename: str, request: Request) -> np.ndarray:
    blocks = decoded(source)
    start = "".join(itertools.islice(blocks, 2))
    if not start.strip() and len(start) <= len(source.head) + 1:
        raise ValueError("the file is empty.")
    blocks = itertools.chain([start], blocks)
    lines = lines_of(blocks, request)
    if banner := BANNER.search(start):
        request.refuse_name()
        return read_matrix_market(banner, lines, request)
    refuse_unread(start)
    if ".mtx" in PurePosixPath(filename.lower()).suffixes:
        raise ValueError("it lacks the first line of its format, '%%MatrixMarket matrix ...'.")
    if OCTAVE.search(start):
        return read_octave(lines, request)
    if is_literal(start):
        return read_literal(blocks, request)
    if is_printout(start, request):
        return read_printout(lines, request)
    request.refuse_name()
    return _read_cells(lines, request)


def _read_file(source: Source, filename: str, request: Request) -> Any:
    if source.head.startswith(b"PK\x03\x04"):
        return read_npz(source, request)
    if source.head.startswith(b"\x93NUMPY"):
        request.refuse_name()
        return read_npy(source, request)
    if is_mat(source.head, filename):
        return read_mat(source, request)
    return _read_text(source, filename, request)


def _read_archive(source: Source, request: Request) -> Any:
    """SuiteSparse's NAME/NAME.mtx, the file asked for by name, or the only file of a tar."""

    def read(file: Any, name: str) -> Any:
        try:
            return _read_file(Source(file, source.limit), name, request._replace(name=None))
        except ValueError as error:
            raise ValueError(f"in {name}, {error}") from None

    X, names, first = None, [], b""
    with tarfile.open(fileobj=source, mode="r|") as archive:  # pyright: ignore
        for member in archive:
            path = PurePosixPath(member.name)
            if X is not None or not member.isfile() or path.name.startswith("."):
                continue
            names.append(path.name)
            if (request.name or path.parent.name) in (path.name, path.stem):
                X = read(archive.extractfile(member), path.name)
            elif len(names) == 1 and request.name is None:
                first = archive.extractfile(member).read()
    for _ in source.blocks():  # the checksum comes last
        pass
    if X is None:
        name = request.pick((name, ()) for name in names)
        X = read(io.BufferedReader(io.BytesIO(first)), name)
    return X


def _as_real(X: Any) -> np.ndarray:
    X = np.asarray(densified(X, "the matrix") if hasattr(X, "todense") else X)
    if X.dtype.kind == "c":
        raise too_complex()
    if X.dtype.kind not in "biuf":
        raise ValueError(f"it holds {X.dtype} values, not numbers.")
    X = np.require(np.atleast_2d(X), np.float64, ["C", "W"])
    if not np.isfinite([X.min(), X.max()]).all():
        i, j = np.argwhere(~np.isfinite(X))[0]
        raise ValueError(f"row {i + 1}, column {j + 1} is {X[i, j]}; entries must be finite.")
    return X


def load(path: PathLike, request: Request) -> np.ndarray:
    """A 2-D array, also for a vector."""
    path = Path(path)
    try:
        with open(path, "rb") as file:
            source = Source(file, byte_limit(request.max_size))
            if source.head[257:263] in (b"ustar\0", b"ustar "):
                return _as_real(_read_archive(source, request))
            return _as_real(_read_file(source, path.name, request))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        # On a damaged file the libraries' readers raise almost any type of exception.
        raise ValueError(f"{path}: the file is damaged or cut short ({error}).") from error


def load_matrix(
    path: PathLike,
    *,
    name: str | None = None,
    decimal: str | None = None,
    labels: bool = False,
    max_size: int = MAX_SIZE,
) -> np.ndarray:
    """Read a real square matrix as a dense float64 array. Symmetry is checked when it is run.

    It reads Matrix Market, `.npy`, `.npz` (dense or SciPy sparse), MATLAB `.mat`, Octave's text,
    tables, triangles, edge lists with a header, and the printouts and literals of MATLAB, Octave,
    NumPy and Mathematica; also compressed, or in a SuiteSparse `.tar.gz`. A file that is damaged
    or ambiguous raises `ValueError` with cause and place.

    Args:
        name: the matrix to take from a file or an archive that holds several.
        decimal: a table's decimal mark, "." or ",", where its numbers do not show it.
        labels: a table's first row and column are labels, though they look like data.
        max_size: the most rows that a file may claim.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but is {decimal!r}.')
    return load(path, Request(name, decimal, labels, as_count(max_size, "max_size")))
