"""Edge lists. Only its header tells one from a table of two or three columns."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .cells import Row, find_decimal, is_number, is_text, split, value_at
from .entries import Entries
from .request import Request
from .text import Line, is_comment, parse_number

_ENDS = (
    "source target",
    "src dst",
    "src dest",
    "from to",
    "origin destination",
    "row col",
    "row column",
)
# These could label the columns of a table just as well.
_LOOSE_ENDS = ("u v", "i j", "head tail", "start end", "node1 node2", "nodea nodeb", "id1 id2")
_UNUSED = ("", "id", "index", "edge", "key", "label", "name", "type", "unnamed0")


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    ends: list[int]  # the columns of an edge's two nodes
    certain: bool


def _delimiter(text: str) -> str:
    return next((mark for mark in "\t;,|" if mark in text.strip()), " ")


def _whole(cell: str) -> int | None:
    """A node's number, also as an array of floats is saved: 3.0, or 3.000e+00."""
    value = parse_number(cell)
    if value is None or not (0 <= value < 2**63 and value.is_integer()):
        return None
    return int(cell) if cell.isdigit() else int(value)


def _find_ends(names: list[str]) -> tuple[list[int], bool]:
    """The nodes' columns, if there are such, and whether their names leave no doubt."""
    bare = [re.sub("(node)?(id)?$", "", name) for name in names]  # as in FromNodeId
    for pair in map(str.split, _ENDS):
        if set(pair) <= set(bare):
            return [bare.index(name) for name in pair], True
    used = [name for name in names if name not in _UNUSED]
    if len(used) <= 3 and not {"k", "node0", "node3"} & set(used):
        for pair in map(str.split, _LOOSE_ENDS):
            if set(pair) <= set(used):
                return [names.index(name) for name in pair], False
    weighted = len(used) == 3 and used[2] in ("weight", "value")
    return [names.index(name) for name in used[:2] if weighted], False


def _header_at(line: int, text: str, below: list[str]) -> Header | None:
    delimiter = _delimiter(below[0] if is_comment(text) else text)
    text = text.lstrip("#% ") if is_comment(text) else text
    labels, rows = split(text, _delimiter(text)), [split(text, delimiter) for text in below]
    names = [re.sub(r"[\W_]", "", label.lower()) for label in labels]
    ends, plain = _find_ends(names)
    if (
        not ends
        or len(rows[0]) != len(names)
        or [row[0] for row in rows] == labels[1:][: len(rows)]
    ):
        return None
    if " " in (delimiter, _delimiter(text)) and abs(ends[0] - ends[1]) > 1:  # a sentence
        return None
    nodes = [cell for row in rows for k, cell in enumerate(row) if k in ends]
    like_nodes = None not in map(_whole, nodes) or all(map(is_text, nodes))
    block = [row[names[0] in _UNUSED :] for row in rows]
    square = is_number(nodes[0]) and all(len(row) == len(block) for row in block)
    symmetric = square and block == [list(column) for column in zip(*block, strict=True)]
    if like_nodes or (plain and not symmetric):
        return Header(line, delimiter, names, ends, plain or not symmetric)
    return None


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
    others = {k: name for k, name in enumerate(header.names) if k not in header.ends}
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
    numbers = [_whole(node) for node in nodes]
    named = [node for node, number in zip(nodes, numbers, strict=True) if number is None]
    # A word or two among numbers are a note or a slip, and not the names of nodes.
    slip = len(named) <= min(2, len(nodes) - 1)
    for node in named:
        if slip or is_number(node):
            raise ValueError(
                f"line {lines[nodes[node]]} has the node {node!r}. Give all nodes names, or all "
                "numbers from 0, 1, 2, …."
            )
    if named:
        return np.arange(len(nodes))
    numbers = np.array(numbers)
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
        ends = [cell for k in header.ends for cell in cells[k : k + 1]]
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
