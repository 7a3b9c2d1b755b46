"""Tables of position, D, and F or rho."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmh._support import checks
from jaxmh.calibrate import Profile
from jaxmh.io import dialects, files, profile_columns, profile_units, writing
from jaxmh.io import notes as stored_notes
from jaxmh.io.table import Column, Table, first_true

_FORMAT = 1
_NOTE = re.compile(
    r"""^["\s]*#\s*(period|jaxmh profile format|diffusivity bound|length unit|time unit|"""
    rf"""noise|noise stderr){stored_notes.MARK}:[ \t]*(.*?)[ \t,;|"]*$""",
    re.I | re.M,
)
_ROLE_NAMES = {"x": "position"}


class ProfileReading(NamedTuple):
    """A profile, with what a summary says of how it was read."""

    profile: Profile
    columns: dict[str, list[str]]  # For each role, the columns that had it.
    energy_unit: str | None  # As the file has it.


def read_profile(
    path: files.PathLike,
    *,
    periodic: bool = False,
    period: float | None = None,
    energy_unit: str | None = None,
    temperature: float | None = None,
    position_unit: str | None = None,
    diffusivity_unit: str | None = None,
    position_column: Column | None = None,
    diffusivity_column: Column | None = None,
    free_energy_column: Column | None = None,
    density_column: Column | None = None,
) -> Profile:
    """Read a table of position, `D`, and optionally `F` or `rho`.

    Where the position and D have units, D is converted to the position's length and keeps its own
    time. Where a column's role is in doubt, an error lists the columns and names the argument.

    Args:
        path: A text table, which may be gzipped. Its header names the columns.
        periodic: Take the period to be the table's span plus one spacing, which must be even.
        period: The period, for an uneven grid or a repeated end point. A table that
            `write_profile` wrote holds its own.
        energy_unit: Such as `"kT"`, `"kJ/mol"` or `"eV"`. By default the unit in F's header, or kT.
        temperature: In kelvin; needed with a unit other than kT.
        position_unit: Such as `"nm"`, if the header does not say.
        diffusivity_unit: Such as `"1e-5 cm^2/s"`, if the header does not say.
        position_column: The position's name, or its number from 1.
        diffusivity_column: Likewise for D.
        free_energy_column: Likewise for F, or `"none"`.
        density_column: Likewise for rho, or `"none"`.

    Returns:
        The profile, with rising positions and F in kT. F is 0 if there is neither F nor rho.
    """
    columns = (position_column, diffusivity_column, free_energy_column, density_column)
    return read_with_report(
        read_table(path),
        dict(zip(profile_columns.KEYWORDS, columns, strict=True)),
        {"x": position_unit, "D": diffusivity_unit, "F": energy_unit},
        periodic=periodic,
        period=period,
        temperature=temperature,
    ).profile


def read_table(path: files.PathLike) -> Table:
    """The one table that a profile's file holds."""
    text = files.as_text(path, files.read_bytes(path))
    table, *others = dialects.tables(path, text, profile_columns.KNOWN)
    if others:
        raise ValueError(f"{path}: holds {len(others) + 1} tables. Keep the one that you mean.")
    return table


def read_with_report(
    table: Table,
    columns: dict[str, Column | None],
    given_units: dict[str, str | None],
    *,
    periodic: bool,
    period: float | None,
    temperature: float | None,
) -> ProfileReading:
    """`read_profile` of a table, with the user's columns and units listed by their role."""
    path, notes = table.path, read_notes(table)
    roles = profile_columns.assign(table, columns)
    values = _values(table, roles, is_ours="jaxmh profile format" in notes)
    x = values["x"]
    length = profile_units.position_unit(table, roles["x"], given_units.get("x"))
    unit = profile_units.diffusivity_unit(
        table, roles["D"], given_units.get("D"), length or notes.get("length unit")
    )
    for name, own in (("length unit", unit.length), ("time unit", unit.time)):
        if own is not None and notes.get(name, own) != own:
            raise ValueError(f"{path}: its {name} is {notes[name]}, not {own}.")
    energy_unit, to_kt = None, 1.0
    if "F" in roles:
        energy_unit = profile_units.energy_unit(table, roles["F"], given_units.get("F"))
        to_kt = profile_units.to_kt(path, energy_unit, temperature)
        if energy_unit is None and columns.get("F") is None:
            profile_columns.warn_if_perhaps_a_current(table, roles["F"])
    elif given_units.get("F") is not None or temperature is not None:
        checks.warn(
            f"{path}: has no column for F, so the energy unit and the temperature had no effect.",
            UserWarning,
        )
    with np.errstate(divide="ignore"):
        energy = -np.log(values["rho"]) if "rho" in values else values.get("F", 0 * x) * to_kt
    if not np.isfinite(energy).any():
        raise ValueError(f"{path}: rho is 0 in every row.")
    if period is None:
        period = _noted_number(notes, "period") or table.periods.get(roles["x"])

    def error(role: str, factor: float) -> np.ndarray | None:
        """An error that states another unit than its column does is left out."""
        column = roles.get(f"{role}_stderr")
        if column is None or table.headings[column].unit not in (
            None,
            table.headings[roles[role]].unit,
        ):
            return None
        return values[f"{role}_stderr"] * factor

    profile = Profile(
        x=x,
        diffusivity=values["D"] * unit.factor,
        free_energy=energy,
        period=_period(path, x, periodic, period),
        diffusivity_stderr=error("D", unit.factor),
        free_energy_stderr=error("F", to_kt),
        diffusivity_bound=_noted_number(notes, "diffusivity bound"),
        length_unit=unit.length,
        time_unit=unit.time or notes.get("time unit"),
        noise=_noted_number(notes, "noise") if "jaxmh profile format" in notes else None,
        noise_stderr=_noted_number(notes, "noise stderr"),
        doubts=stored_notes.doubts(table.layout.preamble),
    )
    used = {_ROLE_NAMES.get(role, role): [table.label(i)] for role, i in roles.items()}
    unused = [table.label(i) for i in range(table.width) if i not in roles.values()]
    return ProfileReading(profile, used | ({"not used": unused} if unused else {}), energy_unit)


