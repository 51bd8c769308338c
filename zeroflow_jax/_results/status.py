"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. The numbers are stored in saved runs, so they never change."""

    END_TIME = 0
    DIAGONAL = 1
    AT_REST = 2
    OUT_OF_STEPS = 3
    DRIFTED = 4
    NON_FINITE = 5
    INVALID_INPUT = 6
    NOT_FOUND = 7

    def __str__(self) -> str:
        return _WORDS[self]


_WORDS = {
    Status.END_TIME: "end time reached",
    Status.DIAGONAL: "diagonal",
    Status.AT_REST: "at rest but not diagonal",
    Status.OUT_OF_STEPS: "out of steps",
    Status.DRIFTED: "spectrum drifted",
    Status.NON_FINITE: "non-finite",
    Status.INVALID_INPUT: "invalid input",
    Status.NOT_FOUND: "not found",
}

FIRST_FAILURE = Status.OUT_OF_STEPS

ADVICE = {
    Status.OUT_OF_STEPS: (
        "The flow is stiff here, or the time is long. Raise max_steps, or loosen rtol."
    ),
    Status.DRIFTED: (
        "The tolerance is too loose for a run this long, or the path ran close to a singular "
        "λ-system. Tighten rtol and atol. A generator of your own must be skew all along."
    ),
    Status.NON_FINITE: (
        "The field became NaN or infinite, however small the step. Check v or the generator if it "
        "is your own; otherwise rescale X0 and D."
    ),
    Status.INVALID_INPUT: (
        "X0 and D must be finite and symmetric, X0 inside the pattern, the weight and tolerances "
        "positive, ts sorted within [0, t1], a generator skew. Solve this one matrix outside jit "
        "and vmap to have the fault named."
    ),
    Status.NOT_FOUND: (
        "No start led to a matrix with these eigenvalues and entries, which does not prove that "
        "there is none. Raise orderings, lower min_edge, or fix fewer entries."
    ),
}
