"""Edge lists. Only its header tells one from a table of two or three columns."""

import bisect
import collections
import re
import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._foreign import warn
from .cells import find_decimal, is_number, is_text, split, value_at
from .listings import zeros
from .request import Request
from .text import Line, is_comment, parse_number

_ENDS = "source target, src dst, src dest, from to, origin destination, row col, row column"
# These could label the columns of a table just as well.
_LOOSE_ENDS = "u v, i j, head tail, start end, node1 node2, nodea nodeb, id1 id2"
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
    if not isinstance(value, float) or not (0 <= value < 2**63 and value.is_integer()):
        return None
    return int(cell) if cell.isdigit() else int(value)


def _find_ends(names: list[str]) -> tuple[list[int], bool]:
    """The nodes' columns, if there are such, and whether their names leave no doubt."""
    bare = [re.sub("(node)?(id)?$", "", name) for name in names]  # as in FromNodeId
    for pair in map(str.split, _ENDS.split(",")):
        if set(pair) <= set(bare):
            return [bare.index(name) for name in pair], True
    used = [name for name in names if name not in _UNUSED]
    if len(used) <= 3 and not {"k", "node0", "node3"} & set(used):
        for pair in map(str.split, _LOOSE_ENDS.split(",")):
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
    is_table = [row[0] for row in rows] == labels[1:][: len(rows)]
    if not ends or len(rows[0]) != len(names) or is_table:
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
    data = [(line, text) for line, text in first if re.search(r"\w", text) and not is_comment(text)]
    for line, text in first:
        below = [text for number, text in data if number > line]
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


def _node_rows(nodes: dict[str, int], request: Request) -> dict[str, int]:
    """The matrix row of each node, from the line on which each was first seen."""
    numbers = {node: k for node in nodes if (k := _whole(node)) is not None}
    named = [node for node in nodes if node not in numbers]
    spellings = collections.defaultdict(list)
    for node in named:
        spellings[node.casefold()].append(node)
        # A word or two among numbers are a note or a slip, and not the names of nodes.
        if (numbers and len(named) <= 2) or is_number(node):
            raise ValueError(
                f"line {nodes[node]} has the node {node!r}. Give all nodes names, or all numbers "
                "from 0, 1, 2, …."
            )
    if alike := [" and ".join(map(repr, names)) for names in spellings.values() if names[1:]]:
        warn(
            f"The nodes {'; '.join(alike[:10])} differ only in letter case, and are kept apart. If "
            "they are one node, spell them alike in the edge list."
        )
    if named:
        return {node: k for k, node in enumerate(nodes)}
    order = sorted(set(numbers.values()))
    if order[0] <= 1:
        request.check_shape((order[-1] - order[0] + 1,) * 2)
        order = range(order[0], order[-1] + 1)
    return {node: bisect.bisect_left(order, number) for node, number in numbers.items()}


def _undirected(edges: Iterable[tuple[int, int, int, complex]], X: np.ndarray) -> np.ndarray:
    """Fill X from each edge's line, row, column and weight. Its way back has the conjugate."""
    lines: dict[tuple[int, int], int] = {}
    for line, i, j, weight in edges:
        if (i, j) in lines:
            raise ValueError(
                f"lines {lines[i, j]} and {line} give the same edge. Keep one, or add them up."
            )
        if (j, i) in lines and X[i, j] != weight:
            fault = "complex symmetric, not Hermitian" if X[j, i] == weight else "not symmetric"
            raise ValueError(
                f"lines {lines[j, i]} and {line} give one edge weights that do not agree, so its "
                f"matrix is {fault}."
            )
        lines[i, j], X[j, i], X[i, j] = line, weight.conjugate(), weight
    return X


def read_edges(header: Header, lines: Iterable[Line], request: Request) -> np.ndarray:
    column = _weight_column(header)
    nodes: dict[str, int] = {}
    edges = []
    for line, text in lines:
        cells = [] if line <= header.line or is_comment(text) else split(text, header.delimiter)
        if not any(cells):
            continue
        ends = [cell for k in header.ends for cell in cells[k : k + 1]]
        if len(cells) < len(header.names) or any(cells[len(header.names) :]) or not all(ends):
            raise ValueError(
                f"line {line} does not have the columns of the header on line {header.line}."
            )
        nodes |= {node: line for node in ends if node not in nodes}
        if len(nodes) > request.max_size:
            raise request.too_large(f"it has {len(nodes):,} nodes by line {line:,}")
        edges.append((line, *map(sys.intern, ends), "1" if column is None else cells[column]))
        if len(edges) > len(nodes) ** 2:  # an edge is repeated, and will be named below
            break
    decimal = request.decimal or find_decimal(((e[0], e[3]) for e in edges), header.delimiter)
    weights = np.array([value_at(line, column or 0, cell, decimal) for line, *_, cell in edges])
    row = _node_rows(nodes, request)
    X = zeros((max(row.values()) + 1,) * 2, weights.dtype)
    places = ((e[0], row[e[1]], row[e[2]], w) for e, w in zip(edges, weights, strict=True))
    return _undirected(places, X)
