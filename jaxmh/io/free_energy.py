"""F from a file of its own, as the tools for a potential of mean force write it."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import Doubt, Profile
from jaxmh.calibrate.doubts import NO_DIFFUSIVITY, UNSURE_DIFFUSIVITY, UNSURE_ENERGY
from jaxmh.io import files, histograms, notes, profile_columns, profile_units, units
from jaxmh.io.profiles import read_notes, read_table, rising_order
from jaxmh.io.table import Column, Table, first_true, option

# Colvars writes `A(xi)` or a bare grid. PLUMED writes `file.free`, or `projection` once other
# variables are integrated out.
_TOOLS_NAMES = re.compile(r"a|e|value|.*_free|projection")
_LONGEST_BRIDGE = 2  # Empty bins in a row over which F is still interpolated.
_UNIT_SLIP = 5  # Spans in this ratio or more suggest nm for angstroms, or radians for degrees.
_MARGIN = 1.5  # Tables whose ends lie within so many spacings cover the same range.


class FreeEnergy(NamedTuple):
    """F in kT at rising positions, and how it was read."""

    path: object
    x: np.ndarray
    energy: np.ndarray
    period: float | None
    length_unit: str | None
    energy_unit: str | None
    columns: dict[str, list[str]]
    doubts: tuple[Doubt, ...]  # Of the fit that wrote the file.
    is_from_gromacs: bool


def read_free_energy(
    path: files.PathLike,
    column: Column | None,
    position_unit: str | None,
    energy_unit: str | None,
    temperature: float | None,
) -> FreeEnergy:
    """Read the position and F. Bins that were never visited are left out."""
    table = read_table(path)
    first = _position_column(table)
    chosen = _energy_column(table, first) if column is None else table.choose(column)
    if chosen is None or chosen == first:
        raise table.question(
            f"{table.label(first)} is the position. Name F with {option('free_energy_column')}."
        )
    profile_columns.check_unscaled(table, chosen)
    unit = profile_units.energy_unit(table, chosen, energy_unit)
    if unit is None and (table.program or table.names is None or table.layout.named_in_comment):
        raise ValueError(
            f"{path}: does not state the unit of F, and the programs that write such a file differ "
            "in it. Give --energy-unit, and --temperature unless that is kT."
        )
    x, energy = table.numbers([first, chosen])
    if (row := first_true(~np.isfinite(x))) is not None:
        raise table.fault(row, first, "the position is missing or infinite.")
    order = rising_order(table, first, x)
    seen = np.isfinite(energy) & ~_marked_as_empty(table, energy)
    _check_gaps(table, chosen, seen)
    return FreeEnergy(
        path,
        x[seen][order],
        energy[seen][order] * profile_units.to_kt(path, unit, temperature),
        table.periods.get(first),
        profile_units.position_unit(
            table, first, position_unit or read_notes(table).get("length unit")
        ),
        unit,
        {"F": [f"{table.label(chosen)} of {path}, against its {table.label(first)}"]},
        notes.doubts(table.layout.preamble),
        table.program == "GROMACS",
    )


def _marked_as_empty(table: Table, energy: np.ndarray) -> np.ndarray:
    """The empty bins of `gmx wham`. In a file that is not from GROMACS they only draw a warning."""
    is_empty = histograms.empty_bins(energy)
    if is_empty.any() and table.program != "GROMACS":
        checks.warn(
            f"{table.path}: F is {energy[is_empty][0]:g} in {is_empty.sum()} bins, and scatters in "
            "the others. They are read as data. If they were never visited, write nan there.",
            UserWarning,
        )
    return is_empty & (table.program == "GROMACS")


def _position_column(table: Table) -> int:
    """The first column with a position's name, or else the first that has a name at all."""
    roles = [profile_columns.role_by_name(heading) for heading in table.headings]
    if "x" in roles:
        return roles.index("x")
    column = next((i for i, name in enumerate(table.names or []) if name or table.program), 0)
    profile_columns.check_not_row_number(table, column, "Call the position x in the header.")
    return column


def _energy_column(table: Table, position: int) -> int:
    """The one column that can be F, by its name, its unit or its place. Any doubt is an error."""
    found = []
    for column, heading in enumerate(table.headings):
        is_named = profile_columns.role_by_name(heading) == "F" or _TOOLS_NAMES.fullmatch(
            heading.name
        )
        is_lone = not heading.name and (table.width == 2 or table.headings[-1].name == "error")
        if column != position and heading.name != "error" and profile_columns.fits("F", heading):
            found += [column] * bool(is_named or is_lone or heading.kind == "energy")
    if table.program == "PLUMED" and found and found[0] > 1:
        raise table.question("holds F over several variables. Integrate out all but one.")
    if len(found) != 1:
        raise table.question(f"say which column is F, with {option('free_energy_column')}.")
    return found[0]


