"""`zf.analysis`, `zf.algebra` and the parallel sum on complex input, against plain NumPy."""

import flint
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from numpy.testing import assert_allclose

import zeroflow_jax as zf
from zeroflow_jax import algebra, analysis
from zeroflow_jax._analysis.traps import crowding

PETERSEN = ref.adjacency(nx.petersen_graph())


def basis(mask):
    """Hermitian matrices with whole entries that span those in a mask."""
    one = np.eye(len(mask))
    halves = [c * np.outer(one[i], one[j]) for i, j in np.argwhere(np.triu(mask)) for c in (1, 1j)]
    return np.array([E + E.conj().T for E in halves if (E + E.conj().T).any()])


def reals(matrices):
    return np.array([np.concatenate([M.real.ravel(), M.imag.ravel()]) for M in matrices])


def turned(X, angles):
    return np.exp(1j * np.subtract.outer(angles, angles)) * X


def flint_ranks(X, mask):
    def rank(where, kept):
        rows = reals(kept * ref.bracket(1j * Y, X) for Y in basis(where))
        return flint.fmpz_mat(rows.astype(int).tolist()).rank()

    full = np.ones_like(mask)
    return rank(full, full) - rank(np.eye(len(X)), full), rank(full, ~mask)


def test_ranks_leave_out_the_phases():
    rng = np.random.default_rng(0)
    for n in rng.integers(2, 6, 30):
        X = rng.integers(-1, 2, (n, n)) + 1j * rng.integers(-1, 2, (n, n))
        X = np.triu(X * (rng.random((n, n)) < rng.random()))
        X, extra = X + X.conj().T, rng.random((n, n)) < 0.1
        mask = ref.mask_of(X) | extra | extra.T
        exact = analysis.rigidity(X, mask)
        rounded = analysis.rigidity(turned(np.pi * X, rng.random(n)), mask)
        assert exact[1:3] == rounded[1:3] == flint_ranks(X, mask)
        assert exact.exact and rounded.exact == (not X.any())


def test_a_matrix_with_only_phases_to_change_is_rigid():
    X, mask = turned(PETERSEN, np.arange(10.0)), ref.mask_of(PETERSEN)
    surface, phases = (
        scipy.linalg.orth(reals(ref.bracket(1j * Y, X) for Y in basis(where)).T)
        for where in (np.ones((10, 10)), np.eye(10))
    )
    others = surface @ scipy.linalg.null_space(phases.T @ surface)
    least = scipy.linalg.svdvals(others[np.tile(~mask.ravel(), 2)])[-1]
    assert analysis.rigidity(X) == (True, 49, 49, pytest.approx(least), False)
    assert analysis.rigidity(PETERSEN + 0j) == (True, 49, 49, pytest.approx(least), True)
    assert crowding(X, mask) == ([4, 5, 1], 16 + 25 + 1, 40 - 9)


def test_the_strong_spectral_property():
    X = ref.hermitian(5, 0, 2.5)
    rows = reals(ref.bracket(Y, X) / np.linalg.norm(Y) for Y in basis(~ref.mask_of(X)))
    margin = scipy.linalg.svdvals(rows)[-1] / np.ptp(np.linalg.eigvalsh(X))
    assert analysis.strong_spectral_property(X) == (True, pytest.approx(margin))
    assert not analysis.strong_spectral_property(turned(PETERSEN, np.arange(10.0))).holds


def test_at_a_diagonal_each_rate_counts_twice():
    X, flow = np.diag([0, 1, 3 + 0j]), zf.ZeroFlow(pattern=zf.examples.tridiagonal(3))
    verdict, exponents = analysis.stability(flow, X)
    assert verdict == "stable"
    assert_allclose(exponents, [-1, -1, -0.8, -0.8])
    assert_allclose(np.diag(analysis.decay_rates(flow, X), 1), [1, 0.8])
    with pytest.raises(ValueError, match="not real"):
        analysis.decay_rates(flow, [0, 1j, 2])


