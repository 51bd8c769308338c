"""Graphs as matrices, and the memory and device that a call may use."""

import resource
import types

import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from zeroflow_jax import _cores, _memory
from zeroflow_jax._foreign import adjacency


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_numbers_that_are_not_named_weight_are_not_dropped_quietly(kind):
    graph = kind([("a", "b", {"stiffness": 2.5, "colour": "red", "open": True}), ("b", "c", {})])
    with pytest.warns(UserWarning, match="have 'stiffness' but.*weight='stiffness'") as caught:
        assert_array_equal(adjacency(graph, "X0"), nx.to_numpy_array(graph, weight=None))
    assert caught[0].filename == __file__
    adjacency(graph, "pattern", weighted=False)
    graph.add_edge("a", "c", weight=3)
    assert_array_equal(adjacency(graph, "X0"), nx.to_numpy_array(graph))


def test_a_complex_graph_keeps_its_imaginary_parts():
    H = np.array([[1, 2 + 1j], [2 - 1j, 3]])
    assert_array_equal(adjacency(nx.from_numpy_array(H, create_using=nx.DiGraph), "X0"), H)


def test_the_limit_on_address_space_counts(monkeypatch, tmp_path):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**20, resource.RLIM_INFINITY))
    assert _memory.host_memory(tmp_path) <= 2**20


@pytest.mark.parametrize("chosen", ["cpu", "device"])
def test_the_default_device_is_the_one_that_is_measured(monkeypatch, chosen):
    class Accelerator:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 1234}

    cpu, gpu = jax.local_devices()[0], Accelerator()
    blas = types.SimpleNamespace(num_threads=4)
    blas.set_num_threads = lambda count: setattr(blas, "num_threads", count)
    monkeypatch.setattr(_cores, "_libraries", lambda: [blas])
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else gpu])
    assert (_memory.memory_size(), _cores.run_alone(lambda: blas.num_threads)) == (1234, 4)
    with jax.default_device(cpu if chosen == "device" else chosen):
        assert _memory.memory_size() == _memory.host_memory()
        assert _cores.run_alone(lambda: blas.num_threads) == 1
