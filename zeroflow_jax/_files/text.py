"""From bytes to lines, and from a cell to a number."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|(?<=\d)([+-]\d{3}))?", re.ASCII
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None}
)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Numbers are ASCII, so UTF-16 without a mark has a zero in every other byte.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on numbers; a wrong guess can only garble the labels.
        return data.decode("cp1252", errors="replace")


def read_lines(data: bytes) -> list[str]:
    text = _decode(data).translate(_LOOKALIKES).rstrip("\0")
    if "\0" in text:
        raise ValueError(
            "it is a binary file of no known kind. Use Matrix Market, .npy, .npz, .mat or a text "
            "table."
        )
    return re.split(r"\r*\n|\r", text)


def parse_number(cell: str) -> float | None:
    """The whole cell as a number with a decimal point, or None."""
    match = _NUMBER.fullmatch(cell)
    if match is None or (match[3] and "." not in match[1]):
        return None
    return float(f"{match[1]}e{match[2] or match[3] or 0}")
