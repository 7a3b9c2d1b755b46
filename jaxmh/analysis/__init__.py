"""Deterministic answers for a one-dimensional model, and checks of a simulation."""

from jaxmh.analysis.convergence import Convergence, convergence
from jaxmh.analysis.density import Density, equilibrium, fokker_planck
from jaxmh.analysis.diagnostics import (
    Binned,
    binned_density,
    binned_diffusivity,
    relative_entropy,
    total_variation,
)
from jaxmh.analysis.kinetics import (
    effective_diffusivity,
    mean_first_passage_time,
    permeability,
    spectral_gap,
)

__all__ = [
    "Binned",
    "Convergence",
    "Density",
    "binned_density",
    "binned_diffusivity",
    "convergence",
    "effective_diffusivity",
    "equilibrium",
    "fokker_planck",
    "mean_first_passage_time",
    "permeability",
    "relative_entropy",
    "spectral_gap",
    "total_variation",
]
