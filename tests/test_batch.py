import os
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import zeroflow_jax as zf

X0S = np.stack([ref.sparse(5, seed, 2) for seed in range(19)])
ZERO, SCHEDULES = zf.ZeroFlow(), ["sequential", "vectorized"]


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_members_equal_single_solves(schedule):
    X0s = X0S.copy()
    X0s[3, 0, 0], X0s[4, 0, 1] = np.nan, 9.0
    Ds, times = np.random.default_rng(0).normal(size=(19, 5)), np.linspace(0, 3, 19)
    times[5] = 1e9
    sols = zf.solve_batch(
        zf.ZeroFlow(Ds), X0s, times, max_steps=500, schedule=schedule, chunk_size=8
    )
    assert sols.message == "16 end time reached, 1 out of steps, 2 invalid input"
    assert np.flatnonzero(~sols.ok).tolist() == [3, 4, 5]
    for k in np.flatnonzero(sols.ok):
        alone = zf.solve(zf.ZeroFlow(Ds[k]), X0s[k], times[k])
        assert_allclose(sols.X[k], alone.X, atol=1e-9)
        assert abs(sols.num_steps[k] - alone.num_steps) <= 1


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_gradients_ignore_a_broken_member(schedule):
    X0s, D, v = X0S[:3].copy(), jnp.arange(5.0), np.array([1, -2, 0.5, 0, 1])
    X0s[1] = np.nan

    def total(D):
        sols = zf.solve_batch(zf.ZeroFlow(D), X0s, 1.0, schedule=schedule, chunk_size=2)
        return jnp.sum(sols.d_off, where=sols.ok)

    def alone(h):
        return sum(zf.solve(zf.ZeroFlow(D + h * v), X0s[k], 1.0).d_off for k in (0, 2))

    assert_allclose(jax.grad(total)(D) @ v, ref.central(alone), rtol=1e-5)


def test_both_modes_in_the_matrices():
    def total(s, adjoint=None):
        return zf.solve_batch(zf.TodaFlow(), s * X0S[:3], 1.0, adjoint=adjoint).d_off.sum()

    expected = ref.central(lambda h: total(1 + h))
    assert_allclose(jax.grad(total)(1.0), expected, rtol=1e-5)
    assert_allclose(jax.jacfwd(total)(1.0, diffrax.ForwardMode()), expected, rtol=1e-5)


def test_on_two_devices():
    """The device count is fixed at start-up, so the tests above run again in a new process."""
    script = (
        "import jax, test_batch as t; assert jax.device_count() == 2;"
        "[t.test_members_equal_single_solves(s) for s in t.SCHEDULES];"
        "t.test_gradients_ignore_a_broken_member('sequential');"
        "t.test_both_modes_in_the_matrices();"
        "run = jax.jit(lambda X: t.zf.solve_batch(t.zf.TodaFlow(), X, 1.0).X);"
        "assert 'num_partitions = 2' in run.lower(t.X0S).as_text()"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=environment, cwd=Path(__file__).parent
    )


def test_until_rest_with_own_patterns_on_the_spectral_route():
    X0s = np.stack([ref.sparse(18, seed, 1 + seed) for seed in range(3)])
    sols = zf.solve_batch(zf.ZeroWegnerFlow(), X0s, None, ts=[0.5], rtol=1e-9)
    assert (sols.status == zf.Status.DIAGONAL).all() and len(set(sols.t.tolist())) == 3
    assert not np.asarray(sols.Xs[:, 0])[X0s == 0].any()
    assert_allclose(np.sort(np.diagonal(sols.X, 0, 1, 2)), np.linalg.eigvalsh(X0s), atol=1e-6)
    assert sols.monitors()[1].shape == (3, 1)


def test_one_compile_serves_every_count(compiles, capsys):
    zf.solve_batch(ZERO, X0S, 1.0)
    assert sum("_run_chunk" in event["fun_name"] for event in compiles) == 1
    assert zf.solve_batch(ZERO, X0S[:3], 2.0, progress=True).ok.all()
    assert sum("_run_chunk" in event["fun_name"] for event in compiles) == 1
    assert "0/3" in capsys.readouterr().err


def test_a_member_too_large_for_its_route_is_marked():
    sols = zf.solve_batch(zf.ZeroFlow(method="dense"), [X0S[0], 1e9 * X0S[0]], 1.0)
    assert sols.status.tolist() == [zf.Status.END_TIME, zf.Status.INVALID_INPUT]


def test_refusals():
    for call, cause in [
        (lambda: zf.solve_batch(ZERO, X0S[0], 1.0), "stack"),
        (lambda: zf.solve_batch(ZERO, X0S[:0], 1.0), "non-empty"),
        (lambda: zf.solve_batch(ZERO, X0S, [1.0, 2.0]), "t1 has shape"),
        (lambda: zf.solve_batch(zf.ZeroFlow(np.ones((3, 5))), X0S, 1.0), "D has shape"),
        (lambda: zf.solve_batch(zf.ZeroFlow(pattern=X0S[:3]), X0S, 1.0), "pattern has shape"),
        (lambda: zf.solve_batch(ZERO, X0S, 1.0, schedule="fast"), "one of"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def lowered_for_cuda(function, X0s):
    return jax.jit(function).trace(X0s).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(("method", "n"), [("auto", 5), ("lstsq", 5), ("spectral", 24)])
def test_lowers_for_cuda_without_host_callbacks(method, n):
    X0s = np.stack([ref.sparse(n, seed) for seed in range(2)])
    flow = zf.ZeroFlow(pattern=X0s, method=method)

    def total(X0s, progress=False):
        return zf.solve_batch(flow, X0s, 1.0, schedule="vectorized", progress=progress).d_off.sum()

    for function in (total, jax.grad(total)):
        text = lowered_for_cuda(function, X0s)
        assert "cusolver" in text and "callback" not in text
    if method == "auto":  # the search does find one that is there
        assert "callback" in jax.jit(lambda X0s: total(X0s, True)).lower(X0s).as_text()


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
