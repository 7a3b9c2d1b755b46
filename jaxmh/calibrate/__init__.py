"""From measured trajectories to D(x) and F(x)."""

import sys

from jaxmh.calibrate.data import Transitions
from jaxmh.calibrate.data.counts import transitions_from_counts
from jaxmh.calibrate.data.inputs import transitions
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.maps import fit_map
from jaxmh.calibrate.parametric import fit, log_likelihood
from jaxmh.calibrate.profile import fit_profile
from jaxmh.calibrate.results import rates
from jaxmh.calibrate.results.fit import Fit
from jaxmh.calibrate.results.map import Map
from jaxmh.calibrate.results.profile import Profile
from jaxmh.calibrate.results.rates import Interval
from jaxmh.calibrate.simulation import fit_simulation
from jaxmh.calibrate.validation import FitCheck, check_fit

# A pickle names the module of its class. Those of release 0.2.0 seek `Interval` here, and each of
# the other results in the file of its public function, which must therefore import it.
sys.modules[f"{__name__}.rates"] = rates

__all__ = [
    "Doubt",
    "Fit",
    "FitCheck",
    "Interval",
    "Map",
    "Profile",
    "Transitions",
    "check_fit",
    "fit",
    "fit_map",
    "fit_profile",
    "fit_simulation",
    "log_likelihood",
    "transitions",
    "transitions_from_counts",
]
