"""Tell a table's header and index from its data, and check that they agree with it."""

import re

from .cells import Row, is_number, is_text


def counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + k) for k in range(len(cells))] for start in starts)


def is_numbered_header(rows: list[Row]) -> bool:
    """Is the first row made of labels, though they look like numbers?"""
    top, side = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if not side:
        return False
    if is_number(top[0]):  # no corner cell: one row too many, or labels along the side
        return len(top) == len(side) and (
            counts(top, (0,)) or (counts(top) and len(rows[1].cells) == len(top) + 1)
        )
    if all(map(is_text, side)):  # a named corner would make it one more labelled row
        return not top[0] or (len(top) == len(side) + 1 and counts(top[1:]))
    # A symmetric matrix with a spoilt corner also has a top that equals its side. Only counting
    # labels tell the two apart.
    return (not top[0] or is_text(top[0])) and counts(top[1:])


def has_index(header: Row | None, rows: list[Row]) -> bool:
    side = [row.cells[0] for row in rows]
    if header is None and len(rows) == 1:  # such as "Table 1", or what is left of a first row
        return False
    if all(map(is_text, side)) or (header and not header.cells[0]):
        return True
    if max(len(row.cells) for row in rows) != len(rows) + 1 or not all(side):
        return False
    if header is None:
        return counts(side, (0,)) and len(rows[0].cells) == len(rows[-1].cells)
    return counts(side) or not all(map(is_number, side)) or header.cells[1:] == side


def _empty(line: int, label: str) -> ValueError:
    return ValueError(
        f"the row or column {label!r}, named on line {line}, is empty or missing. Give every "
        "entry, zeros included, or remove the label."
    )


def check_no_empty_row(rows: list[Row]) -> None:
    """A column's label before empty cells is a row without entries, and not a note."""
    labels: set[str] = set()
    for row in rows:
        if len(row.cells) == 1 and row.blanks and row.cells[0] in labels:
            raise _empty(row.line, row.cells[0])
        if is_text(row.cells[-1]):
            labels.update(filter(is_text, row.cells[1:]))


def check_labels(header: Row | None, rows: list[Row], below: list[Row], indexed: bool) -> None:
    n, side = len(rows), [row.cells[0] for row in rows]
    if indexed and re.fullmatch("(grand )?totals?|sum|all", side[-1], re.IGNORECASE):
        raise ValueError(f"line {rows[-1].line} looks like totals. Remove them, or rename the row.")
    if header is None:
        # An empty column beside the rows, and a label for it right under them.
        last = rows[-1]
        for row in below[:1] if indexed and last.blanks else ():
            if (
                row.line == last.line + 1
                and len(row.cells) == 1
                and re.fullmatch(r"\w+", row.cells[0])
            ):
                raise _empty(row.line, row.cells[0])
        return
    top, width = header.cells, max(len(row.cells) for row in rows)
    if indexed and top[-n:] != side and sorted(top[-n:]) == sorted(side):
        raise ValueError(
            f"the labels on line {header.line} are in another order than those of the rows. Sort "
            "rows and columns alike."
        )
    # A title may be longer than the rows. A header may not, and these show that it is one.
    stands_over = len(rows[0].cells) + rows[0].blanks >= len(top) > width
    repeats_side = indexed and (side in (top[:n], top[1 : n + 1]) or not top[0])
    remnant = n == 1 and width == 1 + indexed < len(top)
    if stands_over or remnant or (repeats_side and len(top) > width - (top[:n] == side)):
        raise _empty(header.line, top[-1])
