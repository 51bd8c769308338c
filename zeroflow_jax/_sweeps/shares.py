"""Divide a sweep among processes that have only the folder in common."""

import contextlib
import ctypes
import itertools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator

import jax

from .._inputs import as_count

# Members are dealt in rounds, so that those which a larger count adds are spread over all shares.
_ROUNDS = 16


def as_share(share: object) -> tuple[int, int]:
    if share is None:
        return jax.process_index(), jax.process_count()
    if not isinstance(share, tuple | list) or len(share) != 2:
        raise ValueError(f"share must be a pair (k, N) for the k-th of N shares, but is {share!r}.")
    ours, shares = as_count(share[0], "share[0]", 0), as_count(share[1], "share[1]")
    if ours >= shares:
        raise ValueError(f"share is {share!r}, but {shares} shares count from 0 to {shares - 1}.")
    return ours, shares


def deal(gaps: Iterable[range], count: int, shares: int) -> Iterator[tuple[int, range]]:
    """These members cut into ranges, each with its share. Nothing about a machine enters it."""
    whole = math.ceil(count / (_ROUNDS * shares)) * shares
    for gap in gaps:
        index = gap.start
        while index < gap.stop:
            first = index - index % whole
            length = min(whole, count - first)  # the last round may be short
            share = (index - first) * shares // length
            stop = min(first + ((share + 1) * length + shares - 1) // shares, gap.stop)
            yield share, range(index, stop)
            index = stop


def in_chunks(missing: Callable[[], Iterable[range]], chunk_size: int) -> Iterator[list[int]]:
    """The missing members in chunks, less those that other processes finish meanwhile."""
    left, position, due = iter(()), 0, -math.inf
    while True:
        if (now := time.monotonic()) >= due:
            left = itertools.chain(*(range(max(r.start, position), r.stop) for r in missing()))
            due = now + 100 * (time.monotonic() - now)  # looking takes at most 1% of the time
        if not (chunk := list(itertools.islice(left, chunk_size))):
            return
        yield chunk
        position = chunk[-1] + 1


@contextlib.contextmanager
def heeding_sigterm() -> Iterator[None]:
    """Give SIGTERM back to Python's handler or the default one, for a while.

    `jax.distributed.initialize` puts in a handler that only takes note of it. That is done in C,
    where the `signal` module can overwrite a handler but can neither see nor restore it.
    """
    handler, in_main = signal.getsignal(signal.SIGTERM), threading.main_thread()
    if not (jax.distributed.is_initialized() and threading.current_thread() is in_main):
        yield
        return
    address, number = ctypes.c_void_p, ctypes.c_int
    read = ctypes.PYFUNCTYPE(address, number)(("PyOS_getsig", ctypes.pythonapi))
    write = ctypes.PYFUNCTYPE(address, number, address)(("PyOS_setsig", ctypes.pythonapi))
    theirs = read(signal.SIGTERM)
    signal.signal(signal.SIGTERM, signal.SIG_DFL if handler is None else handler)
    try:
        yield
    finally:
        write(signal.SIGTERM, theirs)
