"""The D that are compared: those with the first D's mean and ‖D − mean‖.

A *direction* stands for one. It has mean 0 and ‖·‖² = n, so one step length suits every scale.
These functions take NumPy and JAX arrays alike.
"""

from typing import Any

import numpy as np


def length(x: Any) -> Any:
    return (x * x).sum() ** 0.5


def centred(D: Any) -> Any:
    if D.ndim == 1:
        return D - D.mean()
    return (D + D.T) / 2 - D.trace() / len(D) * np.eye(len(D))


def unit(D: Any) -> Any:
    return centred(D) * (len(D) ** 0.5 / length(centred(D)))


def on_sphere(direction: Any, D0: Any) -> Any:
    return D0 - centred(D0) + unit(direction) * (length(centred(D0)) / len(D0) ** 0.5)
