"""Matrix Market files.

SciPy's reader takes the longest number at the start of a token and drops the rest without a
word, so 1.0D+03 would become 1, as would 1,5. Every token is therefore checked here, and SciPy
assembles the matrix from a clean copy.
"""

import io
import re
from collections.abc import Iterator

import numpy as np
import scipy.io
import scipy.sparse

from .shape import check_shape, too_complex
from .text import parse_number

_BANNER = re.compile(r"\s*%+\s*MatrixMarket", re.IGNORECASE)
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


def is_matrix_market(lines: list[str]) -> bool:
    return any(_BANNER.match(line) for line in lines[:50])


def _read_banner(lines: list[str]) -> list[str]:
    banner = next(line for line in lines if _BANNER.match(line))
    words = _BANNER.sub("", banner).lower().split()
    if "complex" in words:
        raise too_complex()
    if "vector" in words:
        raise ValueError("it holds a vector, not a square matrix.")
    if len(words) != 4 or any(word not in known for word, known in zip(words, _WORDS, strict=True)):
        raise ValueError(
            f"its banner {banner.strip()!r} is not like '%%MatrixMarket matrix coordinate real "
            "symmetric'."
        )
    return words[1:]


def _integers(number: int, tokens: list[str], count: int, what: str) -> list[int]:
    if len(tokens) != count or not all(token.isascii() and token.isdigit() for token in tokens):
        raise ValueError(f"line {number} should give {what}, but reads {' '.join(tokens)!r}.")
    return [int(token) for token in tokens]


def _value(number: int, tokens: list[str]) -> str:
    value = parse_number(tokens[0]) if len(tokens) == 1 else None
    if value is None or not np.isfinite(value):
        raise ValueError(
            f"line {number} should end in one finite number with a decimal point, not in "
            f"{' '.join(tokens)!r}."
        )
    return repr(value)


def _entries(rows: list[tuple[int, list[str]]], n: int, field: str, symmetry: str) -> list[str]:
    entries, seen = [], {}
    for number, tokens in rows:
        indices, value = (tokens, ["1"]) if field == "pattern" else (tokens[:2], tokens[2:])
        i, j = _integers(number, indices, 2, "a row and a column")
        if not (1 <= i <= n and 1 <= j <= n):
            raise ValueError(f"line {number} has entry ({i}, {j}); indices run from 1 to {n}.")
        if symmetry != "general" and i != j and (j, i) in seen:
            raise ValueError(
                f"it is marked {symmetry} but gives both ({j}, {i}), on line {seen[j, i]}, and "
                f"({i}, {j}), on line {number}. Keep one triangle, or mark it general."
            )
        seen[i, j] = number
        entries.append(f"{i} {j} {_value(number, value)}")
    return entries


def _rows(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    numbered = ((k, line.partition("%")[0].split()) for k, line in enumerate(lines, 1))
    return ((number, tokens) for number, tokens in numbered if tokens)


def read_header(lines: list[str], max_size: int) -> tuple[list[str], list[int]]:
    """The banner's layout, field and symmetry, and the numbers of the size line."""
    words, first = _read_banner(lines), next(_rows(lines), None)
    if first is None:
        raise ValueError("it ends before the line that gives the size.")
    size = _integers(*first, 3 if words[0] == "coordinate" else 2, "the size")
    check_shape((size[0], size[1]), max_size)
    return words, size


def read_matrix_market(lines: list[str], max_size: int) -> np.ndarray:
    (layout, field, symmetry), size = read_header(lines, max_size)
    n, rows = size[0], list(_rows(lines))
    if layout == "coordinate":
        expected, body = size[2], _entries(rows[1:], n, field, symmetry)
    else:
        triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
        expected = n * n if symmetry == "general" else triangle
        body = [_value(number, [token]) for number, tokens in rows[1:] for token in tokens]
    if len(body) != expected:
        raise ValueError(
            f"its header promises {expected:,} entries, but {len(body):,} follow. Is it cut short?"
        )
    header = [f"%%MatrixMarket matrix {layout} real {symmetry}", " ".join(map(str, size))]
    text = io.BytesIO("\n".join([*header, *body, ""]).encode())
    X = scipy.io.mmread(text, spmatrix=False)
    return X.toarray() if scipy.sparse.issparse(X) else X  # pyright: ignore
