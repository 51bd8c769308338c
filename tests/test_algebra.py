"""Section 2 and the appendices."""

import jax
import networkx as nx
import numpy as np
import pytest
import reference as ref
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import zeroflow_jax as zf
from zeroflow_jax import algebra

N = 7


@pytest.fixture(params=range(12))
def maps(request):
    """Two maps whose ranges meet in anything from nothing to everything."""
    rng = np.random.default_rng(request.param)
    return [rng.normal(size=(N, rank)) for rank in rng.integers(2, N + 1, 2)]


@pytest.fixture
def pair(maps):
    return [L @ L.T for L in maps]


def onto_intersection(L, M):
    kernels = np.hstack([scipy.linalg.null_space(each.T, 1e-10) for each in (L, M)])
    basis = scipy.linalg.null_space(kernels.T, 1e-10) if kernels.size else np.eye(N)
    return basis @ basis.T


def test_both_formulas(pair):
    A, B = pair
    inverse = np.linalg.pinv(A + B, 1e-12)
    assert_allclose(zf.parallel_sum(A, B), A @ inverse @ B, atol=1e-9)
    assert_allclose(zf.quasi_projection(A, B), 2 * B @ inverse @ A, atol=1e-9)


def test_every_solution_of_the_equations_gives_the_same_u(pair):
    A, B = pair
    c = np.arange(1.0, N + 1)
    multiplier = np.linalg.lstsq(A + B, (B - A) @ c, 1e-12)[0]
    assert_allclose((A + B) @ multiplier, (B - A) @ c, atol=1e-9)
    multiplier += scipy.linalg.null_space(A + B, 1e-12).sum(axis=1)
    assert_allclose(zf.quasi_projection(A, B) @ c, A @ (multiplier + c), atol=1e-8)


def test_range_kernel_and_sign(pair):
    A, B = pair
    H, P = np.asarray(zf.quasi_projection(A, B)), onto_intersection(A, B)
    assert_array_equal(H, H.T)
    assert np.linalg.eigvalsh(H)[0] > -1e-12
    assert_allclose(P @ H, H, atol=1e-9)
    assert np.linalg.matrix_rank(H, 1e-9) == round(np.trace(P))
    for each in pair:
        assert_allclose(H @ scipy.linalg.null_space(each, 1e-10), 0, atol=1e-9)


def test_congruence(pair):
    A, B = pair
    M = ref.symmetric(N, 0) / 4 + np.triu(np.ones((N, N))) + np.eye(N)
    moved = zf.quasi_projection(M @ A @ M.T, M @ B @ M.T)
    assert_allclose(moved, M @ zf.quasi_projection(A, B) @ M.T, atol=1e-8)


def test_a_small_term_is_not_lost_beside_a_large_one():
    Q = np.linalg.qr(ref.symmetric(3, 0))[0]
    A, B = (Q @ np.diag(d) @ Q.T for d in ([1e9, 1e9, 0], [1e-9, 0, 1e-9]))
    assert_allclose(Q.T @ zf.parallel_sum(A, B) @ Q * 1e9, np.diag([1, 0, 0]), atol=1e-12)
    assert_array_equal(zf.parallel_sum(0 * A, 0 * B), 0)


def test_parallel_sum_derivative_at_repeated_eigenvalues():
    A, B, E = np.eye(3), np.diag([2.0, 2.0, 0.0]), ref.symmetric(3, 1)
    slope = jax.jit(jax.grad(lambda s: zf.parallel_sum(A + s * E, B).sum()))(0.0)
    assert_allclose(slope, ref.central(lambda s: zf.parallel_sum(A + s * E, B).sum()), rtol=1e-7)


def test_parallel_sum_refuses_what_has_none():
    with pytest.raises(ValueError, match="semi-definite"):
        zf.parallel_sum(-np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match="must match"):
        zf.parallel_sum(np.eye(3), np.eye(2))
    assert np.isnan(jax.jit(zf.parallel_sum)(-np.eye(2), np.eye(2))).all()


def test_projections_for_one_map(maps):
    L = maps[0]
    P = algebra.range_projection(L)
    assert_allclose(P, L @ np.linalg.inv(L.T @ L) @ L.T, atol=1e-9)
    assert_allclose(algebra.range_projection(np.hstack([L, L])), P, atol=1e-9)
    assert_allclose(algebra.range_quasi_projection(L), L @ L.T, atol=1e-12)


