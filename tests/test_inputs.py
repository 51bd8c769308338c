"""What callers pass where a matrix is expected: graphs, sparse matrices and things too large."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import zeroflow_jax as zf
from zeroflow_jax import _memory
from zeroflow_jax._algebra.pattern import check_node_order
from zeroflow_jax._inputs import as_stack, as_symmetric, host_scalar, host_symmetric

PATH = nx.to_numpy_array(nx.path_graph(3))


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_graph_is_its_adjacency_matrix(kind):
    graph = kind()
    for u, v, data in [("c", "a", {"weight": 2.5}), ("a", "b", {}), ("a", "b", {}), ("b", "b", {})]:
        graph.add_edges_from([(u, v, data), (v, u, data)])
    graph.add_node("alone")
    A = nx.to_numpy_array(graph)
    assert_array_equal(zf.ZeroFlow(graph).D, A)
    assert_array_equal(as_stack([A, graph], "X0s"), [A, A])
    assert_array_equal(zf.Pattern([graph, graph]).mask, [zf.Pattern(A).mask] * 2)


def test_graphs_reach_the_entry_points():
    graph, flow = nx.path_graph(3), zf.DoubleBracketFlow()
    assert_array_equal(flow(graph), flow(PATH))
    assert_array_equal(zf.Pattern.from_matrix(graph).mask, PATH + np.eye(3))
    assert_allclose(zf.algebra.range_quasi_projection(graph), PATH @ PATH)
    assert zf.Pattern(nx.Graph([(0, 1, {"weight": 0})])).mask.all()


@pytest.mark.parametrize(
    ("D", "cause"),
    [
        (nx.path_graph(3, nx.DiGraph), "not symmetric"),
        (nx.Graph([(0, 1, {"weight": "heavy"})]), r"edge \(0, 1\).*'heavy'"),
        (nx.Graph([(0, 1, {"weight": np.complex128(1j)})]), "complex"),
        (nx.path_graph(3).edges, "EdgeView"),
        (nx.path_graph(3).adj, "AdjacencyView"),
        (np.ma.masked_equal(PATH, 1), "masked"),
    ],
)
def test_what_numpy_would_misread_is_refused(D, cause):
    with pytest.raises(ValueError, match=cause):
        zf.ZeroFlow(D)


def test_a_matrix_that_fits_a_graphs_labels_instead_is_named():
    graph = nx.Graph([(2, 0), (0, 3), (3, 1)])
    by_order, by_label = nx.to_numpy_array(graph), nx.to_numpy_array(graph, sorted(graph))
    pattern = zf.Pattern(zf.Pattern(graph))
    assert_array_equal(pattern.mask, by_order + np.eye(4))
    with pytest.raises(ValueError, match=r"node order \(2, 0, 3, 1\).*sorted\(graph\)"):
        zf.solve(zf.ZeroFlow(pattern=graph), by_label, 1.0)
    with pytest.raises(ValueError, match="node order"):
        check_node_order(pattern, np.stack([np.eye(4), by_label]), "X0s")
    for X in (by_order, np.eye(4), np.ones((4, 4))):
        check_node_order(pattern, X, "X")
    check_node_order(zf.Pattern(by_order), by_label, "X")
    assert jax.tree.structure(pattern) == jax.tree.structure(zf.Pattern(by_order))


@pytest.mark.parametrize(
    ("layout", "array", "index", "value"),
    [
        ("csr", "indices", 0, 3),
        ("csc", "indices", 1, -1),
        ("bsr", "indices", 0, 9),
        ("csr", "indptr", 1, 99),
        ("csr", "indptr", 3, 0),
        ("coo", "col", 0, 3),
        ("lil", "rows", 0, [7]),
        ("lil", "rows", 0, [0, 1, 2]),
    ],
)
def test_a_damaged_sparse_matrix_is_refused(layout, array, index, value):
    X = scipy.sparse.coo_array(PATH).asformat(layout)
    assert_array_equal(as_symmetric(X, "X"), PATH)
    getattr(X, array)[index] = value
    with pytest.raises(ValueError, match=r"X0s\[1\] has a damaged sparse structure"):
        as_stack([PATH, X], "X0s")


def test_host_forms_keep_a_copy_in_numpy():
    X = host_symmetric(PATH, "X")
    assert type(X) is np.ndarray and not np.shares_memory(X, PATH)
    for t in (2, 2.0, np.float32(2)):
        assert_array_equal(host_scalar(t, "t"), np.array(2.0), strict=True)


def test_asymmetry_is_found_anywhere_in_a_large_matrix():
    for i, j in [(0, 299), (299, 130), (257, 256), (127, 128)]:
        X = np.eye(300)
        X[i, j] = 1
        with pytest.raises(ValueError, match=rf"X\[{min(i, j)}, {max(i, j)}\]"):
            as_symmetric(X, "X")


def test_a_start_too_large_to_run_is_refused_before_it_is_looked_at(monkeypatch):
    monkeypatch.setattr(_memory, "memory_size", lambda: 2**33)
    with pytest.raises(ValueError, match="44.7 GiB of memory, and there are 8.0"):
        zf.solve(zf.ZeroFlow(), np.broadcast_to(np.nan, (9999, 9999)))


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/docker/abc\n0::/", "memory/memory.limit_in_bytes"),
        ("4:cpu,memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_memory_is_that_of_the_control_group(tmp_path, groups, file):
    files = {"proc/self/cgroup": groups, "sys/fs/cgroup/memory.max": "max"}
    for name, text in (files | {f"sys/fs/cgroup/{file}": "123456\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _memory.host_memory(tmp_path) == 123456
