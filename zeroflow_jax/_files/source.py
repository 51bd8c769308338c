"""A file as a stream of limited length, so that a reader can refuse it before it is all read."""

import bz2
import gzip
import io
import lzma
from collections.abc import Iterator
from typing import Any

from .._memory import host_memory

BLOCK = 2**16
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def byte_limit(max_size: int) -> int:
    """Parsing takes many times a file's size, so this bounds what a small archive can cost."""
    return min(32 * max_size**2 + BLOCK, host_memory() // 32)


def too_long(limit: int) -> ValueError:
    return ValueError(f"it holds more than the limit of {limit / 2**20:,.1f} MiB.")


class Source:
    """The bytes of a file, unpacked if it is compressed. `head` shows the first block."""

    def __init__(self, file: Any, limit: int) -> None:
        start = file.peek(8)
        opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), None)
        self._file: Any = file if opener is None else opener(file)
        self.head: bytes = self._file.read(BLOCK)
        self.limit, self._taken = limit, 0

    def read(self, size: int) -> bytes:
        data = self.head[self._taken : self._taken + size]
        data += self._file.read(size - len(data))
        self._taken += len(data)
        if self._taken > self.limit:
            raise too_long(self.limit)
        return data

    def blocks(self) -> Iterator[bytes]:
        return iter(lambda: self.read(BLOCK), b"")

    def whole(self) -> io.BytesIO:
        data = io.BytesIO()
        data.writelines(self.blocks())
        data.seek(0)
        return data
