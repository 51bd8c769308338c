import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import zeroflow_jax as zf

X2, T3 = zf.examples.example2(), zf.examples.tridiagonal(3) + np.diag([0, 0.5, 0.2])


def test_tune_example_2():
    result = zf.tune(X2, 10.0)
    assert zf.solve(zf.ZeroFlow(result.D), X2, 10.0).d_off <= 3e-7
    assert_allclose(10 ** result.losses[0], 3.913702e-4, rtol=1e-5)
    assert result.losses.shape == (100,) and result.loss == result.losses.min()
    assert_allclose([result.D.mean(), result.D.std()], [5.5, np.arange(10).std()])


def test_tune_a_family_with_a_broken_member():
    X0s = np.stack([ref.sparse(3, seed, 1.5) for seed in range(4)])
    X0s[1] = np.nan
    result = zf.tune(X0s, 2.0, steps=8, loss=lambda sol: sol.d_off)
    assert result.used.tolist() == [True, False, True, True]
    assert "left out members [1]" in repr(result)
    scores = [zf.solve(zf.ZeroFlow(result.D), X0s[k], 2.0).d_off for k in (0, 2, 3)]
    assert_allclose(result.loss, np.mean(scores), rtol=1e-7)
    assert result.loss < result.losses[0]


def test_tune_a_matrix_with_a_line_search():
    D0 = 1e3 * ref.counting(3)
    flow = zf.DoubleBracketFlow()
    result = zf.tune(T3, 1e-3, steps=4, optimizer=optax.lbfgs(), D0=D0, flow=flow)
    assert result.loss < result.losses[0] - 0.1
    assert_array_equal(result.D, result.D.T)
    assert_allclose(np.linalg.norm(result.D - 2e3 * np.eye(3)), 1e3 * np.sqrt(2))


def test_tune_goes_on_after_a_failed_step():
    flow = zf.DoubleBracketFlow()
    first = zf.solve(flow, T3, 1.0).X[0, 0]

    def cliff(sol):
        return jnp.where(jnp.abs(sol.X[0, 0] - first) < 0.01, sol.d_off, jnp.nan)

    result = zf.tune(T3, 1.0, steps=12, optimizer=optax.sgd(5.0), loss=cliff, flow=flow)
    assert np.isinf(result.losses[1]) and np.isfinite(result.D).all()
    assert result.loss < result.losses[0]
    with pytest.raises(zf.SolveError, match="Nothing could be scored"):
        zf.tune(T3 + np.eye(3), 1.0, loss=cliff, flow=flow)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"D0": [1, 1, 1]}, "multiple of the identity"),
        ({"D0": [1, 2]}, "D has shape"),
        ({"flow": zf.TodaFlow()}, "no D"),
        ({"t1": None}, "finite t1"),
        ({"steps": 0}, "at least 1"),
    ],
)
def test_tune_refusals(settings, cause):
    with pytest.raises(ValueError, match=cause):
        zf.tune(**{"X0": T3, "t1": 1.0} | settings)
