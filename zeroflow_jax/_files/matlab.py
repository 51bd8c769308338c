"""MATLAB's `.mat` files.

SciPy's compiled reader trusts the types and sizes that a file states, and can crash on a damaged
one. So the file's outline is checked here, and SciPy is given the variables that passed.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .request import Request
from .source import Source, too_long

_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_HEADER = 128
# The types of an element, and the classes of an array, in MATLAB's "MAT-File Format".
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_OBJECT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 3, 4, 5, range(6, 16), 17
_COMPLEX = 0x800

Element = tuple[int, memoryview]


def is_mat(head: bytes, filename: str) -> bool:
    # The oldest format has no mark of its own.
    old = ".mat" in filename.lower() and head[2:4] == b"\0\0"
    return old or head.startswith(b"MATLAB 5.0") or head[124:_HEADER] in (*_ORDERS, b"\0\2IM")


def _damaged() -> ValueError:
    return ValueError("the file is damaged or cut short: its parts do not fit together.")


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share the tag
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(at, len(data)):
            raise _damaged()
        yield kind, data[start : start + size]


def _describe(array: memoryview, order: str) -> tuple[int, tuple[int, ...], str]:
    """The flags, shape and name, from the start of an array."""
    (_, flags), (_, second), (_, third) = itertools.islice(_elements(array, order), 3)
    if len(flags) != 8:
        raise _damaged()
    flags = struct.unpack_from(order + "I", flags)[0]
    if flags & 0xFF == _OPAQUE:
        return flags, (), str(second, "latin-1")
    return flags, tuple(np.frombuffer(second, order + "u4").tolist()), str(third, "latin-1")


def _check(array: memoryview, order: str, objects: list[str]) -> None:
    """Check an array and all that it holds, and note the classes of the objects among them."""
    if not array:
        return
    (flags, shape, _), parts = _describe(array, order), list(_elements(array, order))[3:]
    family = flags & 0xFF
    if family in (_CHAR, _SPARSE, *_NUMERIC):
        count = (3 if family == _SPARSE else 1) + bool(flags & _COMPLEX)
        if len(parts) != count or any(kind not in _PLAIN for kind, _ in parts):
            raise _damaged()
        return
    if math.prod(shape) > len(array):
        raise _damaged()
    if family in (_OBJECT, _OPAQUE):
        objects.append(str(parts[0][1], "latin-1"))
    for kind, part in parts:
        if kind == _MATRIX:
            _check(part, order, objects)
        elif kind not in _PLAIN:
            raise _damaged()


def _checked(data: memoryview, limit: int, request: Request, objects: list[str]) -> io.BytesIO:
    """The file again, unpacked, with only the variables that may hold the matrix."""
    order, kept = _ORDERS[bytes(data[124:_HEADER])], io.BytesIO()
    kept.write(data[:_HEADER])
    for kind, array in _elements(data[_HEADER:], order):
        if kind not in (_MATRIX, _COMPRESSED):
            raise _damaged()
        packed = kind == _COMPRESSED
        start = memoryview(zlib.decompressobj().decompress(array, 4096))[8:] if packed else array
        flags, shape, name = _describe(start, order)
        # The variable without a name holds the insides of the objects.
        if not name or (request.name or name).split(".")[0] != name:
            continue
        request.check_candidate(shape)
        if packed:
            stream = zlib.decompressobj()
            array = memoryview(stream.decompress(array, limit))[8:]
            if not stream.eof:
                raise too_long(limit) if stream.unconsumed_tail else _damaged()
        _check(array, order, objects)
        if flags & 0xFF != _OPAQUE:
            kept.writelines([struct.pack(order + "II", _MATRIX, len(array)), array])
        if kept.tell() > limit:
            raise too_long(limit)
    kept.seek(0)
    return kept


def _matrices_in(name: str, value: Any) -> dict[str, Any]:
    """The numeric 2-D arrays in a MATLAB value, by dotted name, looking inside structures."""
    if hasattr(value, "todense"):
        return {name: value}
    if type(value) is not np.ndarray:  # objects and functions are of subclasses
        return {}
    if value.dtype.names and value.size == 1:
        inner = (_matrices_in(f"{name}.{key}", value.flat[0][key]) for key in value.dtype.names)
        return {key: matrix for found in inner for key, matrix in found.items()}
    return {name: value} if value.dtype.kind in "biufc" and value.ndim == 2 else {}


def read_mat(source: Source, request: Request) -> Any:
    import scipy.io  # only when needed: it would slow every start

    if source.head.startswith(b"MATLAB 7.3"):
        raise ValueError("it is a MATLAB 7.3 (HDF5) file. Save it again with save(..., '-v7').")
    data, objects = source.whole(), []
    if source.head[124:_HEADER] in _ORDERS:
        data = _checked(data.getbuffer(), 4 * source.limit, request, objects)
    found: dict[str, Any] = {}
    for key, value in scipy.io.loadmat(data, spmatrix=False).items():
        found |= _matrices_in(key, value)
    if objects and request.name not in found and all(1 in X.shape for X in found.values()):
        raise ValueError(
            f"it holds a MATLAB object of class {objects[0]}, which only MATLAB can open. Save a "
            "plain matrix there: A = adjacency(G, 'weighted') for a graph, or A = table2array(T)."
        )
    if request.name is None and "Problem.A" in found:
        request = request._replace(name="Problem.A")
    X = found[request.pick((key, X.shape) for key, X in found.items())]
    request.check_shape(X.shape)
    return X
