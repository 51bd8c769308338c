"""A resumable sweep over random problems: it joins the members to the folder that holds them."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .. import random
from .._cores import cores
from .._files.atomic import PathLike
from .._inputs import as_count
from .._integrate.settings import make_settings
from .._memory import require_memory
from .._results.solution import Solution
from .._solve.solve_batch import solve_stacked
from .._steppers.choice import Solver
from . import folder as sweep_folder
from .fingerprint import PROBES, Fingerprint, fingerprint, first_difference
from .members import Group, Member, Members, Problem
from .patterns import RandomMembers, RandomPatterns
from .rows import Sweep, summarise
from .shares import as_share, heeding_sigterm, owners
from .solvers import choose_solver

RTOL = 1e-8
MAX_STEPS = 20_000


def load_sweep(folder: PathLike) -> Sweep:
    """Summarise a sweep's folder, finished or not."""
    return summarise(sweep_folder.read_settings(Path(folder)), sweep_folder.read_rows(Path(folder)))


def _default_chunk_size(n: int) -> int:
    """Seconds of work, so that a kill loses little, yet enough to keep every device busy."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count() * max(2**21 // n**2, 16)
    each = 512 if n <= 12 else 128 if n <= 16 else 16
    return max(each, 8 * jax.local_device_count()) * max(cores() // 2, 1)


def _built_in(n: Any, density: Any, connected: bool) -> RandomPatterns:
    if n is None or density is None:
        raise ValueError("Give n and density for the built-in problem, or a problem of your own.")
    random.pattern(jax.random.key(0), n, density)  # it names what is wrong with either
    return RandomPatterns(as_count(n, "n"), float(density), bool(connected))


def _name(problem: Problem) -> str:
    function = getattr(problem, "func", problem)  # inside a partial
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


def _identify(members: Members, probes: list[Member]) -> Fingerprint:
    marks = fingerprint(probes)
    if first_difference(fingerprint([members[0]]), marks):
        raise ValueError(
            "The problem gave two different members for one key, so its sweep could be neither "
            "resumed nor repeated. Take all its randomness from the key; for NumPy, use "
            "np.random.default_rng(jax.random.key_data(key).tolist())."
        )
    return marks


def sweep(
    folder: PathLike,
    *,
    problem: Problem | None = None,
    n: int | None = None,
    density: float | None = None,
    count: int,
    seed: int,
    connected: bool = False,
    t1: float | None = None,
    solver: Solver | str | None = None,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    share: tuple[int, int] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve `count` random problems, write a row for each, and summarise those that are done.

    Member k depends only on `seed` and k. Calling this again resumes, and a larger `count`
    extends the sweep. Another problem or other settings on the same folder are refused.

    Args:
        problem: a function from a JAX key to a flow and a start. It may be plain Python, and its
            members may differ in size and flow. None means the Zero flow from a random matrix.
        n, density, connected: without a `problem`, the pattern, as for `random.pattern`.
        t1: the end time. None runs each member until it is diagonal or at rest.
        solver: a solver, or a name such as "dopri5". None means the folder's, and for a new sweep
            `Taylor()` where the flow has a series and Dopri5 elsewhere.
        share: (k, N) does only the k-th of N shares, counted from 0, and leaves the rest to other
            processes. None means all of it or, under `jax.distributed`, this process's share.
        chunk_size: the members written at a time, and so the most that a kill can lose.

    Other options are as for `solve`.
    """
    count, seed = as_count(count, "count"), as_count(seed, "seed", 0)
    if seed >= 2**63 or count >= 2**31:
        raise ValueError("seed must be below 2**63, and count below 2**31.")
    folder, (ours, shares) = Path(folder), as_share(share)
    with heeding_sigterm():
        if problem is None:
            problem = _built_in(n, density, connected)
            members, settings = RandomMembers(problem, seed), dataclasses.asdict(problem)
            probes, marks = [members[0]], []
        else:
            if not callable(problem):
                raise ValueError(f"problem must be a function of a JAX key, but is {problem!r}.")
            if n is not None or density is not None or connected:
                raise ValueError(
                    "n, density and connected belong to the built-in problem. Leave them out: "
                    "yours draws its own matrices."
                )
            members, settings = Members(problem, seed), {"problem": _name(problem)}
            probes = [members[index] for index in range(min(count, PROBES))]
            marks = _identify(members, probes)

        # Refuse bad settings before they are written down.
        name, chosen = choose_solver(solver, folder, probes)
        make_settings(t1, solver=chosen, rtol=rtol, max_steps=max_steps)
        size = max(len(probe.X0) for probe in probes)
        chunk_size = _default_chunk_size(size) if chunk_size is None else chunk_size
        chunk_size = min(as_count(chunk_size, "chunk_size"), count)
        require_memory(64.0 * chunk_size * size**2, "A chunk", "Lower chunk_size or n.")
        options: dict[str, Any] = {"rtol": float(rtol), "max_steps": int(max_steps)}
        if t1 is not None:
            options["t1"] = float(t1)
        settings |= {"count": count, "seed": seed, **options, "solver": name}
        version = sweep_folder.claim(folder, settings, marks)
        options |= {"solver": chosen, "locates": version > 1}  # all rows must stop by one rule

        def solved(group: Group) -> tuple[np.ndarray, Solution]:
            sols = solve_stacked(group.flows, group.X0s, **options)
            return group.indices, jax.device_get(sols)

        left = sweep_folder.unfinished(folder, np.arange(count))
        left = left[owners(left, count, shares) == ours]
        with tqdm(total=len(left), unit="member", disable=not progress, leave=False) as bar:
            for indices in sweep_folder.to_do(folder, left, chunk_size):
                sweep_folder.write_chunk(folder, map(solved, members.groups(indices)), float(rtol))
                bar.update(len(indices))
    summary = summarise(settings, sweep_folder.read_rows(folder))
    if not summary.missing:
        sweep_folder.merge_rows(folder)
    return summary
