"""Text tables as people save them: find the square block of numbers among titles and labels.

Anything dropped as a title, header or label leaves a block that must be square and complete,
which is what keeps a damaged table from being read as another matrix.
"""

import re

import numpy as np

from .cells import Row, find_decimal, is_number, split_rows, value_of
from .shape import check_shape, too_complex

_MISSING = re.compile(r"|[+-]?(na|n/a|nan|inf|infinity|null|none|#.*|-|\?)", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+\d.eE]*\d[ij]\)?")


def _is_text(cell: str) -> bool:
    return not (is_number(cell) or _MISSING.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def _is_data(row: Row, width: int) -> bool:
    """Titles, headers and notes are mostly words, or much shorter than the rows of data."""
    first, *rest = row.cells
    if width == 1:
        return not _is_text(first)
    if len(rest) + 1 < width - 1 and (_is_text(first) or not rest):
        return False
    return bool(rest) and 2 * sum(map(_is_text, rest)) <= len(rest) - (not is_number(first))


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + k) for k in range(len(cells))] for start in starts)


def _drop_notes(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The rows of data, and the line above them if that could be their header."""
    width = max((sum(map(is_number, row.cells)) for row in rows), default=0)
    if width == 1:
        width = len(rows[-1].cells)
    data = [k for k, row in enumerate(rows) if _is_data(row, width)]
    if not width or not data:
        if any(_COMPLEX.fullmatch(cell.split()[0]) for row in rows for cell in row.cells if cell):
            raise too_complex()
        raise ValueError("it holds no table of numbers.")
    above, rows = rows[: data[0]], rows[data[0] : data[-1] + 1]
    return next((row for row in reversed(above) if len(row.cells) >= width - 1), None), rows


def _is_numbered_header(rows: list[Row]) -> bool:
    """Is the first row made of labels, though they look like numbers?"""
    top, side = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if not side:
        return False
    if is_number(top[0]):  # no corner cell: one row too many, or labels along the side
        return len(top) == len(side) and (
            _counts(top, (0,)) or (_counts(top) and len(rows[1].cells) == len(top) + 1)
        )
    if all(map(_is_text, side)):  # a named corner would make it one more labelled row
        return not top[0] or (len(top) == len(side) + 1 and _counts(top[1:]))
    # A symmetric matrix with a spoilt corner also has a top that equals its side. Only counting
    # labels tell the two apart.
    return (not top[0] or _is_text(top[0])) and _counts(top[1:])


def _has_index(header: Row | None, rows: list[Row]) -> bool:
    side = [row.cells[0] for row in rows]
    if all(map(_is_text, side)) or (header and not header.cells[0]):
        return True
    if any(len(row.cells) != len(rows) + 1 for row in rows):
        return False
    if header is None:
        return _counts(side, (0,))
    return _counts(side) or not all(map(is_number, side)) or header.cells[1:] == side


def _check_order(header: Row, rows: list[Row]) -> None:
    top, side = header.cells[-len(rows) :], [row.cells[0] for row in rows]
    if top != side and sorted(top) == sorted(side):
        raise ValueError(
            f"the labels on line {header.line} are in another order than those of the rows. Sort "
            "rows and columns alike."
        )


def _numbers(row: Row, width: int, skipped: int, decimal: str) -> list[float]:
    values = []
    for k, cell in enumerate(row.cells + [""] * (width - len(row.cells))):
        if (value := value_of(cell, decimal)) is None:
            if _COMPLEX.fullmatch(cell):
                raise too_complex()
            where = f"line {row.line}, column {k + skipped + 1}"
            if is_number(cell):
                raise ValueError(f"{where} holds {cell!r}, but the decimal mark is {decimal!r}.")
            fault = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
            corner = ", or a label (labels=True or --labels)" if k + skipped == 0 else ""
            raise ValueError(f"{where} {fault}. Give every entry, zeros included{corner}.")
        values.append(value)
    return values


def read_table(lines: list[str], decimal: str | None, labels: bool, max_size: int) -> np.ndarray:
    rows, delimiter = split_rows(lines)
    header, rows = _drop_notes(rows)
    if header is None and len(rows) > 1 and (labels or _is_numbered_header(rows)):
        header, *rows = rows
    indexed = labels or _has_index(header, rows)
    if indexed and re.fullmatch("(grand )?totals?|sum|all", rows[-1].cells[0], re.IGNORECASE):
        raise ValueError(f"line {rows[-1].line} looks like totals. Remove them, or rename the row.")
    if indexed and header:
        _check_order(header, rows)
    rows = [Row(row.line, row.cells[indexed:]) for row in rows]
    width = max(len(row.cells) for row in rows)
    decimal = decimal or find_decimal(rows, delimiter)
    if width > len(rows) and (long := [r for r in rows if len(r.cells) != len(rows)]) != rows:
        raise ValueError(
            f"line {long[0].line} has {len(long[0].cells)} entries, but there are {len(rows)} rows."
        )
    X = np.array([_numbers(row, width, indexed, decimal) for row in rows])
    try:
        check_shape(X.shape, max_size)
    except ValueError as error:
        taken = f" Line {header.line} was taken for a header." if header else ""
        raise ValueError(f"from line {rows[0].line} on, {error}{taken}") from None
    return X
