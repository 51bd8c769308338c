"""The kernel for small matrices, against vectorised C and against the release before it."""

import ctypes
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from measure import Ratio, race, seconds

import zeroflow_jax as zf

HERE = Path(__file__).parent
RELEASE = "d397d6b"
T1, TOLERANCE, MOST_ERROR = 20.0, 1e-8, 3e-8


def rival(n: int, folder: str) -> Callable[..., np.ndarray]:
    library = Path(folder, f"rival{n}.so")
    flags = f"-O3 -march=native -fno-math-errno -shared -fPIC -DSIZE={n}".split()
    subprocess.run(["cc", *flags, HERE / "vector_rival.c", "-o", library, "-lm"], check=True)
    solve, real = ctypes.CDLL(str(library)).solve, ctypes.c_double
    solve.argtypes = ctypes.c_void_p, ctypes.c_long, real, real, ctypes.c_int

    def run(X0s: np.ndarray, tolerance: float, degree: int) -> np.ndarray:
        X = np.array(X0s)
        solve(X.ctypes.data, len(X), T1, tolerance, degree)
        return X

    return run


def against_rival(n: int) -> dict[str, float]:
    """ms a member and median errors. The rival runs at whichever degree suits it best."""
    key, count = jax.random.key(0), 512
    patterns = zf.random.pattern(key, n, 4 / (n - 1), connected=True, count=count)
    X0s = np.asarray(zf.random.matrix(key, patterns))
    with tempfile.TemporaryDirectory() as folder:
        theirs = functools.partial(rival(n, folder), X0s)

    def ours() -> jax.Array:
        how = {"solver": zf.Taylor(), "rtol": TOLERANCE, "atol": TOLERANCE, "schedule": "kernel"}
        return zf.solve_batch(zf.ZeroFlow(), X0s, T1, **how).X

    calls = {f"C {degree}": functools.partial(theirs, TOLERANCE, degree) for degree in (10, 12, 14)}
    first, exact = seconds(ours), theirs(1e-13, 20)
    times = race(calls := calls | {"ours": ours}, 3)
    found = {"compile s": first - times["ours"]}
    best = min((name for name in calls if name != "ours"), key=times.__getitem__)
    for label, name in (("C", best), ("our", "ours")):
        found[f"{label} ms"] = 1e3 * times[name] / count
        found[f"{label} error"] = np.median(np.abs(calls[name]() - exact).max(axis=(1, 2)))
    return found


def kernel_rival() -> list[Ratio]:
    """Each size runs in a process that has one core from its start, so XLA uses no other."""
    print(f"\n512 connected patterns on one core, t1 = {T1:g}, rtol = atol = {TOLERANCE:g}")
    ratios = []
    for n in (7, 10, 13):
        code = (
            "import os, json; os.sched_setaffinity(0, [max(os.sched_getaffinity(0))]);"
            f"import kernel; print(json.dumps(kernel.against_rival({n})))"
        )
        found = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=HERE))
        print(f"n = {n}:", ", ".join(f"{name} {value:.3g}" for name, value in found.items()))
        if not max(found["C error"], found["our error"]) < MOST_ERROR:
            raise SystemExit(f"A median error is above {MOST_ERROR:g}; no timing counts.")
        ratios.append(Ratio(f"n = {n}, kernel / vectorised C", found["our ms"] / found["C ms"]))
    return ratios


_SWEEP = """
import resource, time, zeroflow_jax as zf
start = time.perf_counter()
zf.sweep("first", n=8, density=0.4, count=64, seed=1)
compiled = time.perf_counter()
result = zf.sweep("whole", n=8, density=0.4, count=20_000, seed=0)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(compiled - start, time.perf_counter() - compiled, peak, result.counts["diagonal"])
"""


def kernel_sweep() -> list[Ratio]:
    """A small sweep compiles the program first, so that its time shows apart."""
    print(f"\nA sweep of 20,000 at n = 8, density 0.4\n{'':8}{'compile s':>10}{'run s':>8}")
    runs = []
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name, source in ((RELEASE, release), ("today", HERE.parent.resolve())):
            with tempfile.TemporaryDirectory() as folder:
                # A child's peak starts at its parent's size, so a shell stands in between.
                command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, _SWEEP]
                environment = os.environ | {"PYTHONPATH": str(source)}
                printed = subprocess.check_output(command, cwd=folder, env=environment)
            runs.append(run := np.array(printed.split(), float))
            print(f"{name:8}{run[0]:10.1f}{run[1]:8.1f}   {run[3]:.0f} diagonal")
    old, new = runs
    return [
        Ratio(f"sweep, members a second over {RELEASE}'s", old[1] / new[1]),
        Ratio("the same with compiling", old[:2].sum() / new[:2].sum()),
        Ratio(f"sweep, peak memory over {RELEASE}'s", new[2] / old[2]),
    ]
