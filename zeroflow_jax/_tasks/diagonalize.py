"""Get to the diagonal without choosing a time, a scale or a D."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra.matrices import Matrix, Scalar, norm, off_diagonal, or_else
from .._flows.base import Field, Flow, bind
from .._flows.zero import MaskedFlow
from .._inputs import as_symmetric, is_sound
from .._integrate import monitors
from .._integrate.core import integrate
from .._integrate.settings import DOPRI5, Adjoint, Settings, Solver, make_settings
from .._integrate.solution import Solution, raise_if_failed
from .._integrate.status import Status
import os
_ROOT_WEIGHT = float(os.environ.get("RW",1e-3))
_TILT = float(os.environ.get("TILT",1e-1))


class DiagonalizingFlow(MaskedFlow):
    """The zero-preserving Wegner flow, with a weight and a tilt that follow s = ‖off X‖.

    The weight is (_ROOT_WEIGHT · s)², so it ends below every gap that still matters, and the
    flow has no scale of its own. The tilt adds to diag X a Zero flow's D of spread _TILT · s.
    That moves a constant diagonal, and fades as the matrix becomes diagonal.
    """

    def __init__(self, pattern: Any = None) -> None:
        super().__init__(pattern, None, "spectral")

    def _w(self, X: Matrix) -> Scalar:
        return (_ROOT_WEIGHT * or_else(norm(off_diagonal(X)), 1.0)) ** 2

    def _v(self, X: Matrix) -> Matrix:
        off, D = off_diagonal(X), np.diag(np.linspace(-0.5, 0.5, X.shape[0]))
        return (_TILT * norm(off) * D - off) / self._w(X)

    def _rate(self, gap: Array, X: Matrix) -> Array:
        return jnp.full_like(gap, 2.0)
