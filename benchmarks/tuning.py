"""`tune` against random search and CMA-ES, given its own scorer, both cores and its time.

Also a tuned schedule against the best constant D.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable

import cma
import diffrax
import jax
import numpy as np
from matplotlib.figure import Figure
from measure import Ratio, save_figure, timed
from threadpoolctl import threadpool_limits

import zeroflow_jax as zf
from zeroflow_jax._tuning.scoring import Scorer
from zeroflow_jax._tuning.targets import Sphere

_SEED = 2005  # the defaults were chosen on others


class OutOfTime(Exception):
    pass


@dataclasses.dataclass
class Objective:
    """Scores a batch as roughly as `tune` does, and notes the best against the clock."""

    X0s: np.ndarray
    t1: float
    seconds: float

    def __post_init__(self) -> None:
        self.n = self.X0s.shape[-1]
        self.first = np.arange(1.0, self.n + 1)
        self.sphere = Sphere.through(self.first)
        self.scorer = Scorer(zf.ZeroFlow(), self.sphere, self.X0s, self.t1)
        self.best, self.loss, self.history = self.sphere.unit(self.first), np.inf, []
        self.levels, self.start = np.zeros(len(self.X0s)), time.perf_counter()
        self([self.first])

    def spent(self) -> float:
        return (time.perf_counter() - self.start) / self.seconds

    def __call__(self, candidates: list[np.ndarray]) -> list[float]:
        """A batch begun in time counts in full."""
        if self.spent() > 1:
            raise OutOfTime
        directions = [self.sphere.unit(np.asarray(candidate, float)) for candidate in candidates]
        scores = self.scorer(directions, rough=self.levels).values
        values, self.levels = scores.mean(axis=1), np.minimum(self.levels, scores.min(axis=0))
        if values.min() < self.loss:
            self.best, self.loss = directions[values.argmin()], values.min()
        self.history.append((self.spent(), self.loss))
        return np.minimum(values, 9).tolist()

    @property
    def batch(self) -> int:
        return 16 if self.n * len(self.X0s) < 20 else 8

    def orderings(self, rng: np.random.Generator, until: float) -> None:
        while self.spent() < until:
            self([rng.permutation(self.first) for _ in range(self.batch)])


def random_search(f: Objective, rng: np.random.Generator) -> None:
    """Orderings for a third of the time, then noise about the best, large and then small."""
    f.orderings(rng, 1 / 3)
    while True:
        size = 0.35 if f.spent() < 2 / 3 else 0.1
        f([f.best + size * rng.normal(size=f.n) for _ in range(f.batch)])


def cma_es(f: Objective, rng: np.random.Generator, orderings: float, sigma: float) -> None:
    f.orderings(rng, orderings)
    search = cma.CMAEvolutionStrategy(f.best, sigma, {"verbose": -9, "seed": 1})
    while True:
        candidates = search.ask()
        search.tell(candidates, f(candidates))


RIVALS: dict[str, Callable] = {
    "random search": random_search,
    "CMA-ES": lambda f, rng: cma_es(f, rng, 0.0, 1.0),
    "orderings, then CMA-ES": lambda f, rng: cma_es(f, rng, 0.15, 0.4),
}


def _confirmed(D: np.ndarray | Callable, X0s: np.ndarray, t1: float) -> float:
    sols = zf.solve_batch(zf.ZeroFlow(D), X0s, t1, solver=diffrax.Dopri5(), rtol=1e-12)
    return float(np.log10(sols.d_off + 1e-10).mean())


def _contest(
    X0s: np.ndarray, t1: float
) -> tuple[dict[str, float], dict[str, np.ndarray], float, float]:
    """Confirmed losses, curves against the share of the time, that time, and tune's error."""
    zf.tune(X0s, t1, steps=2)  # compiles, if the capacity is new
    seconds, result = timed(lambda: zf.tune(X0s, t1))
    losses = {"first D": float(result.losses[0]), "tune": _confirmed(result.D, X0s, t1)}
    curves, shares = {}, np.linspace(0, 1, 41)
    for name, rival in RIVALS.items():
        f = Objective(X0s, t1, seconds)
        with contextlib.suppress(OutOfTime):
            rival(f, np.random.default_rng(0))
        losses[name] = _confirmed(f.sphere.target(f.best), X0s, t1)
        curves[name] = np.interp(shares, *np.array(f.history).T)
    return losses, curves, seconds, abs(losses["tune"] - float(result.loss))


