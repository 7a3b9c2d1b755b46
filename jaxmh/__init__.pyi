from . import analysis, calibrate, fields, shapes
from . import io as io
from . import plot as plot
from ._support.checks import AccuracyWarning
from .analysis.settling import with_settling
from .domain import Box
from .engine.jitting import jit
from .ensemble.equilibrium import Equilibrium
from .ensemble.expectation import Estimate, expectation, sensitivity
from .ensemble.extrapolation import Extrapolated, extrapolate
from .ensemble.passage import Passage, first_passage
from .ensemble.refining import Refined, refine
from .ensemble.simulate import Paths, simulate
from .images.image import Image
from .integrators.composing import Weighted, choose, scored
from .integrators.constructors import (
    adjusted_milstein,
    barker,
    bou_rabee,
    euler_maruyama,
    labolle,
    mala,
    metropolis,
    metropolized,
    milstein,
    skew,
    with_flow,
)
from .integrators.step import Step
from .model import Model, drift
from .schemes.proposal import Proposal
from .surface import Surface

__version__: str

__all__ = [
    "AccuracyWarning",
    "Box",
    "Equilibrium",
    "Estimate",
    "Extrapolated",
    "Image",
    "Model",
    "Passage",
    "Paths",
    "Proposal",
    "Refined",
    "Step",
    "Surface",
    "Weighted",
    "adjusted_milstein",
    "analysis",
    "barker",
    "bou_rabee",
    "calibrate",
    "choose",
    "drift",
    "euler_maruyama",
    "expectation",
    "extrapolate",
    "fields",
    "first_passage",
    "jit",
    "labolle",
    "mala",
    "metropolis",
    "metropolized",
    "milstein",
    "refine",
    "scored",
    "sensitivity",
    "shapes",
    "simulate",
    "skew",
    "with_flow",
    "with_settling",
]
