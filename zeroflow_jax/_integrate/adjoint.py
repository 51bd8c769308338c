"""Reverse mode: how much it keeps, and when it must limit the steps."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.matrices import Scalar

# Reverse mode keeps this many states, or fewer if they would outgrow the budget.
_CHECKPOINTS = 512
_CHECKPOINT_BYTES = 2**27


def default_adjoint(y0: Any) -> diffrax.AbstractAdjoint:
    state_bytes = 4 * sum(leaf.size * 8 for leaf in jax.tree.leaves(y0))
    checkpoints = int(np.clip(_CHECKPOINT_BYTES // state_bytes, 32, _CHECKPOINTS))
    return diffrax.RecursiveCheckpointAdjoint(checkpoints)


def allows_forward_mode(adjoint: diffrax.AbstractAdjoint | None) -> bool:
    return isinstance(adjoint, diffrax.ForwardMode | diffrax.DirectAdjoint)


@jax.custom_jvp
def step_limit(limit: Scalar, inputs: Any) -> Scalar:
    """`limit` while `inputs` are being differentiated, and otherwise infinity.

    Error control watches the state and not its derivative. At an equilibrium, or in an entry that
    stays zero, it sees nothing and lets the steps grow: right for the state, but ruinous for the
    derivative. Runs that are not differentiated should not pay for the cure.
    """
    return limit + jnp.inf  # unlike a constant, this is batched whenever the rule's value is


@step_limit.defjvp
def _step_limit_jvp(primals: tuple, _: tuple) -> tuple[Scalar, Scalar]:
    return primals[0], jnp.zeros_like(primals[0])
