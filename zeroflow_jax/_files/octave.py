"""Octave's text files, as `save` writes them: each variable under lines such as "# rows: 3"."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .entries import read_entries, read_values
from .request import Request, too_complex
from .text import Line, is_comment, whole_numbers

OCTAVE = re.compile(
    r"^[#%] (type: .*(matrix|scalar|struct|string|range|cell)|nnz: \d+|ndims: \d+)\s*$",
    re.MULTILINE,
)
_KEY = re.compile(r"[#%] (name|type|rows|columns|nnz|ndims): *(.*)")
_READABLE = re.compile(r"(global )?(float |sparse )?(u?int\d+ |bool |diagonal )?matrix")


class _Variable(NamedTuple):
    keys: dict[str, Line]
    body: list[Line]

    def word(self, key: str) -> str:
        return self.keys.get(key, (0, ""))[1]

    def count(self, key: str) -> int:
        if key not in self.keys:
            raise ValueError(f"Octave's line '# {key}: ...' is missing. Is it cut short?")
        return whole_numbers(self.keys[key][0], [self.word(key)], 1, f"the {key}")[0]

    def shape(self) -> tuple[int, ...]:
        if "ndims" not in self.keys:
            return self.count("rows"), self.count("columns")
        line, text = self.body[0]
        return tuple(whole_numbers(line, text.split(), self.count("ndims"), "the size"))


def _variables(lines: Iterator[Line], request: Request) -> Iterator[_Variable]:
    variable = _Variable({}, [])
    for line, text in lines:
        if match := _KEY.match(text):
            if match[1] == "name" or match[1] in variable.keys:
                yield variable
                variable = _Variable({}, [])
            variable.keys[match[1]] = line, match[2].strip()
        elif not is_comment(text):
            variable.body.append((line, text))
            wanted = request.name in (None, variable.word("name"))
            first = len(variable.body) == 1 and variable.word("type").endswith("matrix")
            if wanted and first:
                request.check_candidate(variable.shape())
    yield variable


def read_octave(lines: Iterator[Line], request: Request) -> np.ndarray:
    variables = list(_variables(lines, request))
    for variable in variables:
        if variable.body and "type" not in variable.keys:
            raise ValueError(f"line {variable.body[0][0]} has no '# type: ...' above it.")
    matrices = [each for each in variables if each.word("type").endswith("matrix")]
    name = request.pick((each.word("name"), each.shape()) for each in matrices)
    variable = next(each for each in matrices if each.word("name") == name)
    kind, shape = variable.word("type"), variable.shape()
    if "complex" in kind:
        raise too_complex()
    if not _READABLE.fullmatch(kind):
        raise ValueError(f"it holds an Octave {kind}. Save full({name}) instead.")
    request.check_shape(shape)
    rows = ((line, text.split()) for line, text in variable.body)
    if "sparse" in kind:
        return read_entries(rows, shape, variable.count("nnz")).dense(shape)
    if "diagonal" in kind:
        return np.eye(*shape[:2]) * read_values(rows, min(shape))  # pyright: ignore
    if "ndims" in variable.keys:
        values = read_values(itertools.islice(rows, 1, None), shape[0] * shape[-1])
        return values.reshape(shape, order="F")
    return read_values(rows, shape[0] * shape[1]).reshape(shape)
