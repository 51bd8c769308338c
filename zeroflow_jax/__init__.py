"""Zero-preserving isospectral flows in JAX. Importing this package turns on float64."""

import jax

jax.config.update("jax_enable_x64", True)

# ruff: noqa: E402
from . import examples
from ._algebra.pattern import Pattern
from ._flows.base import Flow
from ._flows.brackets import DoubleBracketFlow, TodaFlow, WegnerFlow
from ._flows.zero import QuasiProjectedFlow, ZeroFlow, ZeroWegnerFlow
from ._integrate.solution import Solution, SolveError
from ._integrate.solve import solve
from ._integrate.status import Status

__version__ = "0.1.0"
