"""Text tables as people save them: find the block of numbers among titles and labels.

Only what cannot be data is skipped. The block that is left must be a whole square or a whole
triangle, which is what keeps a damaged table from being read as another matrix.
"""

import re
from collections.abc import Iterable

import numpy as np

from .cells import Row, find_decimal, is_number, is_text, split_rows, value_at
from .labels import check_labels, check_no_empty_row, counts, has_index, is_numbered_header
from .request import Request, elided, too_complex
from .text import COMPLEX, ELLIPSES, Line

# As in "×10^3", "x 1e-3" or "1000 *", but not in "1000 x 1000".
_SCALE = re.compile(
    r"(?<!\w)(?<!\d )[x×*] ?(10(\^|\*\*|[⁻¹²³⁴-⁹]|00+\b(?! col))|1(\.0*)?[eE][-+\d])"
    r"|(^|\d ?)[*×]$"
)


def _is_data(row: Row, width: int) -> bool:
    """Titles, headers and notes are mostly words, or have a word and fewer numbers than a row."""
    first, *rest = row.cells
    if width == 1:
        return not is_text(first)
    if not rest:
        return is_number(first)
    if len(rest) + 1 < width - 1 and is_text(first):
        return False
    return 2 * sum(map(is_text, rest)) <= len(rest) - (not is_number(first))


def _find_block(rows: list[Row]) -> tuple[int, int, int]:
    """Where the rows of data start and stop, and how many numbers the longest has."""
    width = max((sum(map(is_number, row.cells)) for row in rows), default=0)
    if width == 1:
        width = len(rows[-1].cells)
    start = next((k for k, row in enumerate(rows) if _is_data(row, width)), None)
    if not width or start is None:
        if any(COMPLEX.fullmatch(cell.split()[0]) for row in rows for cell in row.cells if cell):
            raise too_complex()
        raise ValueError("it holds no table of numbers.")
    stop = next(k for k in range(len(rows), 0, -1) if _is_data(rows[k - 1], width))

    def tapers(row: Row, beside: Row) -> bool:
        """Is it the next row towards the tip of a labelled triangle?"""
        shorter = 1 < len(row.cells) == len(beside.cells) - 1
        return shorter and is_text(beside.cells[0]) and all(map(is_number, row.cells[1:]))

    while start and tapers(rows[start - 1], rows[start]):
        start -= 1
    while stop < len(rows) and tapers(rows[stop], rows[stop - 1]):
        stop += 1
    return start, stop, width


def _triangle(rows: list[Row]) -> str | None:
    """Which triangle, with its diagonal, the rows hold. The upper may be pushed to the left."""
    n, lengths = len(rows), [len(row.cells) for row in rows]
    if n > 1 and lengths == list(range(1, n + 1)):
        return "lower"
    indented = lengths == [n] * n and not any(any(row.cells[:k]) for k, row in enumerate(rows))
    return "upper" if n > 1 and (indented or lengths == list(range(n, 0, -1))) else None


def _is_size_line(rows: list[Row], width: int) -> bool:
    size = rows[0].cells
    fits = len(size) < min(width, 3) and len(set(size)) == 1 and size[0].isdigit()
    return fits and len(rows) > 2 and not _triangle(rows) and len(rows[-1].cells) < len(rows) + 1


def _read_triangle(rows: list[Row], side: str, skipped: int, decimal: str) -> np.ndarray:
    n = len(rows)
    X = np.zeros((n, n))
    for i, row in enumerate(rows):
        columns = slice(0, i + 1) if side == "lower" else slice(i, n)
        cells = list(enumerate(row.cells, skipped))[columns.start - columns.stop :]
        X[i, columns] = X[columns, i] = [value_at(row.line, k, cell, decimal) for k, cell in cells]
    tip = 0 if side == "lower" else -1
    if n == 2 and len(rows[tip].cells) == 1 and X[tip, tip] == X[0, 1]:
        raise ValueError(f"line {rows[tip].line} may have lost an entry. Give all four.")
    return X


def _check_triangle_is_whole(header: Row | None, notes: list[Row], side: list[str], n: int) -> None:
    """A triangle without its longest row is still a triangle, so look at what stands around it."""
    for row in notes:
        if len(row.cells) == n + 1 + bool(side) and (
            row is header or any(map(is_number, row.cells))
        ):
            raise ValueError(
                f"line {row.line} has one cell more than the triangle's longest row. Is a row "
                "spoilt or lost, or the diagonal left out? If the line is a note, start it with #."
            )
    top = header.cells[-n:] if header else []
    if header and any(label in top and top[k : k + 1] != [label] for k, label in enumerate(side)):
        raise ValueError(
            f"the labels on line {header.line} are not those of the triangle's rows. Give its "
            "diagonal too."
        )


