"""Whether a profile reaches the bulk on both sides of its barrier, as a permeability needs."""

import math

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.results.draws import Table, curves_at, is_fitted

_BULK_DEPTH = 0.1  # The share of the domain, at either end, over which a bulk is flat.
_FLAT = 1.0  # In kT. F is flat if it changes by less.
_LEVEL = math.log(1.3)  # D is level if its logarithm changes by less.
_SURE = 3  # A difference of so many standard errors is not chance.


def ends_on_a_slope(profile: Table) -> bool:
    """Whether a fit's F rises at an end. The size of the sample then sets the permeability."""
    end, inside, other_inside, other_end = _energy_at(profile, _places_near_the_ends(profile))
    return _ends_with_its_data(profile) and max(end - inside, other_end - other_inside) > _FLAT


def doubt_about_the_lower_end(profile: Table) -> str | None:
    """A warning, if the profile shows that its lower end may not be the bulk."""
    end, inside, _, other_end = _places_near_the_ends(profile)
    slope, step = _sure_heights(profile, end, np.array([inside, other_end]))
    # F is flat at the bottom of a well too. If it is flat everywhere, any place serves as the bulk.
    may_be_a_well = _ends_with_its_data(profile) and np.ptp(profile.params["free_energy"]) > _FLAT
    if slope:
        reason = "F is not flat there"
    elif step:
        reason = f"F differs by {abs(step):.2g} kT at the other end"
    elif may_be_a_well and (change := _sure_change_of_log_d(profile, end, inside)):
        reason = f"D still changes by a factor of {math.exp(abs(change)):.2g} there"
    else:
        return None
    return (
        f"The permeability takes the lower end for the bulk, but {reason}. Say where the "
        f"bulk is with {checks.in_users_terms('reference=', '--reference')}. If the data "
        f"stop short of it, the permeability is not that of the whole. {_half_membrane()}"
    )


def doubt_about_the_reach(profile: Table, bulk: float) -> str | None:
    """A warning, if a fit ends within its barrier, the rest of which is then left out."""
    if not _ends_with_its_data(profile):
        return None
    ends = np.array([profile.domain.lower, profile.domain.upper], float)
    heights = _sure_heights(profile, bulk, ends)
    if heights.max() <= 0:
        return None
    return (
        f"The data end at x = {ends[heights.argmax()]:.4g}, where F is {heights.max():.2g} kT "
        f"above the bulk. The permeability leaves out all resistance beyond. {_half_membrane()}"
    )


def _half_membrane() -> str:
    option = checks.in_users_terms("symmetric=", "--symmetric-about")
    return f"If they cover half of a symmetric membrane, fit them with {option}."


def _ends_with_its_data(profile: Table) -> bool:
    return profile.period is None and is_fitted(profile)


def _places_near_the_ends(profile: Table) -> np.ndarray:
    low, high = float(profile.domain.lower), float(profile.domain.upper)
    return low + (high - low) * np.array([0, _BULK_DEPTH, 1 - _BULK_DEPTH, 1])


def _energy_at(profile: Table, places: np.ndarray) -> np.ndarray:
    energy = np.minimum(profile.params["free_energy"], 1e300)
    return np.interp(places, profile.x, energy, period=profile.period)


def _sure_heights(profile: Table, bulk: float, places: np.ndarray) -> np.ndarray:
    """How far F is above that of the bulk at each place, or 0 if that is little or may be chance.

    The permeability's interval allows for a difference by chance.
    """
    places = np.append(bulk, places)
    energy, by_chance = _energy_at(profile, places), 0.0
    if is_fitted(profile):
        draws = curves_at(profile, places)[1]
        by_chance = _SURE * np.std(draws[:, 1:] - draws[:, :1], axis=0)
    heights = energy[1:] - energy[0]
    return np.where(np.abs(heights) > np.maximum(_FLAT, by_chance), heights, 0)


def _sure_change_of_log_d(profile: Table, start: float, end: float) -> float:
    """The change of a fit's ln D between two places, or 0 if that is little or may be chance."""
    diffusivity = curves_at(profile, np.array([start, end]))[0]
    change = np.log(diffusivity[:, 1] / diffusivity[:, 0])
    return float(change[0]) if abs(change[0]) > max(_LEVEL, _SURE * np.std(change)) else 0.0
