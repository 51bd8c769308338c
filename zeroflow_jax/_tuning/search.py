"""Spend the steps of `tune`: all on the first D, or on a race between basins."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._results.solution import SolveError
from .._results.status import ADVICE, Status
from .descent import Walker
from .result import Tuning
from .scoring import Scorer, Scores
from .sphere import on_sphere, unit
from .starts import Forecast, propose

Start = Callable[[np.ndarray, float], Walker]
_STEPS_EACH = 12  # a race begins with one walker for this many steps of the budget
_NOTABLE = 0.1  # a rough score that is this many decades better is confirmed at once


class Record:
    """The best D so far and the history, all at the caller's tolerance."""

    def __init__(self, scorer: Scorer, D0: np.ndarray, bar: tqdm) -> None:
        self.scorer, self.D0, self.bar = scorer, D0, bar
        self.best, self.loss, self.losses = unit(D0), np.inf, []
        self.unconfirmed: tuple[float, np.ndarray] | None = None

    def begin(self, scores: Scores) -> None:
        self.scorer.used = np.isfinite(scores.values[0])
        if not self.scorer.used.any():
            status = Status(int(scores.codes[0, 0]))
            cause = ADVICE.get(status, "The loss or its gradient is not finite.")
            raise SolveError(f"Nothing could be scored with the first D: {status}. {cause}")

    def offer(self, value: float, direction: np.ndarray, rough: bool = False) -> None:
        if not rough and value < self.loss:
            self.loss, self.best = value, direction
        if rough and value < (self.unconfirmed or (self.loss,))[0]:
            self.unconfirmed = value, direction

    def confirm(self, gain: float = 0.0) -> None:
        if self.unconfirmed is not None and self.unconfirmed[0] < self.loss - gain:
            direction = self.unconfirmed[1]
            self.offer(self.scorer.mean(self.scorer([direction]).values[0]), direction)
            self.unconfirmed = None

    def step(self, loss: float, count: int = 1) -> None:
        self.losses += [loss] * count
        self.bar.set_postfix_str(f"best loss {self.loss:.4g}", refresh=False)
        self.bar.update(count)

    def result(self) -> Tuning:
        self.confirm()
        losses, scorer = list(self.losses), self.scorer
        if self.loss < min(losses):
            losses[max(len(losses) - 1, 1) :] = [self.loss]
        arrays = (on_sphere(self.best, self.D0), self.loss, np.array(losses), scorer.used)
        D, loss, history, used = map(jnp.asarray, arrays)
        return Tuning(D, loss, history, used, scorer.solves, scorer.gradients)


def refine(record: Record, start: Start, steps: int) -> None:
    scorer, walker = record.scorer, start(record.best, np.inf)
    for step in range(steps):
        scores = scorer([walker.trial], slopes=True)
        if step == 0:
            record.begin(scores)
        value = scorer.mean(scores.values[0])
        record.offer(value, walker.trial)
        record.step(value)
        if step < steps - 1:
            walker.tell(value, scores.values[0], scores.slopes[0])  # pyright: ignore


def _width(done: int, steps: int) -> int:
    """The walkers that step together. They halve down to two, which get half of the steps."""
    halvings = max(round(math.log2(steps / _STEPS_EACH)), 1) - 1
    return 2 ** (1 + math.ceil(halvings * max(1 - 2 * done / steps, 0)))


def search(record: Record, start: Start, steps: int) -> None:
    """Score the first D and the proposals, then let the best descend, fewer and fewer of them."""
    scorer, first = record.scorer, record.best
    scores = scorer([first])
    record.begin(scores)
    record.offer(scorer.mean(scores.values[0]), first)
    record.step(record.loss)
    if steps == 1:
        return
    # Only the default loss is known to need few digits. This is each member's least so far.
    rough, levels = scorer.family.loss is None, scores.values[0]

    def score(
        directions: list[np.ndarray], slopes: bool, ahead: float
    ) -> tuple[np.ndarray, Scores]:
        nonlocal levels
        scores = scorer(directions, slopes, levels - ahead if rough else None)
        values, levels = scorer.mean(scores.values), np.minimum(levels, scores.values.min(axis=0))
        record.offer(values.min(), directions[values.argmin()], rough)
        record.confirm(_NOTABLE)
        return values, scores

    diagonals = propose(Forecast(scorer), max(steps // 2, 8))
    starts = [unit(d if first.ndim == 1 else np.diag(d)) for d in diagonals]
    walkers = [start(first, record.loss), *map(start, starts, score(starts, False, 3.0)[0])]
    while left := steps - len(record.losses):
        going = sorted((w for w in walkers if not w.finished), key=lambda walker: walker.value)
        if not (going := going[: min(_width(steps - left, steps), left)]):
            return record.step(record.loss, left)
        values, scores = score([walker.trial for walker in going], True, 0.0)
        record.step(record.loss, len(going))
        for told in zip(going, values, scores.values, scores.slopes, strict=True):  # pyright: ignore
            told[0].tell(*told[1:])
