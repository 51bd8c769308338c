"""Refuse a problem that cannot fit in memory before anything is allocated."""

import contextlib
import functools
import os
from pathlib import Path

import jax

_ASSUMED = 16 * 2**30  # where the system does not say


@functools.cache
def memory_size() -> int:
    """Bytes on the default device: the accelerator's, or the host's within a container's limit."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit
    size = _ASSUMED
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size


def require_memory(size: float, what: str, remedy: str = "Use a smaller matrix.") -> None:
    if size > memory_size():
        raise ValueError(
            f"{what} needs about {size / 2**30:,.0f} GiB of memory, and there are "
            f"{memory_size() / 2**30:,.0f} GiB. {remedy}"
        )
