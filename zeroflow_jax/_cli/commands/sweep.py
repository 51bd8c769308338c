"""Run a flow on many random problems. The same command resumes, and a larger --count extends."""

import argparse
import os
import pkgutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ... import Sweep, plot, sweep
from ..._integrate.settings import SOLVERS
from ..._sweeps.folder import read_settings
from ..._sweeps.rows import KEPT
from ..._sweeps.shares import owners
from ..._sweeps.sweep import MAX_STEPS, RTOL
from .. import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--count", type=int, required=True, metavar="C", help="how many members")
    add("--seed", type=int, required=True, metavar="S", help="the seed of all members")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--chunk-size", type=int, metavar="N", help="the members written at a time")
    add("--plot", type=Path, metavar="FILE", help="draw the finished sweep (.png, .pdf or .svg)")
    add = parser.add_argument_group("the Zero flow on random patterns, or --problem").add_argument
    add("--n", type=int, help="the size of the matrices")
    add("--density", type=float, metavar="P", help="the probability of each edge")
    add("--connected", action="store_true", help="draw connected patterns only")
    add("--problem", metavar="MODULE:FUNCTION", help="your own, from a JAX key to (flow, X0)")
    add = parser.add_argument_group("each run").add_argument
    add("--t1", type=float, metavar="T", help="the end time; without it, run to rest")
    add("--solver", choices=SOLVERS, help="default: DIR's, else taylor if it applies, else dopri5")
    add("--rtol", type=float, default=RTOL, help=f"default: {RTOL}; diagonal is d_off <= 100 rtol")
    add("--max-steps", type=int, default=MAX_STEPS, metavar="N", help=f"default: {MAX_STEPS}")
    add = parser.add_argument_group("several processes, which share DIR").add_argument
    add("--num-processes", type=int, metavar="N", help="the number of shares")
    add("--process-id", type=int, metavar="K", help="the share to do, from 0 to N - 1")
    add(
        "--coordinator",
        metavar="HOST:PORT",
        help="process 0 also does what the others have left, and alone prints; the address is "
        "not contacted",
    )


def _share(options: argparse.Namespace) -> tuple[int, int] | None:
    ours, shares = options.process_id, options.num_processes
    if (options.coordinator, ours, shares) == (None, None, None):
        return None
    if None in (ours, shares) or not 0 <= ours < shares:
        raise ValueError(
            "Several processes need --num-processes N and a --process-id from 0 to N - 1, with or "
            "without --coordinator."
        )
    return ours, shares


def _import_problem(name: str) -> Any:
    module, _, function = name.partition(":")
    if not (module and function) or module.endswith(".py"):
        raise ValueError(
            f"--problem {name} must read MODULE:FUNCTION, such as mine:draw for the function draw "
            "in the file mine.py."
        )
    if os.getcwd() not in sys.path:  # as `python -m` has it
        sys.path.insert(0, os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        raise ValueError(
            f"--problem {name} cannot be imported from this folder or Python's path: "
            f"{type(error).__name__}: {error}"
        ) from error


def _report(summary: Sweep, options: argparse.Namespace) -> None:
    print(summary)
    if summary.missing:
        left = np.concatenate([np.arange(gap.start, gap.stop) for gap in summary.missing])
        shares = np.unique(owners(left, options.count, options.num_processes or 1))
        print(f"left for --process-id {','.join(map(str, shares))}; the last one writes rows.csv")
        return
    if (held := read_settings(options.out)["count"]) > options.count:
        print(f"these are the first {options.count} of the {held} members in {options.out}")
    if (options.out / "rows.csv").exists():
        print(f"rows: {options.out / 'rows.csv'}")
    if kept := sum(summary.counts[outcome] for outcome in KEPT):
        goal = "end diagonal" if options.t1 is None else "reach t1"
        print(f"the {kept} that did not {goal}: {options.out / 'kept'}")
    if options.plot:
        figure, (ax,) = common.new_figure(1, 1)
        plot.sweep(summary, ax=ax)
        common.save_figure(figure, options.plot)


def command(options: argparse.Namespace) -> int:
    if options.plot and options.plot.parent == options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    common.check_output(options.plot, common.PICTURES, "--plot")
    share = _share(options)
    names = ("n", "density", "connected", "count", "seed", "t1", "solver", "rtol", "max_steps")
    settings = {name: getattr(options, name) for name in (*names, "chunk_size")}
    settings["progress"] = common.shows_progress()
    if options.problem is not None:
        settings["problem"] = _import_problem(options.problem)
    summary = sweep(options.out, **settings, share=share)
    if options.coordinator is not None:
        if options.process_id != 0:
            return 0
        # Process 0 ends with the whole sweep, and waiting for a dead process would never end.
        summary = sweep(options.out, **settings)
    _report(summary, options)
    return 0
