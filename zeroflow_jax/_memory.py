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


def control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control group and those above it, in v2 and in v1."""
    groups = {"": "/", controller: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(groups.keys() & controllers.split(","), group)
    for mount, group in groups.items():
        # A container sees its own group at the top of the mount, whatever its path is.
        inside = PurePosixPath(group.lstrip("/"))
        for folder in (inside, *inside.parents):
            yield root / "sys/fs/cgroup" / mount / folder


@functools.cache
def host_memory(root: Path = Path("/")) -> int:
    """Bytes of main memory, within the limit of a container or a cluster's job."""
    size = _ASSUMED
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for folder in control_groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):  # "max", or no such group
                size = min(size, int((folder / name).read_text()))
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
