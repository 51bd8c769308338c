"""Check batched results on this machine's devices against one CPU, and print their throughput."""

import argparse
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ... import Solution, ZeroFlow, random, solve_batch
from ..._batch.devices import Device
from ..._inputs import as_count
from ..._solve.options import SOLVERS
from ..._types import AnyArray, PyTree

_T1 = 5.0
_COMPARED = 64
# Rounding differs between devices and can change a step, so results agree to about the tolerance.
_ALLOWED = {"end points": 1e-6, "gradients": 1e-4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=int, default=8, help="the size of the random matrices; default: 8")
    add("--count", type=int, default=4096, metavar="N", help="how many; default: 4096")
    add("--solver", choices=SOLVERS, default="taylor", help="default: taylor")
    add("--chunk-size", type=int, metavar="N", help="the lanes; default: by the device's memory")


def _cpu() -> Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("JAX has no CPU to compare with. Add cpu to JAX_PLATFORMS.") from None


def _starts(n: int, count: int) -> np.ndarray:
    """Random matrices. One in 16 falls into two parts, and in one in 64 those are equal.

    Equal parts make the linear system singular, which takes another route through the solver.
    """
    key, half = jax.random.key(0), n // 2
    X0s = np.array(random.matrix(key, random.pattern(key, n, min(4 / (n - 1), 0.8), count=count)))
    part = np.arange(n) // half
    X0s[1::16] *= part[:, None] == part
    X0s[1::64, half : 2 * half, half : 2 * half] = X0s[1::64, :half, :half]
    return X0s


def _warm(run: Callable[[], Solution]) -> tuple[Solution, float]:
    """The result, and members a second once the program is compiled."""
    jax.block_until_ready(run())
    start = time.perf_counter()
    sols = jax.block_until_ready(run())
    return jax.device_get(sols), len(sols) / (time.perf_counter() - start)


def _difference(ours: AnyArray, reference: AnyArray) -> float:
    """The largest over the members, each relative to its own size. NaN if any is."""
    ours, reference = (x.reshape(len(x), -1) for x in (ours, reference))
    sizes = np.maximum(np.linalg.norm(reference, axis=1), 1e-3)
    return float(np.max(np.linalg.norm(ours - reference, axis=1) / sizes))


def command(options: argparse.Namespace) -> int:
    n, count = as_count(options.n, "--n", 2), as_count(options.count, "--count")
    X0s, cpu, devices = _starts(n, count), _cpu(), jax.local_devices()
    few, target = X0s[:_COMPARED], np.arange(1.0, n + 1)

    def run(X0s: np.ndarray, D: AnyArray, **how: PyTree) -> Solution:
        return solve_batch(ZeroFlow(D), X0s, _T1, solver=SOLVERS[options.solver], **how)

    def measure(X0s: np.ndarray, **how: PyTree) -> tuple[Solution, float, np.ndarray]:
        own = jnp.broadcast_to(np.diag(target), few.shape)
        slopes = jax.grad(lambda Ds: run(few, Ds, **how).d_off.sum())(own)
        return *_warm(lambda: run(X0s, target, **how)), np.asarray(slopes)

    print(f"{count} random patterns, n = {n}, to t = {_T1:g} with {options.solver}", flush=True)
    sols, speed, slopes = measure(X0s, schedule="vectorized", chunk_size=options.chunk_size)
    print(f"{len(devices)} × {devices[0].device_kind}, vectorized: {speed:,.0f} members a second")
    with jax.default_device(cpu):
        reference, speed, true_slopes = measure(few, schedule="sequential")
    print(f"the CPU, sequential: {speed:,.0f} members a second\n{sols.message}")
    differences = {
        "end points": _difference(sols.X[: len(few)], reference.X),
        "gradients": _difference(slopes, true_slopes),
    }
    for name, difference in differences.items():
        print(f"{len(few)} {name} differ by {difference:.1e}; allowed: {_ALLOWED[name]:.0e}")
    if sols.ok.all() and all(differences[name] <= most for name, most in _ALLOWED.items()):
        print("passed")
        return 0
    print("zeroflow: the check failed. Do not trust batches on these devices.", file=sys.stderr)
    return 1
