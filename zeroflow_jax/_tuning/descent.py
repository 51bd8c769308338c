"""Descent within one basin."""

import abc

import numpy as np
from numpy.linalg import norm

from .targets import Sphere

_FIRST, _LONGEST, _SHORTEST = 0.25, 1.0, 1e-3  # step lengths, for each knot


class Descent(abc.ABC):
    """`trial` is the direction to score next, and `value` is the loss at `best`."""

    def __init__(self, sphere: Sphere, direction: np.ndarray, value: float) -> None:
        self.sphere, self.trial, self.best, self.value = sphere, direction, direction, value
        self.finished = False

    @abc.abstractmethod
    def update(self, value: float, values: np.ndarray, slopes: np.ndarray) -> None:
        """Choose the next trial, given this one's loss, and each member's loss and gradient."""


class QuasiNewton(Descent):
    """BFGS in a trust region. It learns from the steps that it rejects too, which suits a loss
    whose valleys are creases: the slowest edge changes from one side to the other."""

    def __init__(self, sphere: Sphere, direction: np.ndarray, value: float) -> None:
        super().__init__(sphere, direction, value)
        self.unit = 1.0 if sphere.ts is None else len(sphere.ts) ** 0.5  # each knot moves by 1
        self.slope, self.scale, self.radius = np.zeros(0), 0.0, 2 * _FIRST * self.unit
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []  # of a step and the slope's change

    def update(self, value: float, values: np.ndarray, slopes: np.ndarray) -> None:
        slope = slopes[np.isfinite(values)].mean(axis=0).ravel() if np.isfinite(value) else None
        if self.slope.size:
            self._learn(value, slope)
        elif slope is not None and slope.any():
            self.value, self.slope, self.scale = value, slope, _FIRST * self.unit / norm(slope)
        else:
            self.finished = True
            return
        step = -self._inverse_hessian(self.slope)
        self.finished = not min(norm(step), self.radius) > _SHORTEST
        if not self.finished:
            step *= min(1.0, self.radius / norm(step))
            self.trial = self.sphere.unit(self.best + step.reshape(self.best.shape))

    def _learn(self, value: float, slope: np.ndarray | None) -> None:
        step, better = (self.trial - self.best).ravel(), value < self.value
        if slope is not None:
            change = slope - self.slope
            if step @ change > 1e-8 * norm(step) * norm(change):
                self.pairs.append((step, change))
            elif better:
                self.scale *= 2
        if better and slope is not None:
            self.best, self.value, self.slope = self.trial, value, slope
        grown = min(max(self.radius, 2 * norm(step)), _LONGEST * self.unit)
        self.radius = grown if better else norm(step) / 2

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
