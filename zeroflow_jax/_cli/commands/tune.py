"""Find the D that brings a matrix closest to diagonal in a given time."""

import argparse
import json

import numpy as np

from ... import ZeroFlow, solve, tune
from .. import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_matrix_arguments(parser)
    add = parser.add_argument
    add("--t1", type=float, default=10.0, metavar="T", help="the time allowed; default: 10")
    add("--steps", type=int, default=100, metavar="N", help="optimizer steps; default: 100")
    add("--weight", type=float, default=1.0, metavar="W", help="the flow's weight; default: 1")
    add("--json", action="store_true", help="print one JSON object")


def command(options: argparse.Namespace) -> int:
    X0, flow = common.read_matrix(options), ZeroFlow(weight=options.weight)
    result = tune(X0, options.t1, steps=options.steps, flow=flow, progress=common.shows_progress())
    before, after = (
        float(solve(ZeroFlow(D, weight=options.weight), X0, options.t1).d_off)
        for D in (None, result.D)
    )
    gain, D = before / after if after else 1.0, np.asarray(result.D).tolist()
    if options.json:
        print(json.dumps({"D": D, "d_off_before": before, "d_off_after": after, "gain": gain}))
    else:
        print("D =", ",".join(f"{entry:.7g}" for entry in D))
        print(f"d_off at t = {options.t1:g}: {before:.2e} before, {after:.2e} after")
        print(f"gain: {gain:,.1f} times")
    return 0