def test_phases_that_the_flow_cannot_see_are_left_out():
    E, D = zf.examples.shader()
    X, flow = turned(E, [0, 1, 3.0]), zf.ZeroFlow(D)
    rest = analysis.equilibrium(flow, X)
    assert rest.holds and not analysis.equilibrium(flow, X + np.diag([1, 0, 0])).holds
    assert_allclose(ref.bracket(rest.multiplier + D - X, X), 0, atol=1e-12)
    # On a tree, every Hermitian matrix is a real one with phases.
    assert_allclose(analysis.stability(flow, X).exponents, analysis.stability(flow, E).exponents)
    assert "saddle" in analysis.explain(zf.solve(flow, X), flow)


@pytest.mark.parametrize(("square", "count"), [(0, 4), (1 / 4, 3)])
def test_phases_that_D_holds_in_place_count(square, count):
    """X is at rest if D is a polynomial in X. The second one has D[1, 2] = 0, but not D[0, 1]."""
    X = np.array([[0, 1j, 0], [-1j, 1, 1 + 1j], [0, 1 - 1j, 3]])
    mask = ref.mask_of(X)
    D = mask * (X - square * X @ X)
    exponents = analysis.stability(zf.ZeroFlow(D), X).exponents
    inside = np.array([Y / np.linalg.norm(Y) for Y in basis(mask)])
    changes = [ref.central(lambda h, Y=Y: ref.field(X + h * Y, D, mask)) for Y in inside]
    expected = np.sort(np.linalg.eigvals(reals(inside) @ reals(changes).T).real)
    assert len(exponents) == count
    assert_allclose(exponents, expected[np.abs(expected) > 1e-6], rtol=1e-6)


def test_a_flow_that_treats_imaginary_parts_otherwise_has_no_rates():
    flow = zf.QuasiProjectedFlow(lambda X: np.diag([1.0, 2, 4]) + jnp.conj(X))
    with pytest.raises(ValueError, match="decay differently"):
        analysis.decay_rates(flow, np.diag([0, 1, 3 + 0j]))


def complex_map(rng, columns):
    return rng.normal(size=(5, columns)) + 1j * rng.normal(size=(5, columns))


def test_parallel_sums_and_projections():
    rng = np.random.default_rng(0)
    L = complex_map(rng, 4)
    for M in (complex_map(rng, 3), np.eye(5)[:, :3]):
        A, B = L @ L.conj().T, M @ M.conj().T
        expected = A @ np.linalg.inv(A + B) @ B
        assert_allclose(zf.parallel_sum(A, B), expected, atol=1e-12)
        assert_allclose(algebra.range_quasi_projection(L, M), 2 * expected, atol=1e-12)
        Z = scipy.linalg.orth(expected, 1e-10)
        assert_allclose(algebra.range_projection(L, M), Z @ Z.conj().T, atol=1e-12)


def test_the_derivative_of_a_parallel_sum():
    E, W = ref.hermitian(5, 0), ref.hermitian(5, 1)
    A, B = E @ E + np.eye(5), W @ W
    slope = jax.jit(jax.grad(lambda A: jnp.vdot(W, zf.parallel_sum(A, B)).real))(A)
    plain = ref.central(lambda h: np.vdot(W, (A + h * E) @ np.linalg.solve(A + h * E + B, B)).real)
    assert_allclose(np.sum(slope * E).real, plain, rtol=1e-7)


def test_toda_closed_form_and_its_derivative():
    H, E = ref.hermitian(4, 0), ref.hermitian(4, 1)

    def plain(h):
        return ref.integrate(lambda X: ref.bracket(np.triu(X, 1) - np.tril(X, -1), X), H + h * E, 2)

    X, change = jax.jvp(lambda X: algebra.toda_solution(X, 2.0), (H,), (E,))
    assert_allclose(X, plain(0), atol=1e-9)
    assert_allclose(change, ref.central(plain), atol=1e-6)


def test_upper_action_is_a_group_action():
    X = ref.hermitian(4, 0)
    U, V = (np.triu(ref.hermitian(4, seed)) + (3 + 1j) * np.eye(4) for seed in (1, 2))
    once, conjugate = algebra.upper_action(U, X), U @ X @ np.linalg.inv(U)
    assert_allclose(np.tril(once), np.tril(conjugate) - 1j * np.diag(conjugate.diagonal().imag))
    assert_allclose(once, once.conj().T)
    assert_allclose(algebra.upper_action(V, once), algebra.upper_action(V @ U, X))
