"""Keep compiled programs from one command to the next, in JAX's persistent cache.

JAX's own size limit is not used. It takes a lock for every look-up, and one command that is killed
between writing an entry and its time stamp stops all later writes.
"""

import contextlib
import hashlib
import os
import platform
import re
import time
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import platformdirs

from .._files.atomic import DRAFT

_LIMIT = 256 * 2**20
_DRAFT_SECONDS = 3600  # a younger draft may belong to a command that is still writing it
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"

in_use: ContextVar[Path | None] = ContextVar("in_use", default=None)


def _processor() -> str:
    """Programs use all that their processor can do, and a cluster's nodes share a home folder."""
    kind = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        kind = next((line for line in lines if line.startswith(("flags", "Features"))), kind)
    return hashlib.sha256(kind.encode()).hexdigest()[:12]


def _folder() -> Path | None:
    """The cache's folder, if there is to be one. Its entries are code, so it must be private."""
    chosen = os.environ.get("ZEROFLOW_CACHE")
    if chosen and chosen.lower() in ("off", "0", "no", "false"):
        return None
    try:
        base = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("zeroflow_jax")
        folder = base / f"programs-{_processor()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second, where there is no home folder
        return None
    shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def _entries(folder: Path, form: re.Pattern[str] = _ENTRY) -> Iterator[tuple[Path, os.stat_result]]:
    """The files whose names have this form. Another command may remove one at any time."""
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            with contextlib.suppress(OSError):
                if form.fullmatch(path.name):
                    yield path, path.stat()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def prune(folder: Path, limit: int = _LIMIT) -> None:
    """Keep the entries that were used last, and remove the drafts of commands that were killed."""
    for path, status in _entries(folder, DRAFT):
        if status.st_mtime < time.time() - _DRAFT_SECONDS:
            _remove(path)
    entries = sorted(_entries(folder), key=lambda e: -max(e[1].st_atime, e[1].st_mtime))
    for path, status in entries:
        limit -= status.st_size
        if limit < 0:
            _remove(path)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """For a process of its own, as JAX's settings stay changed. The user's settings come first."""
    theirs = jax.config.jax_compilation_cache_dir or not jax.config.jax_enable_compilation_cache  # pyright: ignore
    if theirs or (folder := _folder()) is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", None)  # these have no bound
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        """JAX compiles afresh when it cannot read an entry, but never replaces one."""
        if not (fault := re.match(_FAULT, str(message))):
            return show(message, *details, **more)
        for path, _ in _entries(folder):
            if path.name.rsplit("-", 2)[0] == fault[2]:
                _remove(path)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = repair
        token = in_use.set(folder)
        try:
            yield
        finally:
            in_use.reset(token)
            prune(folder)
