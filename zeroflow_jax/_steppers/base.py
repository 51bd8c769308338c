"""What the time loop asks of a stepper, beyond being a diffrax solver."""

import abc
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Scalar, multiplicity, pack, unpack
from .._flows.field import Field

# The packed X, and Q times X's size if eigenvectors are carried.
State = tuple[Array, Array | None]
# The field, and the flow's time in one unit of the loop's.
Args = tuple[Field, Scalar]

# A stepper that keeps the field in its state would compile the field twice if it evaluated it at
# the start. Instead its first step is a priming step, this much too short to move anything.
PRIMING = 1e-30


@eqx.filter_jit  # diffrax traces the field several times, and this keeps the first trace
def _evaluate(field: Field, x: Array) -> tuple[Array, Array]:
    return field(unpack(x))


def velocity(_: Any, y: State, args: Args) -> State:
    (field, unit), (x, Q) = args, y
    dX, K = _evaluate(field, x)
    return unit * pack(dX), None if Q is None else unit * (K @ Q)


def error_norm(y: State) -> Scalar:
    """The root mean square over all n² entries, as if X were not packed."""
    x, Q = y
    weights = multiplicity(x.size)
    square = jnp.sum(weights / weights.sum() * x * x)
    return jnp.sqrt(square if Q is None else jnp.maximum(square, jnp.mean(Q * Q)))


class Accuracy(NamedTuple):
    """The tolerances, and what is known of the flow at its start. None of it is differentiated."""

    rtol: Scalar
    atol: Scalar
    stiffness: Scalar  # the fastest rate, in the flow's time
    unit: Scalar
    eigenvalues: Array
    to_rest: bool  # the run is for its end, and not for where it is at a given time


class Stepper(eqx.Module):
    """A diffrax solver, and the choice of its steps. Times are the loop's."""

    accuracy: Accuracy
    # Whether its interpolation is as good as a step, so that steps need not end on saved times.
    interpolates: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def solver(self) -> diffrax.AbstractSolver: ...

    @property
    def terms(self) -> Any:
        return diffrax.ODETerm(velocity)

    @property
    def primes(self) -> bool:
        return True

    @abc.abstractmethod
    def span(self) -> Scalar | float:
        """How many of the fastest time scale a step can cover, for a mode that it cannot see."""

    @abc.abstractmethod
    def start(self, first: Scalar, y0: State, order: Any) -> Any:
        """The memory of `judge`. `first` is a step that is surely short enough."""

    @abc.abstractmethod
    def judge(
        self, t0: Scalar, t1: Scalar, y0: State, y1: State, error: Any, order: Any, memory: Any
    ) -> tuple[Array, Scalar, Any]:
        """Whether to keep the step, where the next should end, and the new memory."""

    def velocity_at(self, y: State, solver_state: Any, args: Args) -> State:
        """The velocity at the end of the last step."""
        return velocity(None, y, args)
