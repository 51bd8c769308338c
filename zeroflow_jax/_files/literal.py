"""Matrices in brackets: as MATLAB, Octave, NumPy, JSON and Mathematica write or print them.

This is no interpreter. Whatever stands around the brackets and could change a value is refused.
"""

import itertools
import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from .request import Request, TooLarge, elided, too_complex
from .text import COMPLEX, DIGITS, ELLIPSES, NUMBER

_COMMENT = re.compile(
    r"\(\*.*?\*\)|^[ \t]*%\{\s*$.*?^[ \t]*%\}|(?:[%#]|^```|^//)[^\n]*", re.DOTALL | re.MULTILINE
)
_WRAPPER = (
    r"(?:\w+\.)*(?:(?:array|asarray|Array|matrix|Matrix|tensor|sparse|full|double)\("
    r"|(?:MatrixForm|SparseArray|N)\[)\s*"
)
_OPENING = (
    r"(?:(?:>>>?|octave:\d+>|(?:In|Out) ?\[\d+\](?://\w+)?:?=?)\s*)?"
    rf"(?:(?P<name>[A-Za-z_][\w.]*)[ \t]*:?=\s*)?(?:(?P<factor>{NUMBER})\s*\.?\*\s*)?"
    rf"(?:{_WRAPPER})*(?=[\[{{])"
)
_START = re.compile(_OPENING)
_FIRST = r"(?:[-+.\d]|np\.|[Tt]rue|[Ff]alse|(?i:nan|inf)|null|<<)"
# Brackets with more behind them on their line, as in R's "[1,] 4 5", are a table's labels.
_LITERAL = re.compile(
    rf"(?:^|;)[ \t]*(?!\[[^\[\]\n]*[\])][ \t,;]*[-+\w\"\[]){_OPENING}[\[{{]\s*"
    rf"(?:[\[{{][\[{{\s]*|{_FIRST}[^\s,;\]}}]*[\s,;]+){_FIRST}",
    re.MULTILINE,
)
_END = re.compile(
    r"(?:\s*(?:[)\]]|,\s*(?:dtype|weak_type|device)=[\w.'\":]+|//\s*(?:MatrixForm|N)\b))*"
    r"[ \t]*(?:;|$)",
    re.MULTILINE,
)
# Space, a number given a name, an import, or nothing but words.
_HARMLESS = re.compile(
    rf"[\s;]+|(?P<name>\w+)[ \t]*=[ \t]*{NUMBER}[ \t]*(?:;|$)|(?:import|from) [\w., ]+$"
    r"|(?:>>>?[ \t]*)?(?:(?:print|disp)\(\w+\)|[^\W\d][\w \t,:]*\.?)?[ \t]*(?:;|$)",
    re.MULTILINE,
)
_TOKEN = re.compile(r"[\[\]{};\n]|(?P<more>\.\.\.[ \t]*\n)|,(?=\s*,)|(?:\\\n|[^\s,;\[\]{}])+")
# Mathematica marks precision with a backtick, and writes *^ for e.
_VALUE = re.compile(
    rf"(?:np\.\w+\()?([+-]?{DIGITS})(?:`+[\d.]*)?(?:(?:[eEdD]|\*\^|\*10\^)([+-]?\d+))?"
    rf"(?:/({DIGITS}))?\)?",
    re.ASCII,
)
_TRUTH = {"True": "1", "False": "0", "true": "1", "false": "0"}
_TRIAL = 16  # blocks
_CLOSING = {"[": "]", "{": "}"}


def _without_comments(text: str) -> str:
    return _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)


def is_literal(start: str) -> bool:
    return bool(_LITERAL.search(_without_comments(start)))


def _line(text: str, at: int) -> int:
    return text.count("\n", 0, at) + 1


def _value(text: str, token: re.Match[str], factor: Decimal) -> float:
    word = token[0].replace("\\\n", "").strip()
    if (match := _VALUE.fullmatch(_TRUTH.get(word, word))) and float(match[3] or 1):
        number = f"{match[1]}e{match[2] or 0}"
        return float(number if factor == 1 else Decimal(number) * factor) / float(match[3] or 1)
    line = _line(text, token.start())
    if word in ELLIPSES or re.match("<<|«", word):
        raise elided(line)
    if COMPLEX.fullmatch(word) or word.endswith("I"):
        raise too_complex()
    if word == ",":
        raise ValueError(f"line {line} has an empty entry. Give every entry, zeros included.")
    raise ValueError(f"line {line} holds {word[:40]!r}, which is not a finite number.")


def _read_brackets(text: str, start: re.Match[str], request: Request) -> tuple[np.ndarray, int]:
    """The array whose first bracket follows `start`, and the place after its last."""
    factor = Decimal(start["factor"] or 1)
    rows: list[list[float]] = []
    row: list[float] = []
    opened: list[str] = []
    for token in _TOKEN.finditer(text, start.end()):
        word, ends_row = token[0], False
        if word in _CLOSING:
            opened.append(word)
            if row or len(opened) > 2:
                line = _line(text, token.start())
                raise ValueError(f"the brackets on line {line} are not those of a matrix's rows.")
        elif word in ("]", "}"):
            if _CLOSING[opened.pop()] != word:
                raise ValueError(f"the brackets on line {_line(text, token.start())} do not match.")
            ends_row = True
        elif word in (";", "\n"):
            # A line ends a row in MATLAB's brackets only. A list merely wraps.
            ends_row = word == ";" or (opened == ["["] and text[token.start() - 1] != ",")
        elif word != "\\\n" and not (token["more"] and opened == ["["]):  # or the line goes on
            row.append(_value(text, token, factor))
        if max(len(row), len(rows)) > request.max_size:
            raise request.too_large(
                f"the matrix is still growing on line {_line(text, token.start()):,}"
            )
        if ends_row and row:
            rows.append(row)
            row = []
        if not opened:
            return _stacked(rows, _line(text, start.end())), token.end()
    raise ValueError(
        f"the bracket on line {_line(text, start.end())} never closes. Is it cut short?"
    )


def _stacked(rows: list[list[float]], line: int) -> np.ndarray:
    for k, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"in the matrix that starts on line {line}, row {k + 1} has {len(row)} entries but "
                f"row 1 has {len(rows[0])}."
            )
    return np.array(rows, ndmin=2)


def _not_understood(text: str, at: int) -> ValueError:
    code = text[at : at + 40].strip().partition("\n")[0]
    return ValueError(
        f"line {_line(text, at)} holds {code!r}, which may change the matrix, and code is never "
        "run. Remove it, or run it and save the result."
    )


def _arrays(text: str, request: Request) -> list[tuple[str, np.ndarray]]:
    text, at = _without_comments(text), 0
    found: list[tuple[str, np.ndarray]] = []
    while at < len(text):
        if start := _START.match(text, at):
            X, at = _read_brackets(text, start, request)
            found.append((start["name"] or "", X))
            match = _END.match(text, at)
        elif (match := _HARMLESS.match(text, at)) and match["name"]:
            found.append((match["name"], np.zeros(())))
        if match is None:
            raise _not_understood(text, at)
        at = match.end()
    return found


def read_literal(blocks: Iterator[str], request: Request) -> np.ndarray:
    text = "".join(itertools.islice(blocks, _TRIAL))
    if (more := next(blocks, None)) is not None:
        try:  # a long file may be refused by its start
            _arrays(text, request)
        except ValueError as error:
            if isinstance(error, TooLarge):
                raise
        text = "".join([text, more, *blocks])
    found = _arrays(text, request)
    X = dict(found)[request.pick((name, X.shape) for name, X in found)]
    request.check_shape(X.shape)
    return X
