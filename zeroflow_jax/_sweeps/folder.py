"""A sweep's folder. Its format is set out in docs/sweeps.md."""

import csv
import itertools
import json
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files.atomic import atomic
from .._files.saved import save_solution
from .._results.solution import Solution
from .fingerprint import Fingerprint, first_difference
from .rows import COLUMNS, KEPT, rows_of

FORMAT = "zeroflow_jax.sweep"
VERSION = 2


def _read_header(folder: Path) -> dict[str, Any]:
    path = folder / "sweep.json"
    try:
        header = json.loads(path.read_text(encoding="utf-8"))
        kind, version = header["format"], int(header["version"])
        readable = kind == FORMAT and version <= VERSION
        if readable:
            # Two processes may have raised the count at once, the lesser of them last.
            stops = (stop for _, stop, _ in _chunks(folder))
            header["settings"]["count"] = max([int(header["settings"]["count"]), *stops])
    except FileNotFoundError:
        raise ValueError(f"{folder} holds no sweep: it has no sweep.json.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a sweep's. Use another folder.") from None
    if not readable:
        raise ValueError(
            f"{path} has format {kind} {version}, and this release reads {FORMAT} up to version "
            f"{VERSION}. Upgrade zeroflow_jax."
        )
    return header


def _write_header(folder: Path, header: dict[str, Any], *, overwrite: bool) -> None:
    with atomic(folder / "sweep.json", overwrite=overwrite) as file:
        file.write(json.dumps(header, indent=2).encode() + b"\n")


def read_settings(folder: Path) -> dict[str, Any]:
    settings = _read_header(folder)["settings"]
    settings.setdefault("solver", "dopri5")  # version 1 had no other
    return settings


def claim(folder: Path, settings: dict[str, Any], fingerprint: Fingerprint) -> int:
    """Make the folder this sweep's, or check that it already is, and return its version.

    A larger count extends the sweep.
    """
    folder.mkdir(parents=True, exist_ok=True)
    ours = [name for name in ("rows.csv", "chunks", "kept") if (folder / name).exists()]
    marks = {"fingerprint": fingerprint} if fingerprint else {}
    if not (folder / "sweep.json").exists():
        if ours:
            raise ValueError(f"{folder} has a {ours[0]} that is no sweep's. Use another folder.")
        header = {"format": FORMAT, "version": VERSION, "settings": settings, **marks}
        _write_header(folder, header, overwrite=False)

    header, stored = _read_header(folder), read_settings(folder)
    # A problem may be renamed. Its fingerprint says whether it is the same.
    free = ("count", "problem") if "problem" in stored and "problem" in settings else ("count",)
    changes = [
        f"{name} = {stored.get(name)}, not {settings.get(name)}"
        for name in stored | settings
        if name not in free and stored.get(name) != settings.get(name)
    ]
    if changes:
        raise ValueError(
            f"{folder} holds a sweep with other settings ({'; '.join(changes)}). Repeat its "
            "settings to resume it, or use another folder."
        )
    if change := first_difference(fingerprint, header.get("fingerprint", [])):
        raise ValueError(
            f"{folder} holds a sweep of another problem: {change} than {stored['problem']} gave "
            "it then. Pass that problem as it was to resume it, or use another folder."
        )
    if settings["count"] > stored["count"]:
        (folder / "rows.csv").unlink(missing_ok=True)  # it would pass for the whole sweep
        header["settings"]["count"] = settings["count"]
        _write_header(folder, header | marks, overwrite=True)
    for name in ("chunks", "kept"):
        (folder / name).mkdir(exist_ok=True)
    return int(header["version"])


def _chunks(folder: Path) -> list[tuple[int, int, Path]]:
    named = ((path.stem.split("-", 1), path) for path in (folder / "chunks").glob("*-*.csv"))
    return sorted((int(a), int(b), path) for (a, b), path in named if a.isdigit() and b.isdigit())


def unfinished(folder: Path, indices: np.ndarray) -> np.ndarray:
    """Those of the members whose rows are not on disk."""
    done = np.zeros(indices.max(initial=0) + 1, dtype=bool)
    for start, stop, _ in _chunks(folder):
        done[start:stop] = True
    return indices[~done[indices]]


def to_do(folder: Path, indices: np.ndarray, chunk_size: int) -> Iterator[np.ndarray]:
    """The members in chunks, less those that other processes finish meanwhile."""
    due = 0.0
    while len(indices):
        yield indices[:chunk_size]
        indices = indices[chunk_size:]
        if (now := time.monotonic()) >= due:
            indices = unfinished(folder, indices)
            due = now + 100 * (time.monotonic() - now)  # listing takes at most 1% of the time


def _write_table(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with atomic(path) as file:
        for row in itertools.chain([COLUMNS], rows):
            file.write(",".join(map(str, row)).encode() + b"\n")


def write_chunk(folder: Path, solved: Iterable[tuple[np.ndarray, Solution]], rtol: float) -> None:
    """Write groups of members and their runs. Rows go last, since they mark members as done."""
    rows = []
    for indices, sols in solved:
        for k, row in enumerate(rows_of(indices, sols, rtol)):
            rows.append(row)
            if row[1] in KEPT:
                save_solution(folder / "kept" / f"{row[0]}.npz", sols[k])
    rows.sort()
    for _, numbered in itertools.groupby(enumerate(rows), lambda pair: pair[1][0] - pair[0]):
        run = [row for _, row in numbered]
        _write_table(folder / "chunks" / f"{run[0][0]:010}-{run[-1][0] + 1:010}.csv", run)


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
    """Write rows.csv, if every member is done."""
    if not len(unfinished(folder, np.arange(read_settings(folder)["count"]))):
        _write_table(folder / "rows.csv", read_rows(folder))
