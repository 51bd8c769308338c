"""Run the benchmarks, all or those named, and print and plot their ratios."""

import argparse
import os
import platform
import sys

import fields
import jax
import solves
import steppers
from matplotlib.figure import Figure
from measure import Ratio, save_figure

PARTS = (
    solves.example2,
    steppers.precision,
    steppers.overhead,
    steppers.sizes,
    steppers.diagonalizing,
    steppers.slopes,
    solves.gradients,
    solves.batch,
    solves.sweeps,
    fields.growth,
    fields.routes,
)


def draw(ratios: list[Ratio]) -> None:
    figure = Figure(figsize=(8, 1.2 + 0.32 * len(ratios)), layout="constrained")
    ax = figure.subplots()
    colours = ["tab:blue" if ratio.met else "tab:red" for ratio in ratios]
    ax.barh([r.name for r in ratios], [r.value for r in ratios], color=colours, log=True)
    for row, ratio in enumerate(ratios):
        label = ax.get_yaxis_transform()
        ax.text(1.01, row, f"{ratio.value:.3g}", va="center", transform=label)
        if ratio.target is not None:
            ax.plot(ratio.target, row, "<" if ratio.at_most else ">", color="black")
    ax.set(
        xlim=(0.1, None), xlabel="ratio; a triangle is the target, and points to the better side"
    )
    ax.invert_yaxis()
    save_figure(figure, "ratios.png")


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    print(f"jax {jax.__version__}, {platform.machine()}, {os.cpu_count()} cores, {jax.devices()}")
    ratios = [ratio for name in names for ratio in parts[name]()]
    print()
    for ratio in ratios:
        target = (
            f"{'at most' if ratio.at_most else 'at least'} {ratio.target}" if ratio.target else ""
        )
        print(f"{ratio.name:52}{ratio.value:8.2f}  {target:14}{'' if ratio.met else 'MISSED'}")
    draw(ratios)


if __name__ == "__main__":
    main()
