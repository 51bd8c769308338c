"""The rules that end a run without an end time: at the diagonal, or at rest."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.matrices import Scalar, multiplicity, norm
from .._results.status import Status

# Explicit steppers hover within a few tolerances of an equilibrium; this many contain that.
_HOVER = 30
_HOVER_STEPS = 200
_RETRIES = 8  # of a step that overshoots the threshold. Only rounding can use them up.


def packed_norm(x: Array) -> Scalar:
    return norm(x * multiplicity(x.size) ** 0.5)


def packed_off(x: Array) -> Array:
    """A vector whose norm is ‖off X‖."""
    return x * (2 * multiplicity(x.size) - 2) ** 0.5


class Watch(NamedTuple):
    """Where, when and how many steps ago the state last moved by more than the tolerance."""

    x: Array
    t: Scalar
    steps: Array
    retries: Array


class Stopping(eqx.Module):
    """The run is diagonal once ‖off X‖ ≤ tol · reference.

    `pace` and `stiffness` are the flow's rate across the whole spectrum, and its fastest rate.
    """

    tol: Scalar
    reference: Scalar
    rtol: Scalar
    atol: Scalar
    pace: Scalar
    stiffness: Scalar
    locates: bool = eqx.field(static=True)

    def start(self, x0: Array) -> Watch:
        return Watch(x0, jnp.zeros(()), jnp.int32(0), jnp.int32(0))

    def d_off(self, x: Array) -> Scalar:
        return norm(packed_off(x)) / self.reference

    def window(self) -> Scalar:
        """The last step must end this close below the threshold, so a straight line can finish."""
        return jnp.minimum(1e-3, 0.1 * jnp.sqrt(self.rtol) / self.tol)

    def aim(
        self, watch: Watch, t0: Scalar, t1: Scalar, x0: Array, x1: Array
    ) -> tuple[Array, Scalar]:
        """Whether the step went too far past the threshold, and when log d_off will meet it."""
        if not self.locates:
            return jnp.array(False), jnp.array(jnp.inf)
        window = self.window()
        before, after = (
            jnp.log(jnp.maximum(self.d_off(x) / self.tol, 1e-20)) + window / 2 for x in (x0, x1)
        )
        approaching = (before > window / 2) & (after < before) & (watch.retries < _RETRIES)
        meeting = t0 + (t1 - t0) * before / (before - after)
        return approaching & (after < -window / 2), jnp.where(approaching, meeting, jnp.inf)

    def judge(self, watch: Watch, t: Scalar, before: Array, x: Array) -> tuple[Watch, Array]:
        """Is the state diagonal, or at rest?

        Speed is averaged since the watch was set, because hovering has speed but gets nowhere. It
        is measured against the off-diagonal norm, so a slow approach to a diagonal is not rest.
        """
        off = norm(packed_off(x))
        diagonal = (off <= self.tol * self.reference) & (off <= norm(packed_off(before)))

        n = multiplicity(x.size).sum() ** 0.5
        radius = _HOVER * (n * self.atol + self.rtol * off)
        moved, elapsed = packed_norm(x - watch.x), t - watch.t
        slow = moved <= jnp.clip(10 * self.rtol, 1e-10, 1e-6) * off * self.pace * elapsed
        unresolved = (off <= radius) & (watch.steps >= _HOVER_STEPS)
        at_rest = (slow & (elapsed * self.stiffness > 1e-3)) | unresolved

        left = moved > radius + _HOVER * self.rtol * packed_norm(x)
        reset, stayed = (
            watch._replace(x=x, t=t, steps=jnp.int32(0)),
            watch._replace(steps=watch.steps + 1),
        )
        watch = jax.tree.map(lambda a, b: jnp.where(left, a, b), reset, stayed)
        ending = jnp.where(at_rest, int(Status.AT_REST), int(Status.END_TIME))
        return watch, jnp.where(diagonal, int(Status.DIAGONAL), ending)
