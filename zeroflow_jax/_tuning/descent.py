"""Descent within one basin. A `Walker` names a direction to try, and is told how it scored."""

import abc

import numpy as np

from .sphere import length, unit

_FIRST, _LONGEST, _SHORTEST = 0.25, 1.0, 1e-3  # step lengths


class Walker(abc.ABC):
    """`trial` is to be scored next. `value` is the loss at `best`."""

    def __init__(self, direction: np.ndarray, value: float) -> None:
        self.trial, self.best, self.value = direction, direction, value
        self.finished = False

    @abc.abstractmethod
    def tell(self, value: float, values: np.ndarray, slopes: np.ndarray) -> None:
        """The trial's loss, and each member's loss and gradient."""


class QuasiNewton(Walker):
    """BFGS in a trust region. It learns from the steps that it rejects too, which suits a loss
    whose valleys are creases: the slowest edge changes from one side to the other."""

    def __init__(self, direction: np.ndarray, value: float) -> None:
        super().__init__(direction, value)
        self.slope, self.scale, self.radius = np.zeros(0), 0.0, 2 * _FIRST
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []  # of a step and the slope's change

    def tell(self, value: float, values: np.ndarray, slopes: np.ndarray) -> None:
        slope = slopes[np.isfinite(values)].mean(axis=0).ravel() if np.isfinite(value) else None
        if self.slope.size:
            self._learn(value, slope)
        elif slope is not None and slope.any():
            self.value, self.slope, self.scale = value, slope, _FIRST / length(slope)
        else:
            self.finished = True
            return
        step = -self._inverse_hessian(self.slope)
        self.finished = not min(length(step), self.radius) > _SHORTEST
        if not self.finished:
            step *= min(1.0, self.radius / length(step))
            self.trial = unit(self.best + step.reshape(self.best.shape))

    def _learn(self, value: float, slope: np.ndarray | None) -> None:
        step, better = (self.trial - self.best).ravel(), value < self.value
        if slope is not None:
            change = slope - self.slope
            if step @ change > 1e-8 * length(step) * length(change):
                self.pairs.append((step, change))
            elif better:
                self.scale *= 2
        if better and slope is not None:
            self.best, self.value, self.slope = self.trial, value, slope
        self.radius = (
            min(max(self.radius, 2 * length(step)), _LONGEST) if better else length(step) / 2
        )

    def _inverse_hessian(self, v: np.ndarray) -> np.ndarray:
        """From the pairs themselves, since a full D would need an n² × n² matrix."""
        weights = []
        for step, change in reversed(self.pairs):
            weights.append(step @ v / (step @ change))
            v = v - weights[-1] * change
        v = self.scale * v
        for (step, change), weight in zip(self.pairs, reversed(weights), strict=True):
            v = v + (weight - change @ v / (step @ change)) * step
        return v