def write_profile(path: files.PathLike, profile: Profile) -> None:
    """Write a profile as CSV. `read_profile` gives the table back exactly.

    The file holds the standard errors but not their correlations, so the rates of a profile that is
    read back have wider intervals.

    Args:
        path: The file to write, gzipped if its name ends in `.gz`. A read-only file is refused. If
            writing fails, the file is left as it was.
        profile: The profile.
    """
    writing.write({path: profile_writer(path, profile)})


def profile_writer(path: files.PathLike, profile: Profile) -> writing.Writer:
    """What writes the profile into an open file. `path` serves to name it in an error."""
    columns = {
        "x": profile.x,
        "D": profile.diffusivity,
        "F": profile.free_energy,
        "D_stderr": profile.diffusivity_stderr,
        "F_stderr": profile.free_energy_stderr,
    }
    notes = {
        "period": profile.period and float(profile.period),
        "diffusivity bound": None
        if profile.diffusivity_bound is None
        else float(profile.diffusivity_bound),
        "length unit": profile.length_unit,
        "time unit": profile.time_unit,
        "noise": profile.noise and float(profile.noise),
        "noise stderr": profile.noise_stderr and float(profile.noise_stderr),
    }
    frame = pd.DataFrame({k: np.asarray(v, float) for k, v in columns.items() if v is not None})
    text = f"# jaxmh profile format: {_FORMAT}\n# F is in kT.\n"
    text += stored_notes.as_lines(notes) + stored_notes.lines_of_doubts(profile.doubts)
    text += frame.to_csv(index=False, lineterminator="\n", na_rep="nan")
    # What could not be read back is refused now, while the profile is still in memory.
    table = Table(f"{path} (not written)", text.encode(), profile_columns.KNOWN)
    read_with_report(table, {}, {}, periodic=False, period=None, temperature=None)
    return lambda file: file.write(text.encode())


def read_notes(table: Table) -> dict[str, str]:
    """What `write_profile` put above the header."""
    notes = stored_notes.find(_NOTE, table.layout.preamble)
    if (_noted_number(notes, "jaxmh profile format") or _FORMAT) > _FORMAT:
        raise ValueError(f"{table.path}: was written by a newer jaxmh. Upgrade to read it.")
    return notes


def _noted_number(notes: dict[str, str], name: str) -> float | None:
    """The number with which a note begins, or `None`. It may have a decimal comma."""
    found = re.match(r"[-+]?((\d+([.,]\d+)?|\.\d+)(e[-+]?\d+)?|inf\b)", notes.get(name, ""), re.I)
    return float(found[0].replace(",", ".")) if found else None


def _values(table: Table, roles: dict[str, int], is_ours: bool) -> dict[str, np.ndarray]:
    """The columns, checked and by rising position. Our own files write `nan` for the unknown."""
    values = dict(zip(roles, table.numbers(list(roles.values())), strict=True))
    for role in (role for role in profile_columns.NAMES if role in roles):
        column, numbers = roles[role], values[role]
        profile_columns.check_unscaled(table, column)
        missing = np.isnan(numbers)
        if is_ours and role != "x" and missing.any():
            cells = table.column(column, dtype=str, keep_default_na=False)
            missing &= (cells.str.strip().str.lower() != "nan").to_numpy(bool)
        if (row := first_true(missing)) is not None:
            raise table.fault(row, column, "the value is missing. Fill it in, or delete the row.")
        if (row := first_true(np.isinf(numbers) & ~((role == "F") & (numbers > 0)))) is not None:
            raise table.fault(row, column, f"{numbers[row]} is not finite.")
        if (row := first_true((numbers < 0) & (role in ("D", "rho")))) is not None:
            raise table.fault(row, column, f"{role} = {numbers[row]:g} is negative.")
    order = rising_order(table, roles["x"], values["x"])
    return {role: numbers[order] for role, numbers in values.items()}


def rising_order(table: Table, column: int, x: np.ndarray) -> slice:
    """The slice that makes the positions rise. They must rise or fall throughout."""
    if len(x) < 2:
        raise ValueError(f"{table.path}: has one row, and a profile needs two or more.")
    sign = 1 if np.median(np.diff(x)) >= 0 else -1
    if (gap := first_true(sign * np.diff(x) <= 0)) is not None:
        row = gap + 1
        problem = "repeats the row above" if x[row] == x[row - 1] else "is out of order"
        raise table.fault(row, column, f"{x[row]:g} {problem}. Sort the rows, without duplicates.")
    return slice(None, None, sign)


def _period(path: object, x: np.ndarray, periodic: bool, period: float | None) -> float | None:
    """The given period, checked; or with `periodic`, the span plus one spacing; or `None`."""
    span = x[-1] - x[0]
    if period is not None:
        if checks.positive("period", period) < span * (1 - 1e-6):
            raise ValueError(f"{path}: spans {span:g}, more than the period of {period:g}.")
        return float(period)
    if not periodic:
        return None
    spacing = span / (len(x) - 1)
    if np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > 0.02 * spacing:
        raise ValueError(f"{path}: is not evenly spaced, so give its period (--period).")
    return float(span + spacing)
