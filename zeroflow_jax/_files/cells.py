"""Split a text table into cells, and read their numbers in the table's own convention."""

import csv
import re
from typing import NamedTuple

from .text import parse_number

_DELIMITERS = ("\t", ";", ",", "|", " ")


class Row(NamedTuple):
    line: int
    cells: list[str]


def _plain(cell: str, decimal: str) -> str | None:
    """The cell with a decimal point and no grouping marks, if it fits this convention."""
    other = "," if decimal == "." else "."
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(\{decimal}\d*)?"
    if re.fullmatch(grouped, cell):
        cell = re.sub(f"[{other} '’]", "", cell)
    return None if other in cell else cell.replace(",", ".")


def value_of(cell: str, decimal: str) -> float | None:
    plain = _plain(cell, decimal) if re.search("[,'’ ]", cell) or decimal == "," else cell
    return None if plain is None else parse_number(plain)


def is_number(cell: str) -> bool:
    return value_of(cell, ".") is not None or value_of(cell, ",") is not None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def split_rows(lines: list[str]) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter: the first that best uncovers numbers."""
    kept = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip() and not re.match(r"""\s*(%|#(?![A-Z/]{3})|"?sep=."?\s*$)""", line)
    ]
    sample = [line for _, line in kept[-12:]]

    def merit(delimiter: str) -> tuple[int, int]:
        """Rows that are all numbers after a label; failing any such, cells that are numbers."""
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in sample]
        clean = sum(len(row) > 1 and all(map(is_number, row[1:])) for row in rows)
        return clean, 0 if clean else sum(is_number(cell) for row in rows for cell in row)

    delimiter = max(_DELIMITERS, key=merit)
    rows = [Row(number, _split(line, delimiter)) for number, line in kept]
    rows = [row for row in rows if any(row.cells)]
    # Margins that a spreadsheet leaves empty in every row.
    left = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    for row in rows:
        del row.cells[:left]
        while not row.cells[-1]:
            row.cells.pop()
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
