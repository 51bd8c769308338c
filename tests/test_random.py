import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zeroflow_jax as zf

KEY = jax.random.key(0)


@pytest.mark.parametrize("connected", [False, True])
def test_random_patterns_have_their_density(connected):
    masks = np.asarray(zf.random.pattern(KEY, 10, 0.3, connected=connected, count=400).mask)
    assert_array_equal(masks, masks.mT)
    assert abs(masks[:, *np.triu_indices(10, 1)].mean() - 0.3) < 0.01
    assert all(nx.is_connected(nx.Graph(mask)) for mask in masks) == connected


def test_trees_are_uniform():
    masks = np.asarray(zf.random.tree(KEY, 4, count=3200).mask) & ~np.eye(4, dtype=bool)
    trees, counts = np.unique(masks, axis=0, return_counts=True)
    assert len(trees) == 16 and all(nx.is_tree(nx.Graph(tree)) for tree in trees)
    assert np.abs(counts - 200).max() < 55


def test_random_entries():
    band = zf.random.banded(6, 1)
    X0s = np.asarray(zf.random.matrix(KEY, band, count=500))
    assert_array_equal(X0s != 0, np.broadcast_to(zf.examples.example1() != 0, X0s.shape))
    assert_array_equal(X0s, X0s.mT)
    assert abs(X0s[X0s != 0].std() - 1) < 0.05
    assert_array_equal(zf.random.matrix(KEY, band, count=3), X0s[:3])
    with pytest.raises(ValueError, match="JAX key"):
        zf.random.matrix(0, band)
    with pytest.raises(ValueError, match="probability"):
        zf.random.pattern(KEY, 4, 1.5)
