"""Graphs and sparse matrices from other libraries, which are recognised without importing them."""

import weakref
from typing import Any

import numpy as np

from ._memory import ALGEBRA_BYTES, require_memory

# For each live mask that was made from a graph with its nodes 0, …, n − 1 out of order, the row
# of each node. It is kept beside the pytree, so that it can change no compiled program.
_ROWS: dict[int, np.ndarray] = {}


def is_graph(x: Any) -> bool:
    return hasattr(x, "adj") and hasattr(x, "nodes") and not hasattr(x, "__array__")


def adjacency(graph: Any, name: str, *, weighted: bool = True) -> np.ndarray:
    """Rows follow `graph.nodes`. An edge counts its "weight" or 1, and parallel edges add up."""
    row = {node: k for k, node in enumerate(graph.nodes)}
    require_memory(ALGEBRA_BYTES * len(row) ** 2, f"{name}, a graph of {len(row):,} nodes,")
    A, multiple = np.zeros((len(row), len(row))), weighted and graph.is_multigraph()
    for node, neighbours in graph.adj.items():
        for other, data in neighbours.items():
            edges = data.values() if multiple else [data]
            weights = [edge.get("weight", 1) for edge in edges] if weighted else [1]
            try:
                if np.iscomplexobj(weights):
                    raise TypeError
                A[row[node], row[other]] = sum(map(float, weights))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} is a graph whose edge ({node!r}, {other!r}) has the weight "
                    f"{', '.join(map(repr, weights))}. Weights must be real numbers."
                ) from None
    return A


def note_labels(mask: Any, graph: Any) -> None:
    nodes = list(graph.nodes)
    counting = list(range(len(nodes)))
    if nodes != counting and set(nodes) == set(counting):
        _ROWS[id(mask)] = np.argsort(nodes)
        weakref.finalize(mask, _ROWS.pop, id(mask), None)


def rows_of_labels(mask: Any) -> np.ndarray | None:
    return _ROWS.get(id(mask))


def _check_structure(x: Any) -> None:
    if x.format == "lil":
        lengths = [len(row) for row in x.rows]
        if len(lengths) != x.shape[0] or lengths != [len(row) for row in x.data]:
            raise ValueError("its rows and its data differ in length")
        x = x.tocsr()
    # Building a copy checks the lengths of its arrays, and the indices of a coordinate matrix.
    x = x.tocoo() if x.format == "dok" else x.copy()
    if hasattr(x, "indptr"):
        if (np.diff(x.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
        x.check_format(full_check=True)


def densified(x: Any, name: str) -> Any:
    """A sparse matrix as a dense one. SciPy would write wherever a bad index points."""
    require_memory(ALGEBRA_BYTES * np.prod(x.shape, dtype=float), f"{name}, of shape {x.shape},")
    if hasattr(x, "tocsr") and hasattr(x, "format"):
        try:
            _check_structure(x)
        except (ValueError, IndexError, OverflowError, TypeError) as error:
            raise ValueError(
                f"{name} has a damaged sparse structure ({error}). Build it again from its entries."
            ) from None
    return x.todense()
