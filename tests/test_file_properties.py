"""Random matrices come back from every spelling, and damage never gives another matrix."""

import io
import re
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from spellings import BINARY, TEXT, WRITERS, load_content, written

CELL = re.compile(r"(?<![\w.^+-])-?\d+(?:[.,]\d+(?=[\s;]|$)|\.\d*)?(?:(?:[eE]|\*\^)[+-]?\d+)?")


def draws(spelling, count, least):
    """Dense and sparse matrices, of whole numbers and of fractions on any scale."""
    rng = np.random.default_rng(zlib.crc32(spelling.encode()))
    for k in range(count):
        n = rng.integers(least, 8)
        X = rng.integers(-3, 9, (n, n)) if k % 2 else rng.normal(size=(n, n))
        X = X * (1.0 if k % 2 else 10.0 ** rng.integers(-9, 9))
        X = np.triu(X * (rng.random((n, n)) < rng.uniform(0.4, 1.2))) + 0.0
        X[0, 0] += 11 * (X[0, 0] in (0, X[0, 1]))
        X[-1, -1] += 11 * (X[-1, -1] == X[0, 1])
        yield rng, X + np.triu(X, 1).T


@pytest.mark.parametrize("spelling", WRITERS)
def test_random_matrices_come_back(tmp_path, spelling):
    for _, X in draws(spelling, 10, 2):
        assert_array_equal(load_content(tmp_path, WRITERS[spelling](X)), X, strict=True)


def damaged_text(text, rng, counted):
    """Numbers stay whole or go whole: no reader can tell 2.5 from a 2.51 that was cut."""
    lines, cells = text.splitlines(keepends=True), list(CELL.finditer(text))
    for k in rng.permutation(len(cells))[:6]:
        start, stop = cells[k].span()
        yield text[:start] + text[stop:]
        yield text[:start] + text[stop + 1 :]
        if counted and k > 1:  # one number is a whole matrix
            yield text[:start]
    for k in range(len(lines)) if counted else ():
        if "*\n" not in lines[k]:  # without its factor, a printout is whole
            yield "".join(lines[:k] + lines[k + 1 :])
    for entry in re.finditer(r"(?m)^(\d+) \d+ \S+$|\((\d+), ?\d+\)", text):
        if re.search("coordinate|[Ss]parse", text):
            start, stop = entry.span(entry.lastindex)
            yield text[:start] + rng.choice(["0", "9", "-1"]) + text[stop:]


def damaged_binary(data, rng):
    for stop in rng.integers(1, len(data), 6):
        yield data[:stop]
        yield data[:stop] + data[stop + 8 :]
    if data.startswith(b"PK"):
        arrays = dict(np.load(io.BytesIO(data)))
        for name in arrays.keys() & {"indices", "indptr", "row", "col", "coords", "data"}:
            yield written(np.savez, **arrays | {name: arrays[name][..., :-1]})
            for index in (-1, 99) if name != "data" else ():
                spoilt = arrays[name].copy()
                spoilt.flat[rng.integers(spoilt.size)] = index
                yield written(np.savez, **arrays | {name: spoilt})


@pytest.mark.parametrize("spelling", WRITERS)
def test_damage_gives_the_same_matrix_or_an_error(tmp_path, spelling):
    refused = 0
    for rng, X in draws(spelling, 4, 3):
        content = WRITERS[spelling](X)
        if spelling in BINARY:
            files = damaged_binary(content, rng)
        else:
            files = damaged_text(content, rng, spelling in TEXT)
        for file in files:
            try:
                loaded = load_content(tmp_path, file)
            except ValueError:
                refused += 1
            else:
                assert np.array_equal(loaded, X), file
    assert refused > 10
