import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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


def test_the_real_stream_is_the_released_one():
    X0 = zf.random.matrix(KEY, zf.random.banded(2, 1))
    assert X0.dtype == np.float64
    released = [
        [-0.9368174869657359, -0.7613232071853212],
        [-0.7613232071853212, 0.19054726068307706],
    ]
    assert_allclose(X0, released, rtol=1e-13)


def test_hermitian_entries():
    band = zf.random.banded(6, 1)
    Hs = np.asarray(zf.random.matrix(KEY, band, count=2000, dtype=complex))
    assert Hs.dtype == np.complex128
    assert_array_equal(Hs, Hs.conj().mT)
    assert_array_equal(Hs != 0, np.broadcast_to(band.mask, Hs.shape))
    diagonal, above = Hs.diagonal(0, 1, 2).real, Hs.diagonal(1, 1, 2)
    moments = np.cov(np.hstack([diagonal, above.real, above.imag]).T)
    assert_allclose(moments, np.diag([1.0] * 6 + [0.5] * 10), atol=0.1)
    traced = jax.jit(lambda key: zf.random.matrix(key, band, dtype=np.complex128))
    assert_allclose(traced(jax.random.fold_in(KEY, 7)), Hs[7], rtol=1e-13)
    for dtype in (np.complex64, int, "hermitian"):
        with pytest.raises(ValueError, match="float or complex"):
            zf.random.matrix(KEY, band, dtype=dtype)


def test_a_density_below_a_trees_brings_a_warning():
    with pytest.warns(UserWarning, match="2/n = 0.2, so density = 0.1 is raised") as caught:
        masks = zf.random.pattern(KEY, 10, 0.1, connected=True, count=400).mask
    assert caught[0].filename == __file__
    assert set(np.triu(masks, 1).sum(axis=(1, 2))) == {9}
    assert_array_equal(zf.random.pattern(KEY, 10, 0.2, connected=True, count=400).mask, masks)
