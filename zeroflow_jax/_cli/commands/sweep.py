"""Test the paper's conjecture on many random patterns. The same command resumes a sweep."""

import argparse
from pathlib import Path

import jax

from ... import plot
from ..._verbs.sweep import MAX_STEPS, RTOL, finish, sweep
from .. import common

# Processes wait for each other only at the end, and shares can differ by hours.
_PATIENCE = 7 * 24 * 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=int, required=True, help="the size of the matrices")
    add("--density", type=float, required=True, metavar="P", help="the probability of each edge")
    add("--count", type=int, required=True, metavar="C", help="how many members")
    add("--seed", type=int, required=True, metavar="S", help="the seed of all members")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--connected", action="store_true", help="draw connected patterns only")
    add("--rtol", type=float, default=RTOL, help=f"default: {RTOL}; diagonal is d_off <= 100 rtol")
    add("--max-steps", type=int, default=MAX_STEPS, metavar="N", help=f"default: {MAX_STEPS}")
    add("--chunk-size", type=int, metavar="N", help="the members written at a time")
    add("--plot", type=Path, metavar="FILE", help="draw the summary (.png, .pdf or .svg)")
    add = parser.add_argument_group("several machines, which share DIR").add_argument
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    add("--num-processes", type=int, metavar="N")
    add("--process-id", type=int, metavar="K", help="from 0 to N - 1")


def _join(options: argparse.Namespace) -> bool:
    address, processes, ours = options.coordinator, options.num_processes, options.process_id
    if (address, processes, ours) == (None, None, None):
        return False
    if None in (address, processes, ours) or ":" not in address or not 0 <= ours < processes:
        raise ValueError(
            "Several machines need --coordinator HOST:PORT, --num-processes N and a --process-id "
            "from 0 to N - 1."
        )
    # Members are independent, so the processes need no connections among themselves.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address,
        processes,
        ours,
        coordinator_bind_address=address if address.startswith("127.") else None,
        shutdown_timeout_seconds=_PATIENCE,
    )
    return True


def command(options: argparse.Namespace) -> int:
    if options.plot and options.plot.parent == options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    common.check_output(options.plot, common.PICTURES, "--plot")
    distributed = _join(options)
    names = ("n", "density", "count", "seed", "connected", "rtol", "max_steps", "chunk_size")
    settings = {name: getattr(options, name) for name in names}
    summary = sweep(options.out, **settings, progress=common.shows_progress())
    if distributed:
        jax.distributed.shutdown()  # returns once every process has arrived
        if options.process_id != 0:
            return 0
        summary = finish(options.out)
    if len(summary.t) < options.count:
        raise ValueError(
            f"{options.out} holds {len(summary.t)} of {options.count} members. All processes must "
            "share that folder and use one --chunk-size; run the command again to fill the gaps."
        )
    print(summary)
    print(f"rows: {options.out / 'rows.csv'}")
    if kept := options.count - summary.counts["diagonal"]:
        print(f"the {kept} that did not end diagonal: {options.out / 'kept'}")
    if options.plot:
        figure, (ax,) = common.new_figure(1, 1)
        plot.sweep(summary, ax=ax)
        common.save_figure(figure, options.plot)
    return 0
