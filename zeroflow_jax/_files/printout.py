"""What MATLAB and Octave print: a common factor, blocks of columns, or a list of entries."""

import dataclasses
import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from .cells import is_text
from .entries import read_entries
from .request import Request
from .text import NUMBER, Line, finite_number, is_comment

_NAME = re.compile(r"([A-Za-z][\w.]*) =(?: *\d+[x×]\d+.*)?")
_FACTOR = re.compile(rf"({NUMBER})\s*[*×]")
_COLUMNS = re.compile(r"Columns? (\d+)(?: (?:through|and|to) (\d+))?:?")
_ENTRY = re.compile(r"\((\d+),(\d+)\)\s+(.*)|\((\d+), (\d+)\) -> (.*)")
_SPARSE = re.compile(
    r"(\d+)[x×](\d+) sparse .*\((\d+) nonzero|rows = (\d+), cols = (\d+), nnz = (\d+)"
)
_WORDS = re.compile(r"[^\W\d]|>>|\d+[x×]\d+ ")  # a name, a prompt, or "3×3 int32 matrix"


def is_printout(start: str, request: Request) -> bool:
    """One plain matrix under a name is only a table with a title."""
    lines = [line.strip() for line in start.split("\n")]
    names = sum(bool(_NAME.fullmatch(line)) for line in lines)
    marked = any(mark.fullmatch(line) for line in lines for mark in (_FACTOR, _COLUMNS, _ENTRY))
    return marked or names > (request.name is None)


@dataclasses.dataclass
class _Block:
    """Rows under a heading such as "Columns 1 through 8", if there is one."""

    line: int
    columns: range | None
    rows: list[tuple[int, list[str]]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class _Variable:
    name: str
    factor: str = "1"
    sparse: list[int] | None = None  # rows, columns and entries
    blocks: list[_Block] = dataclasses.field(default_factory=list)

    def shape(self) -> tuple[int, int]:
        if self.sparse:
            return self.sparse[0], self.sparse[1]
        widths = (len(block.rows[0][1]) for block in self.blocks if block.rows)
        return len(self.blocks[0].rows), sum(widths)

    def add_row(self, line: int, cells: list[str], request: Request) -> None:
        if not self.blocks:
            self.blocks.append(_Block(line, None))
        # In decimal, so that 1.0e+03 times 1.3001 is the float that 1300.1 is.
        for k in range(2 if self.sparse else 0, len(cells)) if self.factor != "1" else ():
            if re.fullmatch(NUMBER, cells[k]):
                cells[k] = str(Decimal(cells[k]) * Decimal(self.factor))
        self.blocks[-1].rows.append((line, cells))
        if max(len(cells), 0 if self.sparse else len(self.blocks[-1].rows)) > request.max_size:
            raise request.too_large(f"the matrix is still growing on line {line:,}")


def _variables(lines: Iterator[Line], request: Request) -> list[_Variable]:
    variables = [_Variable("")]
    for line, text in lines:
        text, variable = text.strip(), variables[-1]
        if match := _NAME.fullmatch(text):
            variables.append(variable := _Variable(match[1]))
        if match := _SPARSE.search(text):
            variable.sparse = [int(group) for group in match.groups() if group]
            if request.name in (None, variable.name):
                request.check_shape(variable.shape())
        elif match := _FACTOR.fullmatch(text):
            if variable.blocks or variable.factor != "1":
                raise ValueError(f"the factor on line {line} must stand once, above all rows.")
            variable.factor = match[1]
        elif match := _COLUMNS.fullmatch(text):
            variable.blocks.append(
                _Block(line, range(int(match[1]) - 1, int(match[2] or match[1])))
            )
        elif match := _ENTRY.fullmatch(text):
            if not variable.sparse:
                raise ValueError(
                    f"line {line} is from the printout of a sparse matrix, and nothing gives its "
                    "size. Print full(A), or save a .mat."
                )
            variable.add_row(line, " ".join(filter(None, match.groups())).split(), request)
        elif not (is_comment(text) or (_WORDS.match(text) and is_text(text.split()[0]))):
            variable.add_row(line, text.split(), request)
    return [variable for variable in variables if variable.blocks or variable.sparse]


def _joined(blocks: list[_Block]) -> np.ndarray:
    if len(blocks) == 1 and blocks[0].columns:
        raise ValueError(f"line {blocks[0].line} heads the only block of columns. Is it cut short?")
    parts, done, height = [], 0, len(blocks[0].rows)
    for block in blocks:
        columns = block.columns or range(len(block.rows[0][1]))
        if columns.start != done or len(block.rows) != height:
            raise ValueError(
                f"the block on line {block.line} should have {height} rows and start at column "
                f"{done + 1}. Is a part of the printout lost?"
            )
        parts.append([[finite_number(line, cell) for cell in cells] for line, cells in block.rows])
        for line, cells in block.rows:
            if len(cells) != len(columns):
                raise ValueError(f"line {line} has {len(cells)} entries, not {len(columns)}.")
        done = columns.stop
    return np.hstack(parts)


def read_printout(lines: Iterator[Line], request: Request) -> np.ndarray:
    variables = _variables(lines, request)
    name = request.pick((each.name, each.shape()) for each in variables)
    variable = next(each for each in variables if each.name == name)
    if variable.sparse:
        rows, shape = (row for block in variable.blocks for row in block.rows), variable.shape()
        X = read_entries(rows, shape, variable.sparse[2]).dense(shape)
    else:
        X = _joined(variable.blocks)
    request.check_shape(X.shape)
    return X
