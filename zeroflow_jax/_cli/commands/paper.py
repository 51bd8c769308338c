"""Run the paper's Section 4, compare with its figures and draw its plots."""

import argparse
from pathlib import Path

from tqdm import tqdm

from ... import plot
from .. import experiments as paper
from ..common import new_figure, save_figure, shows_progress

_LEVEL = 1e-10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures"
    )


def command(options: argparse.Namespace) -> int:
    options.out.mkdir(parents=True, exist_ok=True)
    cases = tqdm(paper.cases(), unit="matrix", disable=not shows_progress(), leave=False)
    results = [(case, paper.run(case)) for case in cases]

    print(f"Dopri5, rtol = atol = {paper.TOLERANCE:g}, D = diag(1, ..., n)\n")
    row = "{:<11}{:<16}{:>7}{:>7}{:>11}  {:<16}{:>11}{:>18}".format
    head = "X0", "flow", "t1", "steps", "max d_ev", "in the paper", "d_off(t1)", "t to d_off 1e-10"
    print(row(*head))
    winners = []
    for case, runs in results:
        times = {name: paper.time_to_reach(sol, _LEVEL) for name, sol in runs.items()}
        for (name, sol), theirs in zip(runs.items(), case.d_ev, strict=True):
            ours = f"{sol.t:.4g}", int(sol.num_steps), f"{sol.monitors()[0].max():.1e}"
            reached = f"{times[name]:.3g}" if times[name] < float("inf") else "not by t1"
            print(row(case.name, name, *ours, theirs, f"{sol.d_off:.1e}", reached))
        winners.append((case.name, min(times, key=times.__getitem__), case.faster))
    print()
    for cells in [("X0", "converges first", "in the paper"), *winners]:
        print("{:<11}{:<18}{}".format(*cells))

    print()
    for number in (1, 2, 3):
        panels = [(case, runs) for case, runs in results if case.figure == number]
        figure, axes = new_figure(*((1, 1) if len(panels) == 1 else (2, 2)))
        for ax, (case, runs) in zip(axes, panels, strict=True):
            plot.monitors(runs, d_ev=False, ax=ax).set_title(case.name)
            if case.t1[0] != case.t1[1]:
                ax.set_xscale("log")
        path = options.out / f"figure{number}.png"
        save_figure(figure, path)
        print(f"wrote {path}")
    return 0
