"""Divide a sweep among processes that have only the folder in common."""

import contextlib
import ctypes
import math
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._inputs import as_count

# Members are dealt in rounds, so that those which a larger count adds are spread over all shares.
_ROUNDS = 16


def as_share(share: Any) -> tuple[int, int]:
    if share is None:
        return jax.process_index(), jax.process_count()
    if not isinstance(share, tuple | list) or len(share) != 2:
        raise ValueError(f"share must be a pair (k, N) for the k-th of N shares, but is {share!r}.")
    ours, shares = as_count(share[0], "share[0]", 0), as_count(share[1], "share[1]")
    if ours >= shares:
        raise ValueError(f"share is {share!r}, but {shares} shares count from 0 to {shares - 1}.")
    return ours, shares


def owners(indices: np.ndarray, count: int, shares: int) -> np.ndarray:
    """The share that each member belongs to. Nothing about a machine enters it."""
    whole = math.ceil(count / (_ROUNDS * shares)) * shares
    place = indices % whole
    return place * shares // np.minimum(whole, count - (indices - place))  # the last may be short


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
