"""`jaxmh rates`: the permeability, the relaxation time and a passage time of a profile."""

import argparse
import math

import jax
import numpy as np

from jaxmh import analysis
from jaxmh._support import checks
from jaxmh.calibrate import Profile
from jaxmh.cli import output
from jaxmh.cli import profile as profile_input
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io import units

_BULK_DEPTH = 0.1  # The share of the domain, at either end, over which a bulk is flat.
_FLAT = 1.0  # In kT. F is flat if it changes by less.


def run(options: argparse.Namespace) -> Report:
    profile, head = profile_input.read(options)
    model, params = profile.model, profile.params
    bulk = float(profile.domain.lower if options.reference is None else options.reference)
    if options.reference is None and (doubt := doubt_about_bulk(profile)):
        checks.warn(
            f"The permeability takes the lower end for the bulk, but {doubt}. Say where the bulk "
            "is with --reference."
        )
    with output.working("integrating"), jax.enable_x64(True):
        speed = float(analysis.permeability(model, params, reference=bulk))
        gap = float(analysis.spectral_gap(model, params))
        passage = math.nan
        if options.passage:
            start, end = options.passage
            passage = float(analysis.mean_first_passage_time(model, start, params, target=end))
    speed, speed_unit = _in_cm_per_s(speed, profile)
    relaxation = 1 / gap if gap > 0 else math.inf
    values = {
        "permeability": speed,
        "relaxation_time": relaxation,
        "passage_time": passage,
        "reference": bulk,
        "period": profile.period,
        "units": head.values["units"] | {"permeability": speed_unit},
    }
    bulk_said = f"from x = {output.position(bulk, profile)}"
    lines = [
        line("permeability", f"{with_unit(f'{speed:.4g}', speed_unit)}, {bulk_said}"),
        line("relaxation", _time(relaxation, profile)),
    ]
    if options.passage:
        way = "from x = {:g} to {:g}".format(*options.passage)
        lines.append(line("passage", f"{_time(passage, profile)}, {way}"))
    if profile.diffusivity_stderr is None and profile.free_energy_stderr is None:
        errors = "none: the table is taken as exact, and as linear between its rows"
    else:
        errors = "none: the table's errors do not say how its rows are correlated"
        _warn_of_unfitted_rows(profile)
    return head.then(Report(values, [*lines, line("errors", errors)]))


def doubt_about_bulk(profile: Profile) -> str | None:
    """Why the lower end may not be the bulk, if the profile shows a reason."""
    low, high = float(profile.domain.lower), float(profile.domain.upper)
    depth = _BULK_DEPTH * (high - low)
    places = [low, low + depth, high]
    energy = np.minimum(profile.params["free_energy"], 1e300)
    end, inside, other_end = np.interp(places, profile.x, energy, period=profile.period)
    if abs(end - inside) > _FLAT:
        return "F is not flat there"
    if abs(end - other_end) > _FLAT:
        return f"F differs by {abs(end - other_end):.2g} kT at the other end"
    return None


def _warn_of_unfitted_rows(profile: Profile) -> None:
    errors = [e for e in (profile.diffusivity_stderr, profile.free_energy_stderr) if e is not None]
    if (unknown := np.isinf(errors).any(axis=0)).any():
        checks.warn(
            f"The errors are infinite in {unknown.sum()} rows, from x = {profile.x[unknown][0]:g}: "
            "no data fixed the profile there, so they do not fix these rates either."
        )


def _time(time: float, profile: Profile) -> str:
    if time == math.inf:
        return "infinite: D or rho is 0 on the way"
    return with_unit(f"{time:.4g}", profile.time_unit)


def _in_cm_per_s(speed: float, profile: Profile) -> tuple[float, str | None]:
    """An angle or a pixel has no size in cm, and keeps its own unit."""
    if not (profile.length_unit and profile.time_unit):
        return speed, None
    length, time = units.ratio(profile.length_unit, "cm"), units.ratio(profile.time_unit, "s")
    if length is None or time is None:
        return speed, f"{profile.length_unit}/{profile.time_unit}"
    return speed * length / time, "cm/s"
