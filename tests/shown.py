"""Does an example print what the manual shows? The rules allow for another machine's rounding.

- Words and whole numbers must be equal. Spacing does not count, and `...` stands for anything.
- A decimal may be off by one in its last digit.
- A figure below 1e-6 in the form 3.1e-11 is an error of a solver. It may be up to 30 times larger.
- A count before the word "steps" may be off by a quarter.
"""

import re
from decimal import Decimal

_NUMBER = r"-?\d+(?:\.(?!\.)\d*)?(?:e[-+]?\d+)?"


def _tokens(text):
    return re.findall(rf"\.\.\.|{_NUMBER}|\w+|\S", text)


def _agree(shown, printed, following):
    if not (re.fullmatch(_NUMBER, shown) and re.fullmatch(_NUMBER, printed)):
        return shown == printed
    a, b = Decimal(shown), Decimal(printed)
    if "e" in shown and abs(a) < 1e-6:
        return abs(b) <= max(30 * abs(a), Decimal("1e-14"))
    if following == "steps":
        return abs(a - b) <= a / 4
    # NumPy drops trailing zeros, so the longer of the two tells how far both were rounded.
    last = min(a.as_tuple().exponent, b.as_tuple().exponent)
    return abs(a - b) <= (Decimal(10) ** last if last < 0 else 0)


def matches(shown, printed):
    shown, printed = _tokens(shown), _tokens(printed)
    reached = {0}  # how many printed tokens the shown ones so far can stand for
    for token, following in zip(shown, [*shown[1:], ""], strict=False):
        if token == "..." and reached:
            reached = set(range(min(reached), len(printed) + 1))
        else:
            ahead = (k for k in reached if k < len(printed))
            reached = {k + 1 for k in ahead if _agree(token, printed[k], following)}
    return len(printed) in reached
