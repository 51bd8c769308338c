"""Spend the steps of `tune`: all on the first D, or on a race between basins.

The starts of a race are found without integrating. Near its limit, the entry on edge (i, j) decays
at the rate g(λi, λj) |di − dj|. If the eigenvalues end in D's order, that predicts d_off for any
diagonal D. The prediction is best for a D like a colouring of the graph, with neighbours far apart,
which a random ordering seldom is. It ignores the way to the limit, so solves have the last word.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from .._flows.base import Flow
from .._inputs import host_float64, to_device
from .._results.solution import SolveError
from .._results.status import ADVICE, Status
from .._transforms import replace
from .descent import Descent
from .scoring import Scorer, Scores
from .targets import Sphere

# Begins a descent from a direction whose loss is known.
Start = Callable[[np.ndarray, float], Descent]

_STEPS_EACH = 12  # a race begins with one descent for this many steps of the budget
_NOTABLE = 0.1  # a rough score that is this many decades better is confirmed at once
_LATE = 2 / 3  # the share of the time that is taken to be spent near the limit
_MEMBERS = 16  # of a family, which stand for the rest in the forecast
_WORK = 2**18  # annealing chains times edges, at most
_SWEEPS = 4  # of the annealing over the vertices
_HEAT = 0.3  # its first temperature, in decades


def _gains(flow: Flow, sphere: Sphere, X0: np.ndarray) -> np.ndarray:
    """g between the eigenvalues of each two ranks, for a direction's differences."""
    ranks = np.arange(float(len(X0)))
    flow = replace(flow, D=to_device(np.diag(ranks) if sphere.has_matrices else ranks))
    with contextlib.suppress(ValueError):  # not every flow has rates
        rates = np.abs(flow.decay_rates(to_device(np.linalg.eigvalsh(host_float64(X0)))))
        apart = np.maximum(np.abs(ranks[:, None] - ranks), 1)
        return np.nan_to_num(rates / apart * sphere.size(sphere.first).mean(), posinf=0)
    return np.ones(X0.shape)


