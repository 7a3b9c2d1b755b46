"""The units of a profile: D is converted to the position's length, and F to kT."""

import re
from typing import NamedTuple

from jaxmh._support import checks
from jaxmh.io import units
from jaxmh.io.notes import remarks
from jaxmh.io.profile_columns import NAMES
from jaxmh.io.table import Table, option

_ENERGY_NOTE = re.compile(r"\bk(j|cal)\W{0,3}mol\w*", re.I)
_DIFFUSIVITY_NOTE = re.compile(r"\b\w{1,2}(\^?2|\u00b2)/[a-z]?s\b")


class DiffusivityUnit(NamedTuple):
    factor: float  # Turns D into the position's unit squared, over `time`.
    length: str | None
    time: str | None


def position_unit(table: Table, column: int, given: str | None) -> str | None:
    """The unit of the position, from its heading or from the user."""
    heading = table.headings[column]
    is_subscript = heading.unit_is_suffix and heading.kind not in ("length", "angle", "count")
    return units.single_word(_agreed(table, column, None if is_subscript else heading.unit, given))


def diffusivity_unit(
    table: Table, column: int, given: str | None, length: str | None
) -> DiffusivityUnit:
    """The unit of D, and the factor that converts it to a position in the unit `length`."""
    heading = table.headings[column]
    # A lone word that is no unit is a remark, as in "D (fitted)".
    is_remark = heading.unit_is_suffix or ((heading.unit or "").isalpha() and heading.kind is None)
    text = _agreed(table, column, None if is_remark else heading.unit, given)
    if text is None:
        if noted := _DIFFUSIVITY_NOTE.search(remarks(table.layout.preamble)):
            checks.warn(
                f"{table.path}: a comment speaks of {noted[0]}, but no column has that unit, so "
                f"nothing was converted. State it with {option('diffusivity_unit')}.",
                UserWarning,
            )
        return DiffusivityUnit(1.0, length, None)
    if (parts := units.split_diffusivity(text)) is None:
        raise ValueError(
            f"{table.path}: the unit of D, {text!r}, is not a length squared over a time, such as "
            "cm^2/s."
        )
    scale, own_length, time = parts
    if length is None:
        if own_length is not None:
            checks.warn(
                f"{table.path}: D is in {text}, but the position has no unit, so it is taken to be "
                f"in {own_length}. State it with {option('position_unit')}.",
                UserWarning,
            )
        return DiffusivityUnit(scale, own_length, time)
    if (ratio := units.ratio(own_length or "rad", length)) is None:
        raise ValueError(
            f"{table.path}: D in {text} cannot be converted to a position in {length}. Give both "
            "in units of length, or in the same unit."
        )
    return DiffusivityUnit(scale * ratio**2, length, time)


def energy_unit(table: Table, column: int, given: str | None) -> str | None:
    """The unit of F, from its heading or from the user."""
    heading = table.headings[column]
    written = heading.unit
    if written is None:  # The rest of a name such as `F_Ry` may be a unit that we do not know.
        aliases = [a for a in NAMES["F"] if heading.name.startswith(f"{a}_")]
        rest = heading.name.removeprefix(max(aliases, key=len) + "_") if aliases else None
        written = None if rest in NAMES["x"] or heading.name in NAMES["F"] else rest
    notes = remarks(table.layout.preamble)
    if not (given or written or table.program) and (noted := _ENERGY_NOTE.search(notes)):
        raise ValueError(
            f"{table.path}: a comment speaks of {noted[0]}, but {table.label(column)} has no unit. "
            f"State the unit of F, even if it is kT, with {option('energy_unit')}."
        )
    if given and written and units.kind(written) is None:
        return given  # The heading holds a remark, as in "F (total)".
    return _agreed(table, column, written, given, "F")


def to_kt(path: object, unit: str | None, temperature: float | None) -> float:
    """The factor that turns an energy in `unit` into kT."""
    if unit is None and temperature is not None:
        raise ValueError(f"{path}: a temperature needs the energy unit of F as well.")
    if unit is None or units.is_thermal(unit):
        if temperature is not None:
            checks.warn(f"{path}: F is in kT, so the temperature had no effect.", UserWarning)
        return 1.0
    if (kelvin := units.in_kelvin(unit)) is None:
        raise ValueError(
            f"{path}: the unit of F, {unit!r}, is not kT or an energy such as kJ/mol, kcal/mol or "
            "eV. If it is no unit, give the unit with --energy-unit."
        )
    if temperature is None:
        raise ValueError(
            f"{path}: the energy is in {unit}, which needs a temperature in kelvin (--temperature)."
        )
    return kelvin / checks.positive("temperature", temperature)


def _agreed(
    table: Table, column: int, written: str | None, given: str | None, quantity: str = ""
) -> str | None:
    """The unit in the header, or the one that the user gave. Two that differ are an error."""
    if written and given and units.ratio(written, given) != 1:
        raise ValueError(
            f"{table.path}: its header gives {quantity or table.label(column)} in {written}, not "
            f"in {given}."
        )
    return written or given
