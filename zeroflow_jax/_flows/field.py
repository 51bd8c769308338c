"""A flow bound to its start: all that time stepping needs to know."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._algebra.matrices import Matrix, Scalar, centred, norm, or_else, symmetric_part, tangent
from .._algebra.pattern import Pattern, holds
from .._inputs import concrete, is_valid_matrix
from .._memory import RUN_BYTES
from .._projection.restore import restore_spectrum
from .._projection.spectral import spectral
from .._projection.system import Route
from . import probes

if TYPE_CHECKING:
    from .base import Flow

# Beside the generator's size, a smaller fault is taken for rounding.
_ROUNDING = 1e-9


class Field(eqx.Module):
    """X' = [K, X] for the flow's generator K, inside `pattern` if there is one."""

    flow: "Flow"
    pattern: Pattern | None

    def generator(self, X: Matrix) -> Matrix:
        return self.flow.generator(X)

    def __call__(self, X: Matrix) -> tuple[Matrix, Matrix]:
        """X' and the skew K with X' = [K, X]."""
        K = self.generator(X)
        velocity = tangent(K, centred(X))
        return velocity if self.pattern is None else self.pattern(velocity), K

    def confine(self, X: Matrix) -> Matrix:
        """Changes no valid X, but makes gradients symmetric and keeps them in the pattern."""
        X = symmetric_part(X)
        return X if self.pattern is None else self.pattern(X)

    def free(self, n: int) -> Bool[Array, "n n"]:
        """The entries that may move."""
        return jnp.ones((n, n), dtype=bool) if self.pattern is None else self.pattern.mask

    def restore(self, X: Matrix, eigenvalues: Float[Array, " n"]) -> Matrix:
        within = None if self.pattern is None else (self._restoring_route(), self.pattern)
        return restore_spectrum(X, eigenvalues, within)

    def _restoring_route(self) -> Route:
        return spectral

    def accepts(self, X: Matrix) -> Array | bool:
        """For traced input: can this field start from the sound matrix X?"""
        return True

    def check(self, X: Any) -> None:
        """Raise what `accepts` would mark, if it can be seen."""

    def screen(self, X: Matrix, valid: Any = True) -> tuple[Bool[Array, ""], "Field", Matrix]:
        """Is traced input valid? If not, harmless stand-ins keep NaN out of shared gradients."""
        valid &= is_valid_matrix(X) & self.flow.is_valid() & self.accepts(X)
        if self.pattern is not None:
            valid &= holds(self.pattern, X)
        field = jax.tree.map(
            lambda x: jnp.where(valid, x, 1) if eqx.is_inexact_array(x) else x, self
        )
        return valid, field, self.confine(jnp.where(valid, X, 0.0))

    def working_bytes(self, n: int) -> float:
        """Roughly the memory that stepping one matrix takes."""
        return float(RUN_BYTES * n * n)


class OwnField(Field):
    """The field of a user's generator, which is tested before it is trusted."""

    @classmethod
    def of(cls, flow: "Flow", X: Any) -> "OwnField":
        pattern = flow.pattern_for(X)
        return cls(flow, None if pattern is None else Pattern(pattern))

    def generator(self, X: Matrix) -> Matrix:
        try:
            K = self.flow.generator(X)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ValueError(
                f"{type(self.flow).__name__}.generator cannot be compiled. Write it in jax.numpy, "
                "with jnp.where in place of an if on values."
            ) from error
        return probes.real_matrix(K, X, f"{type(self.flow).__name__}.generator(X)")

    def _faults(self, X: Matrix) -> tuple[Scalar, Scalar]:
        """The shares of K that is not skew, and of X' that is outside the pattern.

        At an equilibrium K is all rounding, so a generic neighbour of X is tried as well.
        """
        X = self.confine(jax.lax.stop_gradient(X))
        direction = self.confine(jnp.asarray(probes.generic(len(X))))
        nudge = 0.1 * or_else(norm(centred(X)), 1.0) * direction

        def sizes(X: Matrix) -> Array:
            K = jax.lax.stop_gradient(self.generator(X))
            velocity = tangent(K, centred(X)) / or_else(norm(centred(X)), 1.0)
            outside = velocity - self.confine(velocity)
            return jnp.nan_to_num(jnp.stack([norm(K), norm(K + K.T) / 2, norm(outside)]), posinf=0)

        size, symmetric, outside = jnp.max(jax.lax.map(sizes, jnp.stack([X, X + nudge])), axis=0)
        # A shift of X changes no bracket, but adds to its rounding.
        size = or_else(size, 1.0) * jnp.maximum(1e-5 * norm(X) / or_else(norm(centred(X)), 1.0), 1)
        return symmetric / size, outside / size

    def accepts(self, X: Matrix) -> Array:
        return jnp.maximum(*self._faults(X)) <= _ROUNDING

    def check(self, X: Any) -> None:
        name = type(self.flow).__name__
        valid, symmetric, outside = map(concrete, _examine(self, X))
        if valid is None or symmetric is None or outside is None:
            return
        if not valid:
            raise ValueError(
                f"{name}'s fields are not valid: one holds NaN, or its is_valid() is false."
            )
        if symmetric > _ROUNDING:
            raise ValueError(
                f"{name}.generator(X) is not skew: its symmetric part is {symmetric:.1e} of its "
                "size, so X' = [K, X] would not stay symmetric. If its skew part is meant, return "
                "(K - K.T) / 2."
            )
        if outside > _ROUNDING:
            raise ValueError(
                f"{name} does not keep the pattern that its pattern_for gives: {outside:.1e} of X' "
                "lies outside. Return None there, or use QuasiProjectedFlow to keep zeros."
            )


@eqx.filter_jit
def _examine(field: OwnField, X: Matrix) -> tuple[Any, Scalar, Scalar]:
    return jnp.asarray(field.flow.is_valid()), *field._faults(X)


@eqx.filter_jit
def checked_velocity(field: Field, X: Matrix) -> Matrix:
    valid, field, X = field.screen(X)
    return jnp.where(valid, field(X)[0], np.nan)
