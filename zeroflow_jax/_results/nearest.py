"""What `nearest` returns."""

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from .._inputs import concrete
from .solution import Solution
from .status import ADVICE, Status


class NearestSolution(Solution):
    """A `Solution` whose `ok` says that X has the spectrum, the zeros and the constraints.

    Attributes:
        distance: ‖X − D‖ in the Frobenius norm.
        stationary: whether X meets the optimality conditions, as a local minimum does.
        certified: whether X is proved to be a global minimum.
        ruled_out: whether it is proved that the graph cannot repeat an eigenvalue so often.
        num_starts: the starts that were tried.

    X0 is the diagonal matrix of the wanted eigenvalues, so `d_ev` is the error in them. No time
    passes: `t` is 0.
    """

    distance: Float[Array, "*count"] = eqx.field(kw_only=True)
    stationary: Bool[Array, "*count"] = eqx.field(kw_only=True)
    certified: Bool[Array, "*count"] = eqx.field(kw_only=True)
    ruled_out: Bool[Array, "*count"] = eqx.field(kw_only=True)
    num_starts: Int[Array, "*count"] = eqx.field(kw_only=True)

    @property
    def message(self) -> str:
        """What kind of minimum was found; after a failure, the best attempt and what to change."""
        if not self._is_one() or self.status == Status.INVALID_INPUT:
            return super().message
        if self.certified:
            return "global minimum, certified"
        if self.stationary:
            return "local minimum, not certified global"
        if self.ok:
            return "constraints met, but not shown to be a minimum"
        attempt = f"The best of {self.num_starts} attempts has d_ev = {self.d_ev:.1e}."
        if self.status == Status.OUT_OF_STEPS:
            return f"out of steps, with the minimum not found. {attempt} Raise max_steps."
        if self.ruled_out:
            return (
                f"not found. {attempt} There is no such matrix: by zero forcing, none with all "
                "these edges repeats an eigenvalue so often. Add edges, or part the eigenvalues."
            )
        return f"not found. {attempt} {ADVICE[Status.NOT_FOUND]}"

    def _is_one(self) -> bool:
        """Whether this is a single result whose values can be seen."""
        leaves = jax.tree.leaves(self)
        seen = all(eqx.is_array(leaf) and concrete(leaf) is not None for leaf in leaves)
        return seen and self.code.ndim == 0

    def __repr__(self) -> str:
        if not self._is_one():
            return super().__repr__()
        return (
            f"Solution, n = {len(self.X)}: {self.message}\n"
            f"  distance = {concrete(self.distance):.6g}, d_ev = {self.d_ev:.1e}, "
            f"{self.num_starts} starts, {self.num_steps} steps"
        )
