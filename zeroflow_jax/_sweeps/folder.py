"""A sweep's folder. Its format is set out in docs/formats.md."""

import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._files.atomic import atomic
from .._files.saved import save_solution
from .._integrate.solution import Solution
from .._integrate.status import Status

FORMAT = "zeroflow_jax.sweep"
VERSION = 1
COLUMNS = ("index", "outcome", "status", "sorted", "edges", "t", "steps", "d_off", "d_ev")
OUTCOMES = ("diagonal", "at_rest", "undecided", "failed")
_OUTCOME = {
    Status.DIAGONAL: "diagonal",
    Status.AT_REST: "at_rest",
    Status.OUT_OF_STEPS: "undecided",
}


def read_settings(folder: Path) -> dict[str, Any]:
    path = folder / "sweep.json"
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        kind, version, settings = stored["format"], int(stored["version"]), dict(stored["settings"])
    except FileNotFoundError:
        raise ValueError(f"{folder} holds no sweep: it has no sweep.json.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a sweep's. Use another folder.") from None
    if kind != FORMAT or version > VERSION:
        raise ValueError(
            f"{path} has format {kind} {version}, and this release reads {FORMAT} up to version "
            f"{VERSION}. Upgrade zeroflow_jax."
        )
    return settings


def claim(folder: Path, settings: dict[str, Any]) -> None:
    """Make the folder this sweep's, or check that it already is."""
    folder.mkdir(parents=True, exist_ok=True)
    ours = [name for name in ("rows.csv", "chunks", "kept") if (folder / name).exists()]
    if not (folder / "sweep.json").exists():
        if ours:
            raise ValueError(f"{folder} has a {ours[0]} that is no sweep's. Use another folder.")
        with atomic(folder / "sweep.json", overwrite=False) as file:
            header = {"format": FORMAT, "version": VERSION, "settings": settings}
            file.write(json.dumps(header, indent=2).encode() + b"\n")
    stored = read_settings(folder)
    if stored != settings:
        changes = (
            f"{k} = {stored.get(k)}, not {v}" for k, v in settings.items() if stored.get(k) != v
        )
        raise ValueError(
            f"{folder} holds a sweep with other settings ({'; '.join(changes)}). Repeat its "
            "settings to resume it, or use another folder."
        )
    for name in ("chunks", "kept"):
        (folder / name).mkdir(exist_ok=True)


def _chunks(folder: Path) -> list[tuple[int, int, Path]]:
    paths = (folder / "chunks").glob("[0-9]*-[0-9]*.csv")
    return sorted((int(p.stem.split("-")[0]), int(p.stem.split("-")[1]), p) for p in paths)


def finished(folder: Path, count: int) -> np.ndarray:
    """For each member, whether its row is on disk."""
    done = np.zeros(count, dtype=bool)
    for start, stop, _ in _chunks(folder):
        done[start:stop] = True
    return done


def write_chunk(folder: Path, indices: range, sols: Solution) -> None:
    """The rows go last, since they mark the members as done."""
    sols, text = jax.device_get(sols), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for k, index in enumerate(indices):
        sol = sols[k]
        diagonal = sol.status == Status.DIAGONAL
        if not diagonal:
            save_solution(folder / "kept" / f"{index}.npz", sol)
        ascending = bool(diagonal and np.all(np.diff(np.diagonal(sol.X)) >= 0))
        head = (index, _OUTCOME.get(sol.status, "failed"), str(sol.status), ascending)
        numbers = (sol.t, sol.num_steps, sol.d_off, sol.d_ev)
        writer.writerow((*head, np.count_nonzero(np.triu(sol.X0, 1)), *(x.item() for x in numbers)))
    with atomic(folder / "chunks" / f"{indices.start:010}-{indices.stop:010}.csv") as file:
        file.write(text.getvalue().encode())


def read_rows(folder: Path) -> Iterator[list[str]]:
    """Every finished member once, in order, holding one chunk at a time."""
    following = 0
    for start, stop, path in _chunks(folder):
        text = path.read_text(encoding="utf-8", errors="replace")
        rows = list(csv.reader(text.splitlines()))[1:]
        whole = text.endswith("\n") and all(len(row) == len(COLUMNS) for row in rows)
        if not whole or [row[0] for row in rows] != [str(k) for k in range(start, stop)]:
            raise ValueError(f"{path} is damaged. Delete it and run the sweep again.")
        yield from rows[max(following - start, 0) :]
        following = max(following, stop)


def merge_rows(folder: Path) -> None:
    with atomic(folder / "rows.csv") as file:
        file.write(",".join(COLUMNS).encode() + b"\n")
        for row in read_rows(folder):
            file.write(",".join(row).encode() + b"\n")
