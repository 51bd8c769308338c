"""Equilibria, stability, decay rates, the Strong Spectral Property, and why a run ended."""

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

__all__ = [
    "Equilibrium",
    "Stability",
    "StrongSpectralProperty",
    "decay_rates",
    "equilibrium",
    "explain",
    "stability",
    "strong_spectral_property",
]