class Forecast:
    """The predicted mean log10 d_off, up to a constant, for a stack of diagonals."""

    def __init__(self, scorer: Scorer) -> None:
        edges, tables = [], []
        for member in np.flatnonzero(scorer.used)[:_MEMBERS]:
            equation, X0, settings = scorer.family.pick(int(member)).members
            pairs = np.argwhere(np.triu(np.asarray(equation.free()), 1))
            edges += [(len(tables), i, j) for i, j in pairs]
            tables.append(_LATE * float(settings.t1) * _gains(equation.flow, scorer.sphere, X0))
        self.n, self.tables = len(tables[0]), np.stack(tables)
        self.member, self.i, self.j = np.array(edges or [(0, 0, 1)]).T
        _, self.firsts, self.group = np.unique(self.member, True, True)
        self.incidence = np.eye(self.n)[self.i] - np.eye(self.n)[self.j]

    def __call__(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the directions in which they fall."""
        rank, apart = d.argsort(axis=1).argsort(axis=1), d @ self.incidence.T
        gain = self.tables[self.member, rank[:, self.i], rank[:, self.j]]
        decay = 2 * gain * np.abs(apart)
        slowest = np.minimum.reduceat(decay, self.firsts, axis=1)
        left = np.exp(slowest[:, self.group] - decay)
        total = np.add.reduceat(left, self.firsts, axis=1)
        push = (left / total[:, self.group] * np.copysign(gain, apart)) @ self.incidence
        return np.mean(np.log(total) - slowest, axis=1) / np.log(100), push


def _scaled(d: np.ndarray) -> np.ndarray:
    d = d - d.mean(axis=1, keepdims=True)
    return d / (np.sqrt(np.mean(d * d, axis=1, keepdims=True)) + 1e-300)


def propose(forecast: Forecast, count: int) -> np.ndarray:
    """At most `count` diagonals, no two of which point all edges the same way. Best first.

    Chains anneal side by side: each moves one vertex at random, then takes two steps downhill.
    """
    rng, n = np.random.RandomState(0), forecast.n  # a stream that never changes
    chains, moves = max(min(4 * count, _WORK // len(forecast.i)), count), 3 * _SWEEPS * n
    d = _scaled(rng.standard_normal((chains, n)))
    value, push = forecast(d)
    for move in range(moves):
        if move % 3:
            slack, trial = 0.0, d + _scaled(push) * 0.01 * 20 ** rng.random((chains, 1))
        else:
            slack, trial = _HEAT * (1 - move / moves) * rng.exponential(size=chains), d.copy()
            trial[np.arange(chains), rng.randint(n, size=chains)] = rng.uniform(-1.6, 1.6, chains)
        trial = _scaled(trial)
        new_value, new_push = forecast(trial)
        kept = new_value < value + slack
        d[kept], value[kept], push[kept] = trial[kept], new_value[kept], new_push[kept]
    d = d[np.argsort(value, kind="stable")]
    distinct = np.unique(d @ forecast.incidence.T > 0, axis=0, return_index=True)[1]
    return d[np.sort(distinct)[:count]]


class Record:
    """The best D so far and the history, all at the caller's tolerance."""

    def __init__(self, scorer: Scorer, bar: tqdm) -> None:
        self.scorer, self.bar = scorer, bar
        self.best, self.loss, self.losses = scorer.sphere.unit(scorer.sphere.first), np.inf, []
        self.unconfirmed: tuple[float, np.ndarray] | None = None  # a better one, by a rough score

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
            self.offer(float(self.scorer.mean(self.scorer([direction]).values[0])), direction)
            self.unconfirmed = None

    def step(self, loss: float, count: int = 1) -> None:
        self.losses += [loss] * count
        self.bar.set_postfix_str(f"best loss {self.loss:.4g}", refresh=False)
        self.bar.update(count)


def refine(record: Record, start: Start, steps: int) -> None:
    """One descent from the first D."""
    scorer, descent = record.scorer, start(record.best, np.inf)
    for step in range(steps):
        scores = scorer([descent.trial], slopes=True)
        if step == 0:
            record.begin(scores)
        value = float(scorer.mean(scores.values[0]))
        record.offer(value, descent.trial)
        record.step(value)
        if step < steps - 1:
            descent.update(value, scores.values[0], scores.slopes[0])


def _width(done: int, steps: int) -> int:
    """The descents that step together. They halve down to two, which get half of the steps."""
    halvings = max(round(math.log2(steps / _STEPS_EACH)), 1) - 1
    return 2 ** (1 + math.ceil(halvings * max(1 - 2 * done / steps, 0)))


def search(record: Record, start: Start, steps: int) -> None:
    """Score the first D and the proposals, then let the best descend, fewer and fewer of them."""
    scorer, first = record.scorer, record.best
    scores = scorer([first])
    record.begin(scores)
    record.offer(float(scorer.mean(scores.values[0])), first)
    record.step(record.loss)
    if steps == 1:
        return
    # Only the default loss is known to need few digits. This is each member's least so far.
    rough, levels = scorer.family.objective.loss is None, scores.values[0]

    def score(
        directions: list[np.ndarray], slopes: bool, ahead: float
    ) -> tuple[np.ndarray, Scores]:
        """A rough solve resolves `ahead` decades below the least d_off so far."""
        nonlocal levels
        scores = scorer(directions, slopes, levels - ahead if rough else None)
        values, levels = scorer.mean(scores.values), np.minimum(levels, scores.values.min(axis=0))
        record.offer(values.min(), directions[values.argmin()], rough)
        record.confirm(_NOTABLE)
        return values, scores

    starts = list(map(scorer.sphere.from_diagonal, propose(Forecast(scorer), max(steps // 2, 8))))
    descents = [start(first, record.loss), *map(start, starts, score(starts, False, 3.0)[0])]
    while left := steps - len(record.losses):
        going = sorted((d for d in descents if not d.finished), key=lambda d: d.value)
        if not (going := going[: min(_width(steps - left, steps), left)]):
            return record.step(record.loss, left)
        values, scores = score([descent.trial for descent in going], True, 0.0)
        record.step(record.loss, len(going))
        for k, descent in enumerate(going):
            descent.update(values[k], scores.values[k], scores.slopes[k])
