"""Matrix Market files.

SciPy's reader takes the longest number at the start of a token and drops the rest without a
word, so 1.0D+03 would become 1, as would 1,5. Every token is therefore read here.
"""

import re
from collections.abc import Iterator

import numpy as np

from .entries import Tokens, read_entries, read_values
from .request import Request, too_complex
from .text import Line, whole_numbers

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket(.*)", re.IGNORECASE | re.MULTILINE)
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


def _read_banner(banner: re.Match[str]) -> list[str]:
    words = banner[1].lower().split()
    if "complex" in words:
        raise too_complex()
    if "vector" in words:
        raise ValueError("it holds a vector, not a square matrix.")
    if len(words) != 4 or any(word not in known for word, known in zip(words, _WORDS, strict=True)):
        raise ValueError(
            f"its banner {banner[0].strip()!r} is not like '%%MatrixMarket matrix coordinate real "
            "symmetric'."
        )
    return words[1:]


def _coordinates(rows: Tokens, shape: tuple[int, int], count: int, symmetry: str) -> np.ndarray:
    entries = read_entries(rows, shape, count)
    X = entries.dense(shape)
    if symmetry == "general":
        return X
    for below, above in zip(*entries.mirrors(), strict=True):
        (first, i, j), (second, _, _) = sorted(
            (entries.lines[k], entries.rows[k] + 1, entries.columns[k] + 1) for k in (below, above)
        )
        raise ValueError(
            f"it is marked {symmetry} but gives both ({i}, {j}), on line {first}, and "
            f"({j}, {i}), on line {second}. Keep one triangle, or mark it general."
        )
    off = entries.rows != entries.columns
    i, j = entries.rows[off], entries.columns[off]
    X[j, i] = -X[i, j] if symmetry == "skew-symmetric" else X[i, j]
    return X


def _array(rows: Tokens, shape: tuple[int, int], symmetry: str) -> np.ndarray:
    if symmetry == "general":
        return read_values(rows, shape[0] * shape[1]).reshape(shape, order="F")
    n, skew = shape[0], symmetry == "skew-symmetric"
    values = read_values(rows, n * (n - 1 if skew else n + 1) // 2)
    X, upper = np.zeros(shape), np.triu_indices(n, int(skew))
    X[upper], X.T[upper] = -values if skew else values, values
    return X


def read_matrix_market(
    banner: re.Match[str], lines: Iterator[Line], request: Request
) -> np.ndarray:
    layout, field, symmetry = _read_banner(banner)
    rows = ((line, cells) for line, text in lines if (cells := text.partition("%")[0].split()))
    if (first := next(rows, None)) is None:
        raise ValueError("it ends before the line that gives the size.")
    size = whole_numbers(*first, 3 if layout == "coordinate" else 2, "the size")
    shape = (size[0], size[1])
    request._replace(vectors=request.vectors and symmetry == "general").check_shape(shape)
    if layout == "array":
        return _array(rows, shape, symmetry)
    if field == "pattern":
        rows = ((line, [*cells, "1"]) for line, cells in rows)
    return _coordinates(rows, shape, size[2], symmetry)
