"""Tell problems apart by what they do: where their first members start, and where they head.

A name says nothing of an edited function or a closure, and source text changes with a comment.
"""

from collections.abc import Sequence

import numpy as np

from .members import Member

PROBES = 64
# For each member, one number from X0 and one from flow(X0).
Fingerprint = list[list[float]]


def _digest(matrix: np.ndarray) -> float:
    """A weighted sum, and no hash, since another machine may round differently."""
    weights = np.cos(np.arange(1.0, matrix.size + 1) ** 2)
    return float(weights @ np.nan_to_num(matrix.astype(float).ravel(), posinf=0, neginf=0))


def fingerprint(members: Sequence[Member]) -> Fingerprint:
    """It refuses a problem that gives nothing but invalid members."""
    pairs, faults = [], []
    for flow, X0, _ in members:
        try:
            velocity = np.asarray(flow(X0))
        except ValueError as error:
            velocity = np.zeros(0)
            faults.append(error)
        pairs.append([_digest(X0), _digest(velocity)])
    if len(faults) == len(members) > 1:
        raise ValueError(f"The first {len(members)} members are all invalid. Member 0: {faults[0]}")
    return pairs


def first_difference(ours: Fingerprint, theirs: Fingerprint) -> str | None:
    """In words, among the members that both cover."""
    for index, ((start, velocity), other) in enumerate(zip(ours, theirs, strict=False)):
        if not np.isclose(start, other[0], rtol=1e-9, atol=0):
            return f"member {index} has another start"
        # At an equilibrium the velocity is only rounding.
        if not np.isclose(velocity, other[1], 1e-6, 1e-12 * abs(start), equal_nan=True):
            return f"member {index} has another flow"
    return None
