"""The shape of a batch's work: its devices, chunks, lanes and threads."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._cores import cores
from .._inputs import as_count
from .._memory import host_memory, memory_size, require_memory
from .budget import Footprint
from .placement import Placement, is_staged, place

SCHEDULES = ("auto", "sequential", "vectorized")
_SHARE = 1 / 8  # of a device's memory, for the lanes and again for the queue
_SEQUENCE = 8  # members in a sequential chunk: short ones balance the load
_LANES, _CPU_LANES = 4096, 16
_CACHE = 2**23  # bytes in a CPU's lanes, beyond which more of them only slow it down
_QUEUE = 8  # members in a chunk for each lane
_QUEUE_BYTES = 2**30  # a direct call fills a whole chunk, however few its members


class Layout(NamedTuple):
    """
    Attributes:
        share: the members of a chunk that one device takes.
        lanes: how many of them step at once, or None in the sequential schedule.
        block: how many of them are differentiated at once.
        threads: the chunks that run at once.
    """

    placement: Placement
    share: int
    lanes: int | None
    block: int | None
    threads: int


def lay_out(
    count: int,
    member_bytes: float,
    schedule: str,
    chunk_size: int | None,
    *,
    inputs: Any,
    measure: Callable[[], Footprint],
) -> Layout:
    """The batch runs where `inputs` live. Only lanes are many enough to be worth a `measure`."""
    if schedule not in SCHEDULES:
        raise ValueError(f"schedule must be one of {', '.join(SCHEDULES)}, but is {schedule!r}.")
    placement = place(inputs)
    on_cpu, devices = placement.device.platform == "cpu", placement.size
    vectorized = not on_cpu if schedule == "auto" else schedule == "vectorized"
    memory = _SHARE * (host_memory() / devices if on_cpu else memory_size())
    each, asked = math.ceil(count / devices), None
    if chunk_size is not None:
        asked = math.ceil(min(as_count(chunk_size, "chunk_size"), max(count, _LANES)) / devices)
    size = measure() if vectorized else Footprint(member_bytes)

    def fitting(most: float, space: float, one: float) -> int:
        return max(int(min(most, space / one if one else most)), 1)

    if not vectorized:
        share, lanes, block = asked or _SEQUENCE, None, None
    else:
        lanes = max(fitting(_CPU_LANES, _CACHE, size.stepping), 4) if on_cpu else _LANES
        room = min(memory, _QUEUE_BYTES)
        lanes = asked or fitting(fitting(lanes, memory, size.stepping), room, size.waiting)
        share = max(fitting(_QUEUE * lanes, room, size.waiting), lanes) if size.waiting else lanes
        block = fitting(lanes if asked else math.ceil(lanes / 4), memory, size.reversing)
        # Under jit a new count compiles anyway, so no room need be kept for a larger one.
        if is_staged() or not size.waiting:
            share, lanes, block = (min(x, each) for x in (share, lanes, block))
    busy = (lanes or 1) * size.stepping + share * size.waiting
    require_memory(busy, f"A chunk of {lanes or 1}", "Lower chunk_size.")
    threads = fitting(cores() // devices, 2 * memory, busy) if on_cpu else 1
    return Layout(placement, share, lanes, block, threads)
