from . import analysis, calibrate, fields
from ._checks import AccuracyWarning
from .domain import Box
from .ensemble.accuracy import Extrapolated, Refined, extrapolate, refine
from .ensemble.expectation import Estimate, expectation, sensitivity
from .ensemble.passage import Passage, first_passage
from .ensemble.simulate import Paths, simulate
from .model import Model, drift
from .schemes.adjusted_milstein import adjusted_milstein
from .schemes.barker import barker
from .schemes.base import Step
from .schemes.bou_rabee import bou_rabee
from .schemes.euler_maruyama import euler_maruyama
from .schemes.flow import with_flow
from .schemes.labolle import labolle
from .schemes.mala import mala
from .schemes.metropolis import metropolis
from .schemes.milstein import milstein
from .schemes.skew import skew

__version__: str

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
