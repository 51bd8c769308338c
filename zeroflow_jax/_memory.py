"""Refuse a problem that cannot fit in memory before anything is allocated."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

_ASSUMED = 16 * 2**30  # where the system does not say
# What any run holds for each entry of its matrix: the stages of a step, and their temporaries.
RUN_BYTES = 8.0 * 60
ALGEBRA_BYTES = 8.0 * 4  # and what a few products of matrices hold


def _limit_files(root: Path) -> Iterator[Path]:
    """Where this process's control group and those above it state a limit, in v1 or v2."""
    groups = {"memory.max": "/", "memory.limit_in_bytes": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                groups["memory.max"] = group
            elif "memory" in controllers.split(","):
                groups["memory.limit_in_bytes"] = group
    for (file, group), mount in zip(groups.items(), ("", "memory"), strict=True):
        # A container sees its own group at the top of the mount, whatever its path is.
        inside = PurePosixPath(group.lstrip("/"))
        for folder in (inside, *inside.parents):
            yield root / "sys/fs/cgroup" / mount / folder / file


@functools.cache
def host_memory(root: Path = Path("/")) -> int:
    """Bytes of main memory, within the limit of a container or a cluster's job."""
    size = _ASSUMED
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _limit_files(root):
        with contextlib.suppress(ValueError, OSError):  # "max", or no such group
            size = min(size, int(path.read_text()))
    return size


@functools.cache
def memory_size() -> int:
    """Bytes on the default device: the accelerator's, or the host's."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(size: float, what: str, remedy: str = "Use a smaller matrix.") -> None:
    if size > memory_size():
        raise ValueError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and there are "
            f"{memory_size() / 2**30:,.1f} GiB. {remedy}"
        )
