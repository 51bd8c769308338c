"""Write a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike, *, overwrite: bool = True) -> Iterator[BinaryIO]:
    """An open file that appears at `path` once the block has ended without an error.

    With `overwrite=False`, the first of several writers wins and the others' work is dropped.
    """
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            os.replace(draft, path)
        else:
            try:
                os.link(draft, path)
            except OSError:  # it exists, or the file system has no links
                if not path.exists():
                    os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
