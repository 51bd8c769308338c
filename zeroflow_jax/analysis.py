"""Equilibria, stability, rates, the Strong Spectral Property, rigidity, and why a run ended."""

from ._analysis.equilibria import (
    Equilibrium,
    Stability,
    StrongSpectralProperty,
    decay_rates,
    equilibrium,
    stability,
    strong_spectral_property,
)
from ._analysis.explain import explain
from ._analysis.rigidity import Rigidity, rigidity

__all__ = [
    "Equilibrium",
    "Rigidity",
    "Stability",
    "StrongSpectralProperty",
    "decay_rates",
    "equilibrium",
    "explain",
    "rigidity",
    "stability",
    "strong_spectral_property",
]
