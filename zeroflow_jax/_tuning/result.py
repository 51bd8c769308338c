"""What `tune` returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._algebra.matrices import Scalar


class Tuning(eqx.Module):
    """The result of `tune`.

    Attributes:
        D, loss: the best D met, in the shape of the first, and its loss.
        losses: one for each step, starting with the first D's. In a search it is the best loss
            confirmed so far. Otherwise it is that step's loss, infinite where a solve failed.
        used: for each member, whether it counts. One that fails with the first D is left out.
        solves, gradients: the matrices solved, and how many of those solves were differentiated.
    """

    D: Array
    loss: Scalar
    losses: Float[Array, " steps"]
    used: Bool[Array, " count"]
    solves: int = 0
    gradients: int = 0

    def __repr__(self) -> str:
        text = f"Tuning: loss {self.losses[0]:.4g} → {self.loss:.4g} in {len(self.losses)} steps"
        if failed := int(np.isinf(self.losses).sum()):
            text += f", of which {failed} had a failed solve"
        text += f"; {self.solves} solves, {self.gradients} with gradients"
        if left_out := np.flatnonzero(~np.asarray(self.used)).tolist():
            text += f"; left out members {left_out}"
        return f"{text}\n  D = {np.array2string(np.asarray(self.D), precision=4, prefix='  D = ')}"
