"""Promising diagonals for D, found without integrating.

Near its limit, the entry on edge (i, j) decays at the rate g(λi, λj) |di − dj|. If the eigenvalues
end in D's order, that predicts d_off for any D. The prediction is best for a D like a colouring of
the graph, with neighbours far apart, which a random ordering seldom is. It ignores the way to the
limit, so it only proposes: solves decide.
"""

import contextlib

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .scoring import Scorer
from .sphere import centred, length

_LATE = 2 / 3  # the share of the time that is taken to be spent near the limit
_MEMBERS = 16  # of a family, which stand for the rest
_WORK = 2**18  # chains times edges, at most
_SWEEPS = 4  # over the vertices
_HEAT = 0.3  # decades, at first


def _gains(equation: eqx.Module, X0: np.ndarray) -> np.ndarray:
    """g between the eigenvalues of each two ranks, for a direction's differences."""
    flow, n = equation.flow, len(X0)  # pyright: ignore[reportAttributeAccessIssue]
    D, ranks = np.asarray(flow.D), np.arange(float(n))
    flow = eqx.tree_at(
        lambda flow: flow.D, flow, jnp.asarray(np.diag(ranks) if D.ndim > 1 else ranks)
    )
    with contextlib.suppress(ValueError):  # not every flow has rates
        rates = np.abs(np.asarray(flow.decay_rates(jnp.asarray(np.linalg.eigvalsh(X0)))))
        apart = np.maximum(np.abs(ranks[:, None] - ranks), 1)
        return np.nan_to_num(rates / apart * length(centred(D)) / np.sqrt(n), posinf=0)
    return np.ones((n, n))


class Forecast:
    """The predicted mean log10 d_off, up to a constant, for a stack of diagonals."""

    def __init__(self, scorer: Scorer) -> None:
        edges, tables = [], []
        for member in np.flatnonzero(scorer.used)[:_MEMBERS]:
            equation, X0, settings = scorer.family.pick(member)
            pairs = np.argwhere(np.triu(np.asarray(equation.free()), 1))
            edges += [(len(tables), i, j) for i, j in pairs]
            tables.append(_LATE * float(settings.t1) * _gains(equation, X0.astype(float)))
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
    chains, rounds = max(min(4 * count, _WORK // len(forecast.i)), count), _SWEEPS * n
    d = _scaled(rng.standard_normal((chains, n)))
    value, push = forecast(d)
    for move in range(3 * rounds):
        if move % 3:
            slack, trial = 0.0, d + _scaled(push) * 0.01 * 20 ** rng.random((chains, 1))
        else:
            slack, trial = (
                _HEAT * (1 - move / (3 * rounds)) * rng.exponential(size=chains),
                d.copy(),
            )
            trial[np.arange(chains), rng.randint(n, size=chains)] = rng.uniform(-1.6, 1.6, chains)
        trial = _scaled(trial)
        new_value, new_push = forecast(trial)
        kept = new_value < value + slack
        d[kept], value[kept], push[kept] = trial[kept], new_value[kept], new_push[kept]
    d = d[np.argsort(value, kind="stable")]
    distinct = np.unique(d @ forecast.incidence.T > 0, axis=0, return_index=True)[1]
    return d[np.sort(distinct)[:count]]
