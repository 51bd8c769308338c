"""What the time loop asks of a stepper."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
from jaxtyping import Array

from .._algebra.matrices import Scalar, Vector
from .._equations.equation import Equation
from .._equations.series import Series
from .._types import PyTree


class Accuracy(NamedTuple):
    """The tolerances, and what is known of the flow at its start. None of it is differentiated."""

    rtol: Scalar
    atol: Scalar
    stiffness: Scalar  # the flow's fastest rate
    eigenvalues: Vector  # of the centred start

    def allowed(self, y: Vector) -> Vector:
        """The error that a step may make in each coordinate of a state."""
        return self.atol + self.rtol * jnp.abs(y)


class Front(NamedTuple):
    """What a step knows of the path at its end, and hands to the next."""

    series: Series
    own: PyTree  # whatever else the stepper keeps


class Step(NamedTuple):
    y: Vector  # the state at its end
    front: Front
    curve: Series  # the path from its start to its end
    error: Scalar  # the step is good if this is below 1
    pivot: Scalar  # of the linear system at its end


class Stepper(eqx.Module):
    """A method for single steps, and its rule for their length.

    Every run begins with a *priming* step of length zero, which finds the front at the start. To
    evaluate the equation before the loop would compile it a second time.
    """

    equation: Equation
    accuracy: Accuracy
    # Whether a step's curve is as accurate as its end, so that steps need not end on saved times.
    interpolates: ClassVar[bool]
    # The points of each step at which `until` is evaluated.
    samples: ClassVar[int]

    @abc.abstractmethod
    def start(self, y0: Vector) -> Front:
        """A front that is good enough for the priming step."""

    @abc.abstractmethod
    def step(self, t0: Scalar, t1: Scalar, y0: Vector, front: Front) -> Step: ...

    @abc.abstractmethod
    def first_length(self) -> Scalar:
        """What counts as `wanted` before the first step."""

    @abc.abstractmethod
    def next_length(self, step: Step, length: Scalar, wanted: Scalar) -> Scalar:
        """The length to try after `step`, which may have been cut from `wanted` to `length`."""

    @abc.abstractmethod
    def span(self) -> Scalar:
        """How many of its time scales a step can follow an exponential for, to `rtol`."""

    def beyond(self, t: Scalar, y: Vector, series: Series, delay: Scalar) -> Vector:
        """The state a short delay after the end (t, y) of a step, whose front has this series."""
        return y + series.change(delay)

    def derivative_span(self) -> Scalar | float:
        """The same for a derivative that the error control cannot see; see `step_limit`."""
        return self.span()


def exponential_span(terms: Array | float, rtol: Scalar) -> Scalar:
    """The x at which the term of exp(x) with this degree reaches `rtol`."""
    return jnp.exp((jnp.log(rtol) + jax.scipy.special.gammaln(terms + 1.0)) / terms)
