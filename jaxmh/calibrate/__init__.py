"""From measured trajectories to D(x) and F(x)."""

from jaxmh.calibrate.data import Transitions, transitions, transitions_from_counts
from jaxmh.calibrate.parametric import Fit, fit
from jaxmh.calibrate.profile import Profile
from jaxmh.calibrate.smooth import fit_profile
from jaxmh.calibrate.validation import FitCheck, check_fit

__all__ = [
    "Fit",
    "FitCheck",
    "Profile",
    "Transitions",
    "check_fit",
    "fit",
    "fit_profile",
    "transitions",
    "transitions_from_counts",
]
