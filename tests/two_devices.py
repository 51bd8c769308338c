"""Batches on two devices. `test_batch` runs this as a script."""

import contextlib
import io

import jax
import numpy as np
import test_batch as batch
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import zeroflow_jax as zf
from zeroflow_jax._cli import execute

X0S = batch.X0S[:4]
FIRST, SECOND = jax.devices()
EXPECTED = np.stack([zf.algebra.toda_solution(X0, 1.0) for X0 in X0S])


def run(X0s):
    return zf.solve_batch(batch.TODA, X0s, 1.0).X


def check(X, *devices):
    assert_allclose(X, EXPECTED[: len(X)], atol=1e-8)
    assert X.devices() == set(devices)


def placement():
    for function in (run, jax.jit(run)):
        check(function(jax.device_put(X0S, SECOND)), SECOND)
    with jax.default_device(SECOND):
        check(run(X0S), SECOND)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("mine",), (kind,))
        sharded = jax.device_put(X0S, NamedSharding(mesh, PartitionSpec("mine")))
        check(run(sharded), FIRST, SECOND)
        check(jax.jit(run)(sharded), FIRST, SECOND)
    with jax.set_mesh(mesh):
        check(run(X0S[:3]), FIRST, SECOND)
        assert "num_partitions = 2" in jax.jit(run).lower(batch.X0S).as_text()
    with jax.debug_nans():  # three members leave a device half empty
        assert_allclose(run(X0S[:3]), EXPECTED[:3], atol=1e-8)


def command():
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert execute(["check", "--n=3", "--count=9", "--chunk-size=2", "--solver=dopri5"]) == 0
    assert "2 × cpu, vectorized" in out.getvalue() and out.getvalue().endswith("passed\n")


placement()
command()
for schedule in batch.SCHEDULES:
    batch.test_members_equal_single_solves(schedule)
batch.test_gradients_ignore_a_broken_member("sequential")
batch.test_both_modes_in_the_matrices()
