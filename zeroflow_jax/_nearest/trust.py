"""A Newton step within a trust region, by truncated conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._algebra.matrices import Scalar
from .constraints import Coordinates

Operator = Callable[[Coordinates], Coordinates]
_MOST = 50  # products with the Hessian in a step


class Step(NamedTuple):
    """`square` is ‖p‖² in the preconditioner's norm, and `slope` the gradient's in its dual."""

    p: Coordinates
    square: Scalar
    decrease: Scalar
    slope: Scalar
    at_edge: Bool[Array, ""]


def newton_step(
    gradient: Coordinates,
    hessian: Operator,
    precondition: Operator,
    radius: Callable[[Scalar], Scalar],
) -> Step:
    """Lower the quadratic model. `radius` gives the region's size from the gradient's norm."""
    direction = -precondition(gradient)
    slope = jnp.abs(gradient @ direction)
    limit = radius(jnp.sqrt(slope)) ** 2
    enough = jnp.maximum(slope * jnp.clip(jnp.sqrt(slope), 1e-3, 0.1), 1e-28)

    def unfinished(state: tuple) -> Array:
        step, _, _, rz, _, _, count = state
        return ~step.at_edge & (rz > enough) & (count < _MOST)

    def advance(state: tuple) -> tuple:
        step, residual, v, rz, pv, vv, count = state
        Hv = hessian(v)
        curvature = v @ Hv
        to_edge = (jnp.sqrt(pv**2 + vv * (limit - step.square)) - pv) / vv
        at_edge = curvature * to_edge <= rz
        length = jnp.where(at_edge, to_edge, rz / curvature)
        step = Step(
            step.p + length * v,
            step.square + length * (2 * pv + length * vv),
            step.decrease + length * (rz - length * curvature / 2),
            slope,
            at_edge,
        )
        residual = residual - length * Hv
        z = precondition(residual)
        next_rz = residual @ z
        beta = next_rz / rz
        pv, vv = beta * (pv + length * vv), next_rz + beta**2 * vv
        return step, residual, z + beta * v, next_rz, pv, vv, count + 1

    zero = jnp.zeros(())
    none = Step(jnp.zeros_like(gradient), zero, zero, slope, jnp.array(False))
    start = (none, -gradient, direction, slope, zero, slope, 0)
    return jax.lax.while_loop(unfinished, advance, start)[0]
