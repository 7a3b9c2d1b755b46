"""The profile that `rates` and `simulate` work on, as their shared options describe it."""

import argparse

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import Profile
from jaxmh.calibrate.doubts import NO_DIFFUSIVITY
from jaxmh.cli import output
from jaxmh.cli.output import Report
from jaxmh.io import free_energy, profile_columns, profiles


def read(options: argparse.Namespace) -> tuple[Profile, Report]:
    """The profile, and the head of a summary, which says how it was read."""
    columns = {role: getattr(options, name) for role, name in profile_columns.KEYWORDS.items()}
    units = {"x": options.position_unit, "D": options.diffusivity_unit, "F": options.energy_unit}
    temperature, free = options.temperature, None
    if options.free_energy is not None:
        if str(options.density_column).lower() != "none":
            raise ValueError("--free-energy and --density-column both give rho. Keep one.")
        free = free_energy.read_free_energy(
            options.free_energy,
            columns["F"],
            options.free_energy_position_unit,
            units["F"],
            temperature,
        )
        columns, temperature = columns | {"F": "none", "rho": "none"}, None
        del units["F"]
    elif options.free_energy_position_unit is not None:
        checks.warn("--free-energy-position-unit had no effect without --free-energy.", UserWarning)
    profile, used, energy_unit = profiles.read_with_report(
        profiles.read_table(options.profile),
        columns,
        units,
        periodic=options.periodic,
        period=options.period,
        temperature=temperature,
    )
    _check_known(options.profile, profile)
    if free is not None:
        profile, energy_unit = free_energy.combine(profile, free), free.energy_unit
        used |= free.columns
    for doubt in profile.doubts:
        checks.warn(f"The fit that made this table was in doubt. {doubt.message}")
    if "F" not in used:
        energy = "from rho" if "rho" in used else "none, so rho is uniform"
    elif options.temperature is not None:
        energy = f"read in {energy_unit}, at {options.temperature:g} K"
    else:
        energy = "read in kT" if energy_unit else "no unit stated, so read in kT"
    about = Report({}, [output.line("F", energy), output.domain(profile)]).then(
        output.doubts(profile)
    )
    return profile, output.columns(used).then(output.units(profile)).then(about)


def _check_known(path: str, profile: Profile) -> None:
    """Refuse a table with NaN. A fit writes NaN for "unknown", but a model reads it as a wall."""
    cause, remedy = ", as after a fit to uncorrelated frames", "Fit frames saved more often, or"
    if reasons := [NO_DIFFUSIVITY[code] for code, _ in profile.doubts if code in NO_DIFFUSIVITY]:
        cause, remedy = f": {reasons[0]}", "Fit again as its doubts advise, or"
    if profile.diffusivity_bound is not None or np.isnan(profile.diffusivity).any():
        raise ValueError(
            f"{path}: D is unknown{cause}. {remedy} take D from another table and give this one "
            "as --free-energy."
        )
    if np.isnan(profile.free_energy).any():
        raise ValueError(f"{path}: F is unknown in some rows. Fill them in, or delete them.")
