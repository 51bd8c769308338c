"""Branching that stays cheap under vmap."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_batching.custom_vmap
def for_any_member(flag: Array) -> Array:
    """One flag for a whole vmap, so that a `cond` on it runs one branch and not both."""
    return flag


@for_any_member.def_vmap
def _(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return for_any_member(jnp.any(flag)), False
