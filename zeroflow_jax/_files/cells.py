"""Split a text table into cells, and read their numbers in the table's own convention."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

from .request import Request, too_complex
from .text import COMPLEX, Line, is_comment, parse_number

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MISSING = re.compile(r"|[+-]?(na|n/a|nan|inf|infinity|null|none|#.*|-|\?)", re.IGNORECASE)
_GROUPING = re.compile("[,'’ ]")
_NOTES = 1000  # lines of titles and notes, beside the rows


class Row(NamedTuple):
    line: int
    cells: list[str]
    blanks: int = 0  # the empty cells that followed these


def _plain(cell: str, decimal: str) -> str | None:
    """The cell with a decimal point and no grouping marks, if it fits this convention."""
    other = "," if decimal == "." else "."
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(\{decimal}\d*)?"
    if re.fullmatch(grouped, cell):
        cell = re.sub(f"[{other} '’]", "", cell)
    return None if other in cell else cell.replace(",", ".")


def value_of(cell: str, decimal: str) -> float | None:
    plain = _plain(cell, decimal) if decimal == "," or _GROUPING.search(cell) else cell
    return None if plain is None else parse_number(plain)


def is_number(cell: str) -> bool:
    return value_of(cell, ".") is not None or value_of(cell, ",") is not None


def is_text(cell: str) -> bool:
    """Is it surely no entry, not even a missing or a complex one?"""
    return not (is_number(cell) or _MISSING.fullmatch(cell) or COMPLEX.fullmatch(cell))


def value_at(line: int, column: int, cell: str, decimal: str) -> float:
    if (value := value_of(cell, decimal)) is not None:
        return value
    if COMPLEX.fullmatch(cell):
        raise too_complex()
    where = f"line {line}, column {column + 1}"
    if is_number(cell):
        raise ValueError(f"{where} holds {cell!r}, but the decimal mark is {decimal!r}.")
    fault = f"holds {cell[:40]!r}, which is not a finite number" if cell else "is empty"
    corner = ", or a label (labels=True or --labels)" if column == 0 else ""
    raise ValueError(f"{where} {fault}. Give every entry, zeros included{corner}.")


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' in line and delimiter in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
    return [cell.strip().strip("'") for cell in cells]


def within_limits(lines: Iterable[Line], request: Request) -> Iterable[Line]:
    """The lines, unless one has more cells than the largest table."""
    for number, text in lines:
        if len(text) > 2 * request.max_size:
            counts = [count for mark in _DELIMITERS[:-1] if (count := text.count(mark))]
            cells = min([*counts, len(text.split())] if len(text.split()) > 1 else counts or [0])
            if cells > request.max_size + _NOTES:
                raise request.too_large(f"line {number} has {cells:,} cells or more")
        yield number, text


def _kept(lines: Iterable[Line], request: Request) -> list[Line]:
    kept = []
    for number, text in lines:
        if not (is_comment(text) or re.fullmatch(r"""[\s,;|"]*|\s*"?sep=."?\s*""", text)):
            kept.append((number, text))
        if len(kept) > request.max_size + _NOTES:
            raise request.too_large(f"it has more than {len(kept) - 1:,} lines")
    return kept


def split_rows(lines: Iterable[Line], request: Request) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter: the first that best uncovers numbers."""
    kept = _kept(lines, request)
    sample = [text for _, text in kept[-12:]]

    def merit(delimiter: str) -> tuple[int, int]:
        """Rows that are all numbers after a label; failing any such, cells that are numbers."""
        rows = [[cell for cell in split(line, delimiter) if cell][:200] for line in sample]
        clean = sum(len(row) > 1 and all(map(is_number, row[1:])) for row in rows)
        return clean, 0 if clean else sum(is_number(cell) for row in rows for cell in row)

    delimiter = max(_DELIMITERS, key=merit)
    widest = 1 + max((text.count(delimiter) for _, text in kept), default=0)
    if len(kept) > widest + _NOTES and not request.vectors:
        raise ValueError(
            f"it has {len(kept):,} lines of at most {widest:,} cells, which is not a square "
            "matrix. An edge list needs a header such as source,target,weight."
        )
    cut = [(number, cells) for number, text in kept if any(cells := split(text, delimiter))]
    # Margins that a spreadsheet leaves empty in every row.
    left = min((next(k for k, cell in enumerate(cells) if cell) for _, cells in cut), default=0)
    rows = []
    for number, cells in cut:
        blanks = next(k for k, cell in enumerate(reversed(cells)) if cell)
        rows.append(Row(number, cells[left : len(cells) - blanks], blanks))
    return rows, delimiter


def find_decimal(rows: list[Row], delimiter: str) -> str:
    """The decimal mark, from cells that can be read one way only."""
    marked = [(row.line, cell) for row in rows for cell in row.cells if "," in cell or "." in cell]
    for _, cell in marked:
        point, comma = (value_of(cell, mark) is not None for mark in ".,")
        if point != comma:
            return "." if point else ","
    # What is left is like 1.234 or 1,234: a fraction in one convention, thousands in the other.
    usual = "," if delimiter == ";" else "."
    for line, cell in marked:
        if usual not in cell and is_number(cell):
            raise ValueError(
                f"{cell!r} on line {line} may be a fraction or a number of thousands. Name the "
                "decimal mark with decimal= or --decimal."
            )
    return usual
