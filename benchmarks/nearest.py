"""`nearest` against SLSQP and against its first release, and on every small graph."""

import collections
import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import scipy.optimize
from measure import Ratio, race, seconds
from threadpoolctl import threadpool_limits

import zeroflow_jax as zf

Problem = tuple[np.ndarray, np.ndarray, np.ndarray]  # D, the eigenvalues and the mask

_RELEASE = "afed473"
_RUN_RELEASE = """
import numpy as np, zeroflow_jax as zf
problems = zip(*np.load("problems.npz").values())
np.save("found.npy", [zf.nearest(*problem, throw=False).X for problem in problems])
"""


def _symmetric(upper: np.ndarray) -> np.ndarray:
    return np.triu(upper) + np.triu(upper, 1).T


def planted(n: int, seed: int) -> Problem:
    """A normal matrix with 4 neighbours a row gives the spectrum, and with noise added, D."""
    rng = np.random.default_rng([2005, n, seed])
    mask = _symmetric(rng.random((n, n)) < 4 / (n - 1)) | np.eye(n, dtype=bool)
    X, noise = (_symmetric(rng.normal(size=(n, n))) * mask for _ in range(2))
    return X + (0.1, 0.3, 1.0)[seed % 3] * noise, np.linalg.eigvalsh(X), mask


