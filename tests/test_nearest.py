import networkx as nx
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import zeroflow_jax as zf


@pytest.mark.parametrize("graph", [nx.petersen_graph(), nx.path_graph(10), nx.star_graph(9)])
def test_inverse_eigenvalue_problem(graph):
    A, eigenvalues = ref.adjacency(graph), np.arange(10) - 4.5
    sol = zf.nearest(A, eigenvalues, graph)
    X, mask = np.asarray(sol.X), ref.mask_of(A)
    assert sol.ok
    assert_allclose(np.linalg.eigvalsh(X), eigenvalues, atol=1e-9, rtol=0)
    assert not X[~mask].any() and np.abs(X[A > 0]).min() > 1e-3
    assert np.abs(ref.field(X, A - X, mask)).max() < 1e-6


def test_nearest_with_a_full_pattern_has_a_closed_form():
    """Hoffman and Wielandt: give D's eigenvectors the eigenvalues in the same order."""
    D, eigenvalues = ref.symmetric(10, 0), 1e6 * np.arange(10.0)
    Q = np.linalg.eigh(D)[1]
    assert_allclose(zf.nearest(D, eigenvalues[::-1]).X, Q * eigenvalues @ Q.T, atol=10)


def test_more_orderings_get_nearer():
    """The lone vertex keeps its first eigenvalue, and the edge does best with the outer two."""
    D = [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    first, best = (zf.nearest(D, [1, 2, 3], orderings=k).X for k in (1, 8))
    assert_allclose(first, [[1.5, 0.5, 0], [0.5, 1.5, 0], [0, 0, 3]], atol=1e-7)
    assert_allclose(best, [[2, 1, 0], [1, 2, 0], [0, 0, 2]], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.eye(3), [1, 2], None), "D has shape"),
        ((np.eye(2), [1, 2], np.eye(3)), "pattern has shape"),
        ((np.eye(2), np.eye(2), None), "vector"),
        ((np.eye(2), [1, np.nan], None), "is nan"),
    ],
)
def test_nearest_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        zf.nearest(*arguments)