def test_projections_for_two_maps(maps):
    P, H = algebra.range_projection(*maps), algebra.range_quasi_projection(*maps)
    assert_allclose(P, onto_intersection(*maps), atol=1e-9)
    assert_allclose(P @ H, H, atol=1e-9)
    assert np.linalg.matrix_rank(H, 1e-9) == round(np.trace(P))


def test_brackets_are_adjoint():
    X, Y, K = ref.symmetric(5, 0), ref.symmetric(5, 1), np.triu(ref.symmetric(5, 2), 1)
    K -= K.T
    assert_allclose(np.vdot(algebra.bracket(K, X), Y), np.vdot(K, algebra.bracket(Y, X)))
    assert_allclose(algebra.double_bracket(Y, X), Y @ X @ X - 2 * X @ Y @ X + X @ X @ Y)


def test_toda_closed_form():
    X0 = zf.examples.example2()
    Q, R = np.linalg.qr(scipy.linalg.expm(0.7 * X0))
    Q *= np.sign(np.diag(R))
    assert_allclose(algebra.toda_solution(X0, 0.7), Q.T @ X0 @ Q, atol=1e-12)
    for t in (0.0, 0.7, 30.0):  # at t = 30, exp(t X0) is singular to rounding
        sol = zf.solve(zf.TodaFlow(), X0, t, rtol=1e-12)
        assert_allclose(sol.X, algebra.toda_solution(X0, t), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_toda_keeps_staircases_and_fills_the_rest(seed):
    X0 = ref.sparse(10, seed, 1.5) + np.eye(10, k=1) + np.eye(10, k=-1)
    X0[0, 9] = X0[9, 0] = 0  # or the closure would be everything
    closure = np.asarray(algebra.staircase_closure(X0).mask)
    for i, j in zip(*np.triu_indices(10, 1), strict=True):
        assert closure[i, j] == X0[: i + 1, j:].any()
    assert algebra.is_staircase(closure)
    assert not algebra.is_staircase(X0)
    X = np.abs(zf.solve(zf.TodaFlow(), X0, 0.5).X)
    assert X[~closure].max() < 1e-12
    assert X[closure & (X0 == 0)].max() > 1e-3


def test_upper_action_is_a_group_action():
    X = ref.symmetric(5, 0)
    U, V = (np.triu(ref.symmetric(5, seed)) + 3 * np.eye(5) for seed in (1, 2))
    assert_allclose(np.tril(algebra.upper_action(U, X)), np.tril(U @ X @ np.linalg.inv(U)))
    twice = algebra.upper_action(U, algebra.upper_action(V, X))
    assert_allclose(twice, algebra.upper_action(U @ V, X))
    with pytest.raises(ValueError, match="upper triangular"):
        algebra.upper_action(U.T, X)


def test_jacobi_matrices_are_one_orbit():
    T, goal = ref.adjacency(nx.path_graph(6)), zf.examples.example1()
    goal -= np.trace(goal) / 6 * np.eye(6)
    shear = np.eye(6) + np.diag(np.cumsum(np.diag(goal))[:-1], 1)
    stretch = np.diag(np.cumprod([1, *np.diag(goal, 1)]))
    assert_allclose(algebra.upper_action(stretch @ shear, T), goal, atol=1e-12)


def test_pattern_sources_agree():
    graph = nx.Graph([("b", "a"), ("a", "c")])
    mask = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], dtype=bool)
    A = ref.adjacency(graph)
    for source in (graph, A, A.tolist(), scipy.sparse.csr_array(A), mask, zf.Pattern(mask)):
        assert_array_equal(zf.Pattern(source).mask, mask)
    assert_array_equal(jax.jit(zf.Pattern.from_matrix)(A).mask, mask)
    assert_array_equal(zf.Pattern(mask)(np.full((3, 3), 2.0)), 2 * mask)
    with pytest.raises(ValueError, match=r"not symmetric.*\[0, 1\]"):
        zf.Pattern(nx.DiGraph([(0, 1)]))
    with pytest.raises(ValueError, match="capacity"):
        zf.Pattern(mask, capacity=4)