def _read_rectangle(rows: list[Row], skipped: int, decimal: str) -> np.ndarray:
    width = max(len(row.cells) for row in rows)
    if width > len(rows) and (long := [r for r in rows if len(r.cells) != len(rows)]) != rows:
        raise ValueError(
            f"line {long[0].line} has {len(long[0].cells)} entries, but there are {len(rows)} rows."
        )
    X = np.empty((len(rows), width))
    for i, row in enumerate(rows):
        cells = enumerate(row.cells + [""] * (width - len(row.cells)), skipped)
        X[i] = [value_at(row.line, k, cell, decimal) for k, cell in cells]
    return X


def _lacks_a_row(X: np.ndarray) -> bool:
    """Is X a symmetric matrix from which one row is gone?"""
    squares = (np.delete(X, k, axis=1) for k in range(X.shape[1]) if X.shape[1] == len(X) + 1)
    return any((S[0] == S[:, 0]).all() and (S == S.T).all() for S in squares)


def _check_counting(X: np.ndarray, rows: list[Row], header: Row | None, indexed: bool) -> None:
    """Labels that count 0, 1, 2, … may be data, and with a row gone the two change places."""
    if header and header.cells == ["0", "1"] and not indexed and X.shape == (2, 2):
        edges = {frozenset(row) for row in [(0, 1), *X.tolist()] if row[0] != row[1]}
        if len(edges) == 3 and np.isin(X, range(6)).all():
            raise ValueError(
                f"line {header.line} is either a header or the first of three edges. Remove it, or "
                "put source,target above it."
            )
    if X.shape != X.T.shape or (X == X.T).all():
        return
    side = [row.cells[0] for row in rows]
    if indexed and counts(side) and header and header.cells[0]:
        rest = np.column_stack([np.array(side, float), X])
    elif not indexed and not header and counts(rows[0].cells, (0,)):
        rest = X[1:]
    else:
        return
    if _lacks_a_row(rest):
        raise ValueError("it looks like a symmetric table with a header, from which a row is lost.")


def read_table(lines: Iterable[Line], request: Request) -> np.ndarray:
    rows, delimiter = split_rows(lines, request)
    check_no_empty_row(rows)
    start, stop, width = _find_block(rows)
    size = rows.pop(start) if _is_size_line(rows[start:stop], width) else None
    if size:
        start, stop, width = _find_block(rows)
    above, rows, below = rows[:start], rows[start:stop], rows[stop:]
    for row in rows:
        if not ELLIPSES.isdisjoint(row.cells):
            raise elided(row.line)
    for row in above + below:
        if _SCALE.search(" ".join(row.cells)):
            raise ValueError(
                f"line {row.line} seems to scale the table. Multiply it in, or remove it."
            )

    header = next((row for row in reversed(above) if len(row.cells) >= width - 1), None)
    single = request.vectors and 1 in (len(rows), max(len(row.cells) for row in rows))
    bare = (single or _triangle(rows)) and is_number(rows[0].cells[0]) and not request.labels
    if not (header or bare) and len(rows) > 1 and (request.labels or is_numbered_header(rows)):
        header, *rows = rows
    indexed = not bare and (request.labels or has_index(header, rows))
    check_labels(header, rows, below, indexed)
    cells = [Row(row.line, row.cells[indexed:]) for row in rows]
    decimal = request.decimal or find_decimal(cells, delimiter)
    if side := _triangle(cells):
        labels = [row.cells[0] for row in rows if indexed]
        _check_triangle_is_whole(header, above + below, labels, len(rows))
        X = _read_triangle(cells, side, indexed, decimal)
    else:
        X = _read_rectangle(cells, indexed, decimal)
        _check_counting(X, rows, header, indexed)
    if size and int(size.cells[0]) != len(X):
        raise ValueError(
            f"line {size.line} is neither a whole row nor the number of rows, {len(X)}."
        )
    try:
        request.check_shape(X.shape)
    except ValueError as error:
        hint = f" Line {header.line} was taken for a header." if header else ""
        if X.shape[1] in (2, 3) and len(X) > X.shape[1]:
            hint += " An edge list needs a header such as source,target,weight."
        raise ValueError(f"from line {rows[0].line} on, {error}{hint}") from None
    return X
