"""The interface of a flow. The library asks nothing else of one, built in or not."""

import abc
import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra.matrices import Matrix, Scalar
from .._inputs import as_symmetric, is_traced
from . import probes
from .binding import bind_many, bind_one
from .field import Field, OwnField, checked_velocity


class Flow(eqx.Module):
    """An isospectral flow X' = [K, X]. Subclass it, with any fields, and write `generator`.

    The other methods have defaults that are worked out from `generator`; override one to say more.
    `flow(X)` is X', and works under jit, vmap and grad. Bad input raises `ValueError` where it can
    be seen, and gives NaN where it is traced.

    Example:
        >>> class Bracket(zf.Flow):
        ...     N: jax.Array
        ...     def generator(self, X):
        ...         return self.N @ X - X @ self.N
        >>> print(Bracket(np.diag([1.0, 2.0]))([[0.0, 1.0], [1.0, 0.0]]).diagonal())
        [-2.  2.]
    """

    @abc.abstractmethod
    def generator(self, X: Matrix) -> Matrix:
        """The skew K in X' = [K, X], as a JAX function of one symmetric matrix."""

    def pattern_for(self, X0: Any) -> Any:
        """The pattern that the flow keeps from the start X0 (or a stack of starts), or None."""
        return None

    def is_valid(self) -> Array | bool:
        """Are the fields fit to run? They may be traced. By default, none may hold NaN."""
        leaves = jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array))
        return ~jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in leaves], dtype=bool))

    def batched_fields(self, n: int) -> tuple[str, ...]:
        """The names of the fields that have one entry for each member of a batch.

        By default there are none if `generator` takes the fields as they are. Otherwise they are
        the ones that must lose their leading axis for it to give an (n, n) matrix.
        """
        return probes.batched_fields(self, n)

    def rate_bounds(self, X0: Matrix, eigenvalues: Float[Array, " n"]) -> tuple[Scalar, Scalar]:
        """The rate across the whole spectrum, and the fastest rate. Rough values will do.

        They set the first step and the speed that counts as rest. By default both are the
        Jacobian's largest rate at X0.
        """
        rate = probes.fastest_rate(self.generator, X0)
        return rate, rate

    def decay_rates(self, diagonal: Float[Array, " n"]) -> Float[Array, "n n"]:
        """The rates r with X[i, j] ~ exp(−r[i, j] t) near diag(diagonal).

        By default they are read off the Jacobian, if entries decay one by one there.
        """
        return probes.decay_rates(self, diagonal)

    def __call__(self, X: Any) -> Matrix:
        X = as_symmetric(X, "X")
        return checked_velocity(bind_one(self, X, "X"), X)

    def __check_init__(self) -> None:
        if taken := [f.name for f in dataclasses.fields(self) if f.name in vars(Flow)]:
            raise ValueError(f"A field cannot be named {taken[0]}, as a method of Flow is.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flow) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        """By value, so that `jax.jit(flow)` works and equal flows share its programs."""
        return hash(_identity(self))

    def _field(self, X: Any, stacked: bool) -> Field:
        """This flow bound to a start or a stack of starts."""
        return OwnField.of(self, X)


def _identity(flow: Flow) -> tuple:
    def key(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if is_traced(leaf):
            return id(leaf)
        value = np.asarray(leaf)
        return value.dtype, value.shape, (value + np.zeros((), value.dtype)).tobytes()  # −0 is 0

    leaves, structure = jax.tree.flatten(flow)
    return structure, tuple(map(key, leaves))


@functools.cache
def _refusal(kind: type[Flow]) -> str | None:
    """Why a run would ignore something that this class says, if it would."""

    def author(method: str) -> type:
        return next(base for base in kind.__mro__ if method in vars(base))

    if (culprit := author("__call__")) is not Flow:
        return (
            f"{culprit.__name__} overrides __call__, which a run never uses: it follows "
            "X' = [K, X]. Subclass zf.Flow and write generator(self, X), which returns K, or use "
            "QuasiProjectedFlow(v) to keep zeros."
        )
    built_in = [base for base in kind.__mro__ if base.__module__.startswith(f"{__package__}.")]
    if built_in != [Flow] and (culprit := author("generator")) not in built_in:
        return (
            f"{culprit.__name__} overrides the generator of a built-in flow, whose rates and zeros "
            "would no longer hold. Subclass zf.Flow, with the built-in flow as a field if you need "
            "its generator, or use QuasiProjectedFlow(v) to keep zeros."
        )
    return None


def admit(flow: Any) -> None:
    if not isinstance(flow, Flow):
        raise ValueError(
            f"flow must be a flow such as ZeroFlow(), but is {flow!r}. For one of your own, "
            "subclass zf.Flow or use QuasiProjectedFlow(v)."
        )
    if refusal := _refusal(type(flow)):
        raise ValueError(refusal)


def bind(flow: Flow, X: Any, name: str) -> Field:
    """The field of a flow from one start."""
    admit(flow)
    return bind_one(flow, X, name)


def bind_batch(
    flow: Flow, X: Any, name: str, stacked: bool = False
) -> tuple[Field, Field, int | None]:
    """See `bind_many`."""
    admit(flow)
    return bind_many(flow, X, name, stacked)
