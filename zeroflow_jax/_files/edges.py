"""Edge lists. Only its header tells one from a table of two or three columns."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .cells import Row, find_decimal, is_number, is_text, split, value_at
from .entries import Entries
from .request import Request
from .text import Line, is_comment

_ENDS = re.compile(
    r"(source|src|from|origin)(node)?(id)? (target|dst|dest|destination|to)(node)?(id)?"
    r"|row col(umn)?"
)
# These could label the columns of a table just as well.
_LOOSE_ENDS = re.compile(
    r"(u v|i j|head tail|start end|(node|vertex|id)[1a] (node|vertex|id)[2b])( (?!k$|\w+3$)\w+)?"
    r"|\w+ \w+ (weight|value)"
)
_UNUSED = ("", "id", "index", "edge", "key", "label", "name", "type", "unnamed0")


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    source: int  # the target's column is the next
    certain: bool


def _delimiter(text: str) -> str:
    return next((mark for mark in "\t;,|" if mark in text.strip()), " ")


def _is_whole(cell: str) -> bool:
    """Also as a float array is saved: 3.0, or 3.000e+00."""
    return (
        bool(re.fullmatch(r"[0-9]{1,18}(\.0*)?|[0-9]\.[0-9]+e\+0[0-9]", cell))
        and float(cell).is_integer()
    )


def _header_at(line: int, text: str, below: list[str]) -> Header | None:
    text = text.lstrip("#% ") if is_comment(text) else text
    labels, delimiter = split(text, _delimiter(text)), _delimiter(below[0])
    names = [re.sub(r"[\W_]", "", label.lower()) for label in labels]
    rows = [split(text, delimiter) for text in below]
    if len(rows[0]) != len(names) or [row[0] for row in rows] == labels[1 : len(rows) + 1]:
        return None
    source = int(names[0] in _UNUSED)
    if _ENDS.fullmatch(" ".join(names[source : source + 2])):
        return Header(line, delimiter, names, source, True)
    if not _LOOSE_ENDS.fullmatch(" ".join(names[source:])):
        return None
    block = [row[source:] for row in rows]
    ends = [cell for row in block for cell in row[:2]]
    if not (all(map(_is_whole, ends)) or all(map(is_text, ends))):
        return None
    square = is_number(ends[0]) and all(len(row) == len(block) for row in block)
    symmetric = square and block == [list(column) for column in zip(*block, strict=True)]
    return Header(line, delimiter, names, source, not symmetric)


def find_header(first: list[Line]) -> Header | None:
    """The header of an edge list among a file's first lines. It may be a comment."""
    for k, (line, text) in enumerate(first):
        below = [
            text for _, text in first[k + 1 :] if re.search(r"\w", text) and not is_comment(text)
        ]
        if not is_comment(text) and not any(map(is_text, split(text, _delimiter(text)))):
            if re.search(r"\d", text):
                return None
        elif below and (header := _header_at(line, text, below)):
            return header
    return None


def _weight_column(header: Header) -> int | None:
    others = {k: name for k, name in enumerate(header.names) if k > header.source + 1}
    found = [k for k, name in others.items() if name == "weight"]
    found = found or [k for k, name in others.items() if name not in _UNUSED]
    if len(found) > 1:
        listed = ", ".join(others[k] for k in found)
        raise ValueError(
            f"any of {listed} on line {header.line} may be the edges' weights. Name one 'weight'."
        )
    return found[0] if found else None


def _node_rows(nodes: dict[str, int], lines: list[int], request: Request) -> np.ndarray:
    """The matrix row of each node. `lines` says where each was first seen."""
    whole = [_is_whole(node) for node in nodes]
    if not any(whole) or (not all(whole) and sum(map(is_text, nodes)) > 2):
        for node, line in zip(nodes, lines, strict=True):
            if is_number(node) and not _is_whole(node):
                raise ValueError(f"line {line} has the node {node!r}: not a name, nor 0, 1, 2, ….")
        return np.arange(len(nodes))
    if not all(whole):
        k = whole.index(False)
        raise ValueError(
            f"line {lines[k]} has the node {list(nodes)[k]!r}, but others are 0, 1, 2, …."
        )
    numbers = np.array([int(node) if node.isdigit() else int(float(node)) for node in nodes])
    if numbers.min() > 1:
        return np.unique(numbers, return_inverse=True)[1]
    request.check_shape((int(np.ptp(numbers)) + 1,) * 2)
    return numbers - numbers.min()


def _undirected(edges: Entries, n: int) -> np.ndarray:
    keys = edges.rows * n + edges.columns
    order = np.argsort(keys, kind="stable")
    for k in np.flatnonzero(np.diff(keys[order]) == 0):
        first, second = edges.lines[order[k : k + 2]]
        raise ValueError(
            f"lines {first} and {second} give the same edge. Keep one, or add them up."
        )
    below, above = edges.mirrors()
    for k in np.flatnonzero(edges.values[below] != edges.values[above]):
        first, second = sorted(edges.lines[[below[k], above[k]]])
        raise ValueError(
            f"lines {first} and {second} give one edge two weights, so its matrix is not symmetric."
        )
    X = edges.dense((n, n))
    X[edges.columns, edges.rows] = edges.values
    return X


def read_edges(header: Header, lines: Iterable[Line], request: Request) -> np.ndarray:
    column = _weight_column(header)
    nodes: dict[str, int] = {}
    first_seen, places, weights = [], [], []
    for line, text in lines:
        if (
            line <= header.line
            or is_comment(text)
            or not any(cells := split(text, header.delimiter))
        ):
            continue
        ends = cells[header.source : header.source + 2]
        if len(cells) < len(header.names) or any(cells[len(header.names) :]) or not all(ends):
            raise ValueError(
                f"line {line} does not have the columns of the header on line {header.line}."
            )
        for node in ends:
            if node not in nodes:
                nodes[node] = len(nodes)
                first_seen.append(line)
        if len(nodes) > request.max_size:
            raise request.too_large(f"it has {len(nodes):,} nodes by line {line:,}")
        places.append((line, nodes[ends[0]], nodes[ends[1]]))
        if column is not None:
            weights.append(Row(line, [cells[column]]))
        if len(places) > len(nodes) ** 2:  # an edge is repeated, and will be named below
            break
    values = np.ones(len(places))
    if column is not None:
        decimal = request.decimal or find_decimal(weights, header.delimiter)
        values[:] = [value_at(row.line, column, row.cells[0], decimal) for row in weights]
    rows, (numbers, i, j) = _node_rows(nodes, first_seen, request), np.array(places).T
    return _undirected(Entries(numbers, rows[i], rows[j], values), rows.max() + 1)
