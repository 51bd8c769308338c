"""Graphs and sparse matrices from other libraries, which are recognised without importing them."""

import inspect
import numbers
import os
import warnings
import weakref
from typing import Any

import numpy as np

from ._memory import ALGEBRA_BYTES, require_memory

# For each live mask that was made from a graph with its nodes 0, …, n − 1 out of order, the row
# of each node. It is kept beside the pytree, so that it can change no compiled program.
_ROWS: dict[int, np.ndarray] = {}


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_graph(x: object) -> bool:
    return hasattr(x, "adj") and hasattr(x, "nodes") and not hasattr(x, "__array__")


def _warn_of_unused_weights(graph: Any, name: str) -> None:
    attributes = [item for *_, data in graph.edges(data=True) for item in data.items()]
    numeric = [k for k, x in attributes if isinstance(x, numbers.Number) and type(x) is not bool]
    if numeric and all(key != "weight" for key, _ in attributes):
        warn(
            f"{name} is a graph whose edges have {', '.join(map(repr, dict.fromkeys(numeric)))} "
            "but no 'weight', so each edge counts 1. Pass networkx.to_numpy_array(graph, "
            f"weight={numeric[0]!r}) to use those numbers, or weight=None to leave them out."
        )


def adjacency(graph: Any, name: str, *, weighted: bool = True) -> np.ndarray:
    """Rows follow `graph.nodes`. An edge counts its "weight" or 1, and parallel edges add up."""
    row = {node: k for k, node in enumerate(graph.nodes)}
    require_memory(ALGEBRA_BYTES * len(row) ** 2, f"{name}, a graph of {len(row):,} nodes,")
    if weighted:
        _warn_of_unused_weights(graph, name)
    A, multiple = np.zeros((len(row), len(row))), weighted and graph.is_multigraph()
    for node, neighbours in graph.adj.items():
        for other, data in neighbours.items():
            edges = data.values() if multiple else [data]
            weights = [edge.get("weight", 1) for edge in edges] if weighted else [1]
            try:
                total = sum(map(complex, weights))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} is a graph whose edge ({node!r}, {other!r}) has the weight "
                    f"{', '.join(map(repr, weights))}. Weights must be numbers."
                ) from None
            if total.imag:
                A = A.astype(np.complex128, copy=False)
            A[row[node], row[other]] = total if total.imag else total.real
    return A


def note_labels(mask: object, graph: Any) -> None:
    nodes = list(graph.nodes)
    counting = list(range(len(nodes)))
    if nodes != counting and set(nodes) == set(counting):
        _ROWS[id(mask)] = np.argsort(nodes)
        weakref.finalize(mask, _ROWS.pop, id(mask), None)


def rows_of_labels(mask: object) -> np.ndarray | None:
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
