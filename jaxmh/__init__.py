"""Diffusion whose speed varies from place to place, with its equilibrium kept exact."""

from jaxmh import analysis, calibrate, fields
from jaxmh._checks import AccuracyWarning
from jaxmh.domain import Box
from jaxmh.ensemble.accuracy import Extrapolated, Refined, extrapolate, refine
from jaxmh.ensemble.expectation import Estimate, expectation, sensitivity
from jaxmh.ensemble.passage import Passage, first_passage
from jaxmh.ensemble.simulate import Paths, simulate
from jaxmh.model import Model, drift
from jaxmh.schemes.adjusted_milstein import adjusted_milstein
from jaxmh.schemes.barker import barker
from jaxmh.schemes.base import Step
from jaxmh.schemes.bou_rabee import bou_rabee
from jaxmh.schemes.euler_maruyama import euler_maruyama
from jaxmh.schemes.flow import with_flow
from jaxmh.schemes.labolle import labolle
from jaxmh.schemes.mala import mala
from jaxmh.schemes.metropolis import metropolis
from jaxmh.schemes.milstein import milstein
from jaxmh.schemes.skew import skew

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Box",
    "Estimate",
    "Extrapolated",
    "Model",
    "Passage",
    "Paths",
    "Refined",
    "Step",
    "adjusted_milstein",
    "analysis",
    "barker",
    "bou_rabee",
    "calibrate",
    "drift",
    "euler_maruyama",
    "expectation",
    "extrapolate",
    "fields",
    "first_passage",
    "labolle",
    "mala",
    "metropolis",
    "milstein",
    "refine",
    "sensitivity",
    "simulate",
    "skew",
    "with_flow",
]
