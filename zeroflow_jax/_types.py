"""Names for what public calls accept. `_inputs.py` converts each of them, or refuses it."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

# A number, which may be traced.
ScalarLike: TypeAlias = float | np.number | np.ndarray | jax.Array
# A NumPy or a JAX array. Checked input stays in NumPy where it can: a jitted call takes it faster.
AnyArray: TypeAlias = np.ndarray | jax.Array
# An array, or nested lists of numbers.
ArrayLike: TypeAlias = AnyArray | Sequence[Any]
# Nested containers of arrays, as JAX's transformations take them.
PyTree: TypeAlias = Any


class Sparse(Protocol):
    """A sparse matrix of SciPy's or JAX's."""

    def todense(self) -> Any: ...


class Graph(Protocol):
    """A NetworkX graph, which stands for its adjacency matrix."""

    def is_multigraph(self) -> bool: ...


MatrixLike: TypeAlias = ArrayLike | Sparse | Graph
