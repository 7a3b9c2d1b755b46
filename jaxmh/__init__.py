"""Diffusion whose speed varies from place to place, with its equilibrium kept exact."""

from jaxmh import analysis, calibrate, fields
from jaxmh._checks import AccuracyWarning
from jaxmh.domain import Box
from jaxmh.ensemble.expectation import Estimate, expectation, sensitivity
from jaxmh.ensemble.simulate import Paths, simulate
from jaxmh.model import Model, drift
from jaxmh.schemes.base import Step
from jaxmh.schemes.euler_maruyama import euler_maruyama
from jaxmh.schemes.metropolis import metropolis

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Box",
    "Estimate",
    "Model",
    "Paths",
    "Step",
    "analysis",
    "calibrate",
    "drift",
    "euler_maruyama",
    "expectation",
    "fields",
    "metropolis",
    "sensitivity",
    "simulate",
]