def slsqp(D: np.ndarray, eigenvalues: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """From D, in an orthonormal basis, with analytic derivatives and one `eigh` for each point."""
    i, j = np.nonzero(np.triu(mask))
    weight = np.where(i == j, 1.0, np.sqrt(2))
    d = weight * D[i, j]

    def matrix(x: np.ndarray) -> np.ndarray:
        X = np.zeros_like(D)
        X[i, j] = X[j, i] = x / weight
        return X

    @functools.lru_cache(1)
    def eigh(x: bytes) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(matrix(np.frombuffer(x)))

    def jacobian(x: np.ndarray) -> np.ndarray:
        Q = eigh(x.tobytes())[1]
        return (Q[i] * Q[j]).T * weight

    result = scipy.optimize.minimize(
        lambda x: ((x - d) @ (x - d) / 2, x - d),
        d,
        jac=True,
        method="SLSQP",
        constraints={
            "type": "eq",
            "fun": lambda x: eigh(x.tobytes())[0] - eigenvalues,
            "jac": jacobian,
        },
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return matrix(result.x)


def _ours(*problem: np.ndarray) -> np.ndarray:
    return np.asarray(zf.nearest(*problem).X)


def _error(X: np.ndarray, eigenvalues: np.ndarray) -> float:
    return np.abs(np.linalg.eigvalsh(X) - eigenvalues).max() / np.ptp(eigenvalues)


def _compare(problems: list[Problem], theirs: list[np.ndarray], rival: str) -> float:
    """Print how the distances compare, and return the share in which ours is as near."""
    rows = []
    for (D, eigenvalues, mask), other in zip(problems, theirs, strict=True):
        sol = zf.nearest(D, eigenvalues, mask)
        X = np.asarray(sol.X)
        assert not X[~mask].any()
        ratio = np.linalg.norm(X - D) / np.linalg.norm(other - D)
        rows.append((ratio, _error(X, eigenvalues), _error(other, eigenvalues), sol.certified))
    ratio, error, their_error, certified = np.array(rows).T
    as_near = ratio <= 1 + 1e-7
    print(
        f"n = {len(theirs[0]):3}, {len(problems)} problems: as near as {rival} in {as_near.sum()}, "
        f"nearer in {np.sum(ratio < 1 - 1e-7)}, certified in {certified.sum():.0f}; distance "
        f"{ratio.mean():.3f} of theirs; spectrum within {error.max():.0e} (theirs "
        f"{their_error.max():.0e})"
    )
    return as_near.mean()


def _first_gradient(D: np.ndarray, eigenvalues: np.ndarray, mask: np.ndarray) -> float:
    jax.clear_caches()
    return seconds(lambda: jax.grad(lambda D: zf.nearest(D, eigenvalues, mask).X[0, 0])(D))


@threadpool_limits.wrap(1)  # more BLAS threads only slow SLSQP down at these sizes
def nearest_speed() -> list[Ratio]:
    print("\nnearest and SLSQP on planted problems: mean milliseconds")
    print(f"a first gradient, with compiling: {_first_gradient(*planted(10, 0)):.1f} s")
    ratios = []
    for n, count in ((10, 60), (24, 60), (60, 15), (200, 3)):
        total = collections.Counter()
        for problem in (planted(n, seed) for seed in range(count)):
            solvers = {"nearest": _ours, "SLSQP": slsqp} if n < 200 else {"nearest": _ours}
            zf.nearest(*problem, max_steps=1, throw=False)  # compiles
            calls = {name: functools.partial(call, *problem) for name, call in solvers.items()}
            total.update(race(calls, rounds=3 if n < 60 else 1))
        print(f"n = {n:3}:", ", ".join(f"{k} {1e3 * t / count:.1f}" for k, t in total.items()))
        if n < 200:
            ratio = total["nearest"] / total["SLSQP"]
            ratios.append(Ratio(f"nearest / SLSQP, n = {n}", ratio))
    return ratios


@threadpool_limits.wrap(1)
def nearest_distance() -> list[Ratio]:
    print("\nnearest and SLSQP on planted problems: distances")
    ratios = []
    for n in (10, 24, 60):
        problems = [planted(n, seed) for seed in range(100)]
        share = _compare(problems, [slsqp(*problem) for problem in problems], "SLSQP")
        ratios.append(Ratio(f"as near as SLSQP, n = {n}", share))
    return ratios


def nearest_flow() -> list[Ratio]:
    """The first release followed the Zero flow from 8 orderings. This needs the git history."""
    print("\nnearest and the Zero flow on planted problems: distances")
    problems = [planted(10, seed) for seed in range(100)]
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", _RELEASE, "zeroflow_jax"]
        code = subprocess.check_output(archive, cwd=Path(__file__).parent.parent)
        subprocess.run(["tar", "x"], input=code, cwd=folder, check=True)
        np.savez(Path(folder, "problems.npz"), *zip(*problems, strict=True))
        subprocess.run([sys.executable, "-c", _RUN_RELEASE], cwd=folder, check=True)
        found = list(np.load(Path(folder, "found.npy")))
    return [Ratio("as near as the flow, n = 10", _compare(problems, found, "the flow"))]


def _repeating(A: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Spectra with a repeat: the adjacency's, the Laplacian's, and those of signed matrices."""
    signs = (A * _symmetric(rng.choice([-1, 1], A.shape)) for _ in range(30))
    integers = (
        A * _symmetric(rng.choice([-2, -1, 1, 2], A.shape)) + np.diag(rng.integers(-1, 2, len(A)))
        for _ in range(100)
    )
    for family in ([A], [np.diag(A.sum(axis=1)) - A], signs, integers):
        spectra = map(np.linalg.eigvalsh, family)
        yield from [spectrum for spectrum in spectra if np.diff(spectrum).min() < 1e-12][:1]


def nearest_graphs() -> list[Ratio]:
    print("\nthe inverse eigenvalue problem on every connected graph with 2 to 6 vertices")
    rng, outcomes = np.random.default_rng(2005), collections.defaultdict(list)

    def realises(A: np.ndarray, eigenvalues: np.ndarray, min_edge: float) -> bool:
        sol = zf.nearest(A, eigenvalues, min_edge=min_edge, throw=False)
        X, off = np.asarray(sol.X), ~np.eye(len(A), dtype=bool)
        kept = np.abs(X[A > 0]).min() >= min_edge and not X[off & (A == 0)].any()
        assert not sol.ok or (kept and _error(X, eigenvalues) <= 1e-12)
        return bool(sol.ok)

    for graph in nx.graph_atlas_g():
        if 2 <= len(graph) <= 6 and nx.is_connected(graph):
            A, simple = nx.to_numpy_array(graph), np.sort(rng.normal(size=len(graph)))
            outcomes["simple"].append(realises(A, simple, np.diff(simple).min() / 10))
            outcomes["repeated"] += [realises(A, each, 0.5) for each in _repeating(A, rng)]
    for kind, found in outcomes.items():
        print(f"{kind} spectra: {sum(found)} of {len(found)} realised")
    return [Ratio(f"{kind} spectra realised", np.mean(found)) for kind, found in outcomes.items()]