def _case(label: str, n: int, members: int, count: int, t1: float, ax: object) -> list[Ratio]:
    key = jax.random.key(_SEED + n + members)
    X0s = zf.random.matrix(key, zf.random.pattern(key, n, 4 / (n - 1), count=count * members))
    problems = np.asarray(X0s).reshape(count, members, n, n)
    losses, curves, seconds, errors = zip(*(_contest(X0s, t1) for X0s in problems), strict=True)
    table = {name: np.array([row[name] for row in losses]) for name in losses[0]}
    lead = np.min([table[name] for name in RIVALS], axis=0) - table["tune"]
    print(f"\n{label}: {count} problems, t1 = {t1:g}, {np.mean(seconds):.1f} s each")
    print(", ".join(f"{name} {values.mean():.2f}" for name, values in table.items()))
    print(
        f"ahead of each problem's best rival in {np.sum(lead > 0)}; "
        f"the loss that tune reports is within {max(errors):.0e}"
    )

    for name in RIVALS:
        ax.plot(
            np.linspace(0, np.mean(seconds), 41),
            np.mean([c[name] for c in curves], axis=0),
            label=name,
        )
    points = []
    for steps in (4, 25):
        runs = [
            timed(lambda X0s=X0s, steps=steps: zf.tune(X0s, t1, steps=steps).loss)
            for X0s in problems
        ]
        points.append(np.mean(runs, axis=0))
    ax.plot(
        *np.array([*points, (np.mean(seconds), table["tune"].mean())]).T,
        "ko-",
        label="tune, 4 to 100 steps",
    )
    ax.set(title=label, xlabel="time, s", ylabel="mean log₁₀ d_off")
    ax.grid(alpha=0.3)
    return [Ratio(f"{label}, decades ahead of the best rival", lead.mean())]


@threadpool_limits.wrap(1)
def tuning() -> list[Ratio]:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    ratios = [
        *_case("n = 10", 10, 1, 12, 6.0, axes[0]),
        *_case("n = 24", 24, 1, 2, 6.0, axes[1]),
        *_case("8 unrelated patterns", 10, 8, 2, 10.0, axes[2]),
    ]
    axes[0].legend()
    save_figure(figure, "tuning.png")
    return ratios


@threadpool_limits.wrap(1)
def schedules() -> list[Ratio]:
    """Both get the same t1, bound on D and steps. The constant then goes on until it has had at
    least the schedule's seconds too."""
    key, n, t1, knots, steps = jax.random.key(_SEED), 10, 4.0, 4, 200
    problems = np.asarray(zf.random.matrix(key, zf.random.pattern(key, n, 4 / (n - 1), count=5)))
    for each in (None, knots):
        zf.tune(problems[0], t1, steps=2, knots=each)
    rows = []
    for X0s in problems[:, None]:
        seconds, moving = timed(lambda X0s=X0s: zf.tune(X0s, t1, steps=steps, knots=knots))
        spent, constant = timed(lambda X0s=X0s: zf.tune(X0s, t1, steps=steps))
        if spent < 0.9 * seconds:
            longer = zf.tune(X0s, t1, steps=int(steps * seconds / spent))
            constant = min(constant, longer, key=lambda result: result.loss)
        losses = [_confirmed(result.D, X0s, t1) for result in (constant, moving)]
        rows.append([moving.losses[0], *losses, seconds])
    first, constant, moving, seconds = np.transpose(rows)
    print(f"\nn = {n}: {len(rows)} problems, t1 = {t1:g}, {seconds.mean():.1f} s each")
    print(
        f"mean log₁₀ d_off: first D {first.mean():.2f}, best constant {constant.mean():.2f}, "
        f"{knots} knots {moving.mean():.2f}; gains {(constant - moving).round(2)}"
    )
    return [Ratio("a schedule, decades ahead of the best constant D", np.mean(constant - moving))]
