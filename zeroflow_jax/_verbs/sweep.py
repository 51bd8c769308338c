"""A resumable sweep over random patterns: it joins the members to the folder that holds them."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .. import random
from .._batch.schedule import cores
from .._files.atomic import PathLike
from .._inputs import as_count
from .._integrate.settings import make_settings
from .._memory import require_memory
from .._sweeps import folder as sweep_folder
from .._sweeps.experiment import Experiment, check_fits, run_members

RTOL = 1e-8
MAX_STEPS = 20_000
_ROW = np.dtype([("outcome", "u1"), ("sorted", "?"), ("t", "f8"), ("steps", "i8"), ("d_ev", "f8")])
_LABELS = ("diagonal", "at rest but not diagonal", "undecided (out of steps)", "failed")
_QUANTILES = {"min": 0.0, "median": 0.5, "90%": 0.9, "99%": 0.99, "max": 1.0}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A sweep's finished members. It prints as a summary.

    Attributes:
        settings: what the rows depend on.
        counts: how many members were "diagonal", "at_rest", "undecided" and "failed".
        sorted: how many of the diagonal limits are in ascending order.
        t, steps, d_ev: one value for each finished member.
    """

    settings: dict[str, Any]
    counts: dict[str, int]
    sorted: int
    t: np.ndarray
    steps: np.ndarray
    d_ev: np.ndarray

    def __repr__(self) -> str:
        lines = [", ".join(f"{key} = {value}" for key, value in self.settings.items())]
        done, diagonal = len(self.t), self.counts["diagonal"]
        if done < self.settings["count"]:
            lines.append(f"unfinished: {done} members are done")
        for label, count in zip(_LABELS, self.counts.values(), strict=True):
            lines.append(f"  {label:<26}{count:>9}")
        share = f"  ({self.sorted / diagonal:.1%} of the diagonal)" if diagonal else ""
        lines.append(f"  {'sorted limits':<26}{self.sorted:>9}{share}")
        lines.append(" " * 8 + "".join(f"{name:>10}" for name in _QUANTILES))
        for name, spec in (("t", ".4g"), ("steps", ".0f"), ("d_ev", ".1e")):
            values = getattr(self, name)
            if len(values := values[np.isfinite(values)]):
                quantiles = np.quantile(values, list(_QUANTILES.values()))
                lines.append(f"  {name:<6}" + "".join(f"{q:>10{spec}}" for q in quantiles))
        return "\n".join(lines)


def load_sweep(folder: PathLike) -> Sweep:
    """Summarise a sweep's folder, finished or not."""
    settings, outcomes = sweep_folder.read_settings(Path(folder)), sweep_folder.OUTCOMES
    parsed = (
        (outcomes.index(outcome), ascending == "True", float(t), int(steps), float(d_ev))
        for _, outcome, _, ascending, _, t, steps, _, d_ev in sweep_folder.read_rows(Path(folder))
    )
    rows = np.fromiter(parsed, _ROW)
    counts = {name: int(np.sum(rows["outcome"] == k)) for k, name in enumerate(outcomes)}
    return Sweep(
        settings, counts, int(rows["sorted"].sum()), rows["t"], rows["steps"], rows["d_ev"]
    )


def _to_do(done: np.ndarray, chunk_size: int) -> Iterator[range]:
    """This process's chunks, less whatever an earlier run with any chunk size has finished."""
    stride = chunk_size * jax.process_count()
    for start in range(chunk_size * jax.process_index(), len(done), stride):
        chunk = range(start, min(start + chunk_size, len(done)))
        for is_done, run in itertools.groupby(chunk, key=lambda index: done[index]):
            if not is_done:
                members = list(run)
                yield range(members[0], members[-1] + 1)


def _default_chunk_size(n: int) -> int:
    """Seconds of work, so that a kill loses little, yet enough to keep every device busy."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count() * max(2**19 // n**2, 16)
    return max(128 if n <= 16 else 16, 8 * jax.local_device_count()) * max(cores() // 2, 1)


def sweep(
    folder: PathLike,
    *,
    n: int,
    density: float,
    count: int,
    seed: int,
    connected: bool = False,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Sweep:
    """Run the Zero flow to rest on `count` random problems, and write a row for each.

    Member k depends only on `seed` and k. Calling this again resumes; other settings on the same
    folder are refused. Under `jax.distributed` every process calls it with one shared folder and
    does its share, and the last to finish writes rows.csv. It returns what is finished so far.
    """
    n, count, seed = as_count(n, "n"), as_count(count, "count"), as_count(seed, "seed", 0)
    if seed >= 2**63 or count >= 2**31:
        raise ValueError("seed must be below 2**63, and count below 2**31.")
    # Refuse bad settings before they are written down.
    random.pattern(jax.random.key(0), n, density)
    make_settings(None, rtol=rtol, max_steps=max_steps)
    chunk_size = as_count(
        _default_chunk_size(n) if chunk_size is None else chunk_size, "chunk_size"
    )
    require_memory(64.0 * min(chunk_size, count) * n * n, "A chunk", "Lower chunk_size or n.")
    experiment = Experiment(
        n, float(density), count, seed, bool(connected), float(rtol), int(max_steps)
    )
    check_fits(experiment)
    folder = Path(folder)
    sweep_folder.claim(folder, dataclasses.asdict(experiment))

    done = sweep_folder.finished(folder, count)
    total = sum(map(len, _to_do(done, chunk_size)))
    with tqdm(total=total, unit="member", disable=not progress, leave=False) as bar:
        for indices in _to_do(done, chunk_size):
            sweep_folder.write_chunk(folder, indices, run_members(experiment, indices))
            bar.update(len(indices))
    return finish(folder)


def finish(folder: Path) -> Sweep:
    """The summary, after writing rows.csv if every member is done."""
    summary = load_sweep(folder)
    if len(summary.t) == summary.settings["count"]:
        sweep_folder.merge_rows(folder)
    return summary
