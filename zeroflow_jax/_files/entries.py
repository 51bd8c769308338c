"""Entries given one by one: as row, column and value, or as a run of values."""

import array
import itertools
import math
import mmap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .text import finite_number, whole_numbers

Tokens = Iterable[tuple[int, list[str]]]  # the words of each line, after its number


def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    """NumPy asks for huge pages, of which a diagonal touches all. These fill only where written."""
    size = 8 * math.prod(shape)
    if size < 2**26:
        return np.zeros(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(shape)


class Entries(NamedTuple):
    """Rows and columns count from 0, and `lines` says where each entry was read."""

    lines: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def dense(self, shape: tuple[int, ...]) -> np.ndarray:
        """Repeated entries add up."""
        X = _zeros(shape)
        np.add.at(X, (self.rows, self.columns), self.values)
        return X

    def mirrors(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions in the list of each (i, j) below the diagonal and of its (j, i)."""
        below, above = (np.flatnonzero(s * (self.rows - self.columns) > 0) for s in (1, -1))
        keys = self.rows[below] << 32 | self.columns[below]
        mirrored = self.columns[above] << 32 | self.rows[above]
        _, first, second = np.intersect1d(keys, mirrored, return_indices=True)
        return below[first], above[second]


def _check_count(found: int, promised: int) -> None:
    if found > promised:
        raise ValueError(f"its header promises {promised:,} entries, but more follow.")
    if found < promised:
        raise ValueError(
            f"its header promises {promised:,} entries, but {found:,} follow. Is it cut short?"
        )


def read_entries(lines: Tokens, shape: tuple[int, ...], count: int) -> Entries:
    """`count` lines of a row, a column and a value. Indices count from 1 in the file."""
    places, values = array.array("q"), array.array("d")
    for line, cells in itertools.islice(lines, count + 1):
        i, j = whole_numbers(line, cells[:2], 2, "a row and a column")
        if not (1 <= i <= shape[0] and 1 <= j <= shape[1]):
            last = shape[0] if not 1 <= i <= shape[0] else shape[1]
            raise ValueError(f"line {line} has entry ({i}, {j}); indices run from 1 to {last}.")
        if len(cells) != 3:
            raise ValueError(f"line {line} should end in one number, not {' '.join(cells[2:])!r}.")
        values.append(finite_number(line, cells[2]))
        places.extend((line, i - 1, j - 1))
    _check_count(len(values), count)
    numbers, rows, columns = np.array(places, np.int64).reshape(-1, 3).T
    return Entries(numbers, rows, columns, np.array(values))


def read_values(lines: Tokens, count: int) -> np.ndarray:
    numbers = (finite_number(line, cell) for line, cells in lines for cell in cells)
    values = np.fromiter(itertools.islice(numbers, count + 1), float)
    _check_count(len(values), count)
    return values