def _check_gaps(table: Table, column: int, seen: np.ndarray) -> None:
    """Warn of a few empty bins between full ones, and refuse many: F is unknown there."""
    rows = np.flatnonzero(seen)
    if len(rows) < 2:
        raise ValueError(f"{table.path}: {table.label(column)} has fewer than two finite values.")
    empty = np.diff(rows) - 1
    if (gap := first_true(empty > _LONGEST_BRIDGE)) is not None:
        raise table.fault(
            rows[gap] + 1,
            column,
            f"F is unknown in {empty[gap]} bins in a row, and {empty.sum()} inner bins are empty "
            "in all. Nothing fixes a rate across them. Sample that range, or keep the rows on one "
            "side.",
        )
    if empty.any():
        checks.warn(
            f"{table.path}: F is unknown in {empty.sum()} inner bins, and is interpolated there.",
            UserWarning,
        )


def _without_rim(free: FreeEnergy) -> FreeEnergy:
    kept = histograms.well_sampled(free.energy)
    if n_left_out := len(free.x) - len(free.x[kept]):
        checks.warn(
            f"{free.path}: {n_left_out} bins at the ends stray from the trend of F, as those with "
            "few frames do. They were left out.",
            UserWarning,
        )
    return free._replace(x=free.x[kept], energy=free.energy[kept])


def combine(profile: Profile, free: FreeEnergy) -> Profile:
    """The profile's D with this F, on the points of both grids, where both are known."""
    if free.is_from_gromacs and not (profile.period or free.period):
        free = _without_rim(free)
    ratio: float | None = 1.0
    if free.length_unit and profile.length_unit:
        ratio = units.ratio(free.length_unit, profile.length_unit)
    if ratio is None:
        raise ValueError(
            f"{free.path}: its position in {free.length_unit} cannot be converted to the "
            f"profile's, in {profile.length_unit}."
        )
    x = free.x * ratio
    ranges = f"F runs from {x[0]:g} to {x[-1]:g}, and D from {profile.x[0]:g} to {profile.x[-1]:g}"
    slip = max(np.ptp(x) / np.ptp(profile.x), np.ptp(profile.x) / np.ptp(x))
    if slip >= _UNIT_SLIP and not (free.length_unit and profile.length_unit):
        raise ValueError(
            f"{free.path}: {ranges}, as if in different units. State both, with --position-unit "
            "and --free-energy-position-unit."
        )
    period = profile.period or (free.period and free.period * ratio)
    if period:
        for grid in (x, profile.x):
            if not -1e-3 * period <= period - np.ptp(grid) <= 2 * _MARGIN * np.diff(grid).max():
                raise ValueError(
                    f"{free.path}: {ranges}, but each must span the period, {period:g}."
                )
        knots = np.union1d(profile.x, profile.x[0] + (x - profile.x[0]) % period)
    else:
        low, high = max(x[0], profile.x[0]), min(x[-1], profile.x[-1])
        if low >= high:
            raise ValueError(f"{free.path}: {ranges}, with nothing in common.")
        if any(
            max(low - grid[0], grid[-1] - high) > _MARGIN * np.median(np.diff(x))
            for grid in (x, profile.x)
        ):
            checks.warn(
                f"{free.path}: {ranges}. The results are for {low:g} to {high:g} alone.",
                UserWarning,
            )
        knots = np.union1d(profile.x, x)
        knots = knots[(knots >= low) & (knots <= high)]
    knots = knots[np.append(True, np.diff(knots) > 1e-9 * np.ptp(knots))]
    of_d = [doubt for doubt in profile.doubts if doubt.code not in UNSURE_ENERGY]
    of_f = [doubt for doubt in free.doubts if doubt.code not in NO_DIFFUSIVITY | UNSURE_DIFFUSIVITY]
    return dataclasses.replace(
        profile,
        x=knots,
        diffusivity=np.interp(knots, profile.x, profile.diffusivity, period=period),
        free_energy=np.interp(knots, x, free.energy, period=period),
        period=period,
        diffusivity_stderr=None,
        free_energy_stderr=None,
        length_unit=profile.length_unit or free.length_unit,
        doubts=tuple(dict.fromkeys(of_d + of_f)),
    )
