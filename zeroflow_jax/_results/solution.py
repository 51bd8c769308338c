"""The result of a run, and how a failed one is reported."""

import collections
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import concrete
from . import monitors
from .status import ADVICE, FIRST_FAILURE, Status

_SENSITIVE = (
    "Many steps were rejected and eigenvalues repeat, so the path probably ran beside a singular "
    "λ-system. Its spectrum and zeros hold, but it is sensitive there, and X may be off by far "
    "more than rtol. Run again with another method to see by how much, or widen the pattern."
)


class Solution(eqx.Module):
    """The result of a run: a pytree. From a batch, every array has a leading batch axis.

    Attributes:
        X, t: the end point and its time. A run that ends diagonal stops where d_off meets `tol`.
        d_ev, d_off: the paper's monitors at the end point: the relative change of the
            eigenvalues, and the off-diagonal norm relative to the start's.
        ok: whether the result can be trusted and is what was asked for.
        code: why the run ended, as an integer; `status` and `message` spell it out.
        num_steps, num_rejected: the steps tried, and those of them that were thrown away.
        X0, t1: the start and the end time asked for (infinite for a run until at rest).
        ts, Xs: the states asked for with `ts=`. Times after an early stop are replaced by `t`
            and their states by `X`, so every pair lies on the trajectory.
        Q: with `eigenvectors=True`, the orthogonal matrix with X = Q @ X0 @ Q.T.
    """

    X: Float[Array, "*count n n"]
    t: Float[Array, "*count"]
    d_ev: Float[Array, "*count"]
    d_off: Float[Array, "*count"]
    ok: Bool[Array, "*count"]
    code: Int[Array, "*count"]
    num_steps: Int[Array, "*count"]
    num_rejected: Int[Array, "*count"]
    X0: Float[Array, "*count n n"]
    t1: Float[Array, "*count"]
    ts: Float[Array, "*count k"] | None = None
    Xs: Float[Array, "*count k n n"] | None = None
    Q: Float[Array, "*count n n"] | None = None

    @property
    def status(self) -> Any:
        """A `Status`. In a batch or under jit, integers that compare equal to its members."""
        code = concrete(self.code)
        return self.code if code is None or code.ndim else Status(int(code))

    @property
    def message(self) -> str:
        """Why the run ended; after a failure, also the likely cause and what to change."""
        sol = _seen(self)
        if sol is None:
            return "traced"
        if sol.code.ndim:
            counts = collections.Counter(sol.code.ravel().tolist())
            return ", ".join(f"{count} {Status(code)}" for code, count in sorted(counts.items()))
        status = Status(int(sol.code))
        if status < FIRST_FAILURE:
            return f"{status}. {_SENSITIVE}" if _looks_sensitive(sol) else str(status)
        if status == Status.INVALID_INPUT:
            return f"{status}. {ADVICE[status]}"
        goal = f" of {sol.t1:.6g}" if np.isfinite(sol.t1) else ""
        return (
            f"{status} at t = {sol.t:.6g}{goal}, after {sol.num_steps} steps, with d_off = "
            f"{sol.d_off:.1e} and d_ev = {sol.d_ev:.1e}. {_advice(sol, status)}"
        )

    def monitors(self) -> tuple[Float[Array, "*count k"], Float[Array, "*count k"]]:
        """(d_ev, d_off) at each saved state."""
        if self.Xs is None:
            raise ValueError("This run saved no states. Pass ts= to save some.")
        along = monitors.along
        for _ in range(self.X.ndim - 2):
            along = jax.vmap(along)
        return along(self.Xs, self.X0)

    def __len__(self) -> int:
        """The number of members of a batch."""
        if self.X.ndim == 2:
            raise TypeError("This is a single run, which has no members to count.")
        return len(self.X)

    def __bool__(self) -> bool:
        """Always true, or Python would ask `__len__`. Whether a run succeeded is `ok`."""
        return True

    def __getitem__(self, index: Any) -> "Solution":
        """Members of a batch."""
        if self.X.ndim == 2:
            raise TypeError("This is a single run, which has no members to index.")
        if isinstance(index, int | np.integer) and not -len(self.X) <= index < len(self.X):
            raise IndexError(f"There is no member {index} in a batch of {len(self.X)}.")
        return jax.tree.map(lambda x: x[index], self)

    def __repr__(self) -> str:
        sol = _seen(self)
        if sol is None:
            return "Solution(traced)"
        n = sol.X.shape[-1]
        if sol.code.ndim == 0:
            head = f"Solution, n = {n}: {self.message}"
            if sol.code >= FIRST_FAILURE:
                return head
            return (
                f"{head}\n  t = {sol.t:.6g}, {sol.num_steps} steps, d_off = {sol.d_off:.3e}, "
                f"d_ev = {sol.d_ev:.1e}"
            )
        head = f"Solution of {sol.code.size} members, n = {n}: {self.message}"
        if not sol.ok.any():
            return head
        return (
            f"{head}\n  the {sol.ok.sum()} that are ok: at most {sol.num_steps[sol.ok].max()} "
            f"steps, d_off ≤ {sol.d_off[sol.ok].max():.1e}, d_ev ≤ {sol.d_ev[sol.ok].max():.1e}"
        )


def _seen(sol: Solution) -> Any:
    """The solution in NumPy arrays, or None if it is traced or holds something else."""
    leaves, structure = jax.tree.flatten(sol)
    leaves = [concrete(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
    return None if any(leaf is None for leaf in leaves) else structure.unflatten(leaves)


def _looks_sensitive(sol: Any) -> bool:
    """Close eigenvalues and a rough field are the marks of a path beside a singular λ-system."""
    if sol.code != Status.END_TIME or sol.num_rejected < max(10, sol.num_steps / 10):
        return False
    eigenvalues, zeros = np.linalg.eigvalsh(sol.X0), (sol.X == 0).any()
    return bool(zeros and np.diff(eigenvalues).min(initial=np.inf) <= 1e-4 * np.ptp(eigenvalues))


def _advice(sol: Any, status: Status) -> str:
    if status == Status.OUT_OF_STEPS and sol.num_steps > 100:
        if sol.d_off < 1e-7 and np.isfinite(sol.t1):
            return "The matrix is diagonal already. Shorten t1, or leave it out to stop at rest."
        if sol.num_rejected > sol.num_steps / 4:
            return (
                "Many steps were rejected, so the field is rough here: the λ-system is nearly "
                "singular, or rtol asks for more than rounding allows. Loosen rtol."
            )
    if status == Status.OUT_OF_STEPS and np.isfinite(sol.t1):
        return f"{ADVICE[status]} If the end point is all you need, use diagonalize."
    return ADVICE[status]


class SolveError(RuntimeError):
    """A run failed. `solution` holds all that it had reached."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


def raise_if_failed(sol: Solution) -> Solution:
    """Use the value returned, or jit removes the check."""
    code = concrete(sol.code)
    if code is not None and code < FIRST_FAILURE:
        return sol
    seen = _seen(sol)
    if seen is None:
        failures = [status for status in Status if status >= FIRST_FAILURE]
        messages = [
            f"{status}. {ADVICE[status]} With throw=False the solution says how far the run got."
            for status in failures
        ]
        index = jax.numpy.maximum(sol.code - int(FIRST_FAILURE), 0)
        return eqx.branched_error_if(sol, sol.code >= int(FIRST_FAILURE), index, messages)
    raise SolveError(sol.message, jax.device_put(seen))
