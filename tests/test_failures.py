"""Bad input is refused, and a failed run says so."""

import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.sparse

import zeroflow_jax as zf

X1, ZERO = zf.examples.example1(), zf.ZeroFlow()


def spoiled(value):
    X = X1.copy()
    X[1, 2] = value
    return X


@pytest.mark.parametrize(
    ("X0", "cause"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(3), "square"),
        (np.ones((2, 3, 3)), "solve_batch"),
        (spoiled(0.63), r"not symmetric.*X0\[1, 2\] = 0.63 but X0\[2, 1\] = 0.62"),
        (1e-20 * spoiled(0.63), "not symmetric"),
        (spoiled(np.nan), r"X0\[1, 2\] is nan"),
        (spoiled(np.inf), r"X0\[1, 2\] is inf"),
        (X1 + 1j * ref.off(X1), r"not Hermitian.*X0\[3, 4\].*complex symmetric"),
        (X1 + 1j * np.eye(6), r"X0\[0, 0\] = \S+ is not real"),
        ([], "empty"),
        (np.zeros((0, 0)), "empty"),
        ([[1, 2], [3]], "equal length"),
        ("matrix.mtx", "load_matrix"),
        (1e200 * X1, "Rescale"),
        (scipy.sparse.eye_array(10**6), "GiB"),
        (np.broadcast_to(0.0, (10**6, 10**6)), "GiB"),
    ],
)
def test_bad_matrices_are_refused_before_compiling(X0, cause, compiles):
    with pytest.raises(ValueError, match=cause):
        zf.solve(ZERO, X0, 1.0)
    assert not compiles


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"D": [1, 2]}, "D has shape"),
        ({"D": np.eye(5)}, "D has shape"),
        ({"D": np.ones((3, 6))}, "D has shape"),
        ({"D": 3.0}, "vector or a square"),
        ({"D": spoiled(9)}, "D is not symmetric"),
        ({"D": [np.nan] * 6}, r"D\[0\] is nan"),
        ({"pattern": np.eye(5)}, "pattern has shape"),
        ({"pattern": np.eye(6)}, r"outside the pattern.*X0\[3, 4\] = 1.87"),
        ({"weight": 0}, "positive"),
        ({"weight": [1, 2]}, "weight has shape"),
        ({"method": "fast"}, "one of"),
    ],
)
def test_bad_flows(settings, cause):
    with pytest.raises(ValueError, match=cause):
        zf.solve(zf.ZeroFlow(**settings), X1, 1.0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"t1": -1}, "negative"),
        ({"t1": np.inf}, "until at rest"),
        ({"t1": [1, 2]}, "single number"),
        ({"ts": [0.5, 0.2]}, "sorted"),
        ({"ts": [2.0]}, "after t1"),
        ({"rtol": 0}, "positive"),
        ({"rtol": 1e-20}, "between"),
        ({"atol": -1}, "positive"),
        ({"tol": 1e-3}, "either tol or t1"),
        ({"max_steps": 0}, "at least 1"),
        ({"solver": "rk45"}, "diffrax solver"),
        ({"solver": diffrax.SemiImplicitEuler()}, "ODE"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "backwards"),
        ({"flow": zf.ZeroFlow}, "must be a flow"),
        ({"flow": zf.QuasiProjectedFlow(jnp.trace)}, "X's shape"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(ValueError, match=cause):
        zf.solve(**{"flow": ZERO, "X0": X1, "t1": 1.0} | settings)


def test_a_system_too_large_for_memory():
    with pytest.raises(ValueError, match="dense route at n = 1500 needs.*auto"):
        zf.solve(zf.ZeroFlow(method="dense"), np.eye(1500), 1.0)
    with pytest.raises(ValueError, match="pattern is traced"):
        jax.jit(lambda X0: zf.solve(ZERO, X0, 1.0))(np.eye(1500))


def test_float32_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64 is switched off"):
        zf.solve(ZERO, X1, 1.0)


def test_bad_traced_input_gives_a_status():
    @jax.jit
    def run(X0=X1, D=None, mask=None, weight=1.0, t1=1.0, ts=(0.0, 0.5), rtol=1e-8):
        flow = zf.ZeroFlow(D, mask, weight=weight)
        return zf.solve(flow, X0, t1, ts=ts, rtol=rtol, throw=False)

    good = {"X0": X1, "D": ref.counting(6), "mask": ref.mask_of(X1), "weight": 1.0}
    good |= {"t1": 1.0, "ts": (0.0, 0.5), "rtol": 1e-8}
    assert run(**good).ok
    for fault in [
        {"X0": spoiled(np.nan)},
        {"X0": spoiled(np.inf)},
        {"X0": spoiled(0.63)},
        {"D": spoiled(0.63)},
        {"mask": np.eye(6, dtype=bool)},
        {"mask": ref.mask_of(X1) | np.eye(6, k=3, dtype=bool)},
        {"weight": -1.0},
        {"t1": -1.0},
        {"t1": np.nan},
        {"ts": (0.5, 0.0)},
        {"ts": (0.0, 2.0)},
        {"rtol": 0.0},
    ]:
        sol = run(**good | fault)
        assert sol.status is zf.Status.INVALID_INPUT, fault
        assert not sol.ok and np.isnan(sol.X).all() and sol.num_steps == 0


def test_out_of_steps_keeps_what_it_reached():
    with pytest.raises(zf.SolveError, match=r"out of steps at t = \S+ of 60.*max_steps") as caught:
        zf.solve(ZERO, X1, 60.0, max_steps=20)
    sol = pickle.loads(pickle.dumps(caught.value)).solution
    assert not sol.ok and 0 < sol.t < 60
    np.testing.assert_allclose(sol.X, zf.solve(ZERO, X1, sol.t).X, atol=1e-8)
    with pytest.raises(zf.SolveError, match="diagonal already"):
        zf.solve(ZERO, X1, 1e7)


def test_drift_is_a_failure_even_if_projection_would_hide_it():
    with pytest.raises(zf.SolveError, match="spectrum drifted.*Tighten rtol"):
        zf.solve(zf.DoubleBracketFlow(), X1, 10.0, rtol=0.03, project=True)


def test_a_field_that_turns_to_nan_ends_quickly():
    flow = zf.QuasiProjectedFlow(lambda X: ref.counting(6) * jnp.where(X[0, 0] > 0.5, 1, jnp.nan))
    sol = zf.solve(flow, X1, 5.0, throw=False)
    assert sol.status is zf.Status.NON_FINITE and sol.num_steps < 300
    np.testing.assert_allclose(sol.X[0, 0], 0.5, atol=1e-6)


def test_failure_raises_under_jit():
    run = eqx.filter_jit(lambda t1: zf.solve(zf.TodaFlow(), X1, t1, max_steps=20).X)
    assert np.isfinite(run(jnp.array(0.01))).all()
    with pytest.raises(eqx.EquinoxRuntimeError, match="out of steps"):
        run(jnp.array(60.0))
