"""The units of a column of forces or of a bias's energies, which a fit takes in kT."""

import re
from typing import NamedTuple

from jaxmh._support import checks
from jaxmh.io import profile_units, units
from jaxmh.io.table import Table


class Stated(NamedTuple):
    """What a file says of one column."""

    where: str  # The file and the column, for a message.
    unit: str | None
    length_unit: str | None  # That of the positions.


class _Force(NamedTuple):
    """The unit of a force, as `scale` times an energy over a length or an angle."""

    scale: float
    energy: str
    length: str
    is_in_newtons: bool


def _as_force(text: str | None) -> _Force | None:
    if text is None or (unit := units.parse(text)) is None:
        return None
    lengths = [
        w for w, n in unit.powers.items() if n == -1 and units.kind(w) in ("length", "angle")
    ]
    energy = " ".join(f"{word}^{n}" for word, n in unit.powers.items() if word not in lengths)
    if len(lengths) == 1 and energy and units.kind(energy) == "energy":
        return _Force(unit.scale, energy.replace("^1", ""), lengths[0], is_in_newtons=False)
    to_newtons = any(word.endswith("N") for word in unit.powers) and units.ratio(text, "N")
    return _Force(to_newtons, "J", "m", is_in_newtons=True) if to_newtons else None


def is_force(unit: str | None) -> bool:
    return _as_force(unit) is not None


def unit_of(table: Table, column: int) -> str | None:
    """The unit of a force or an energy. A suffix may be a variable's name, as in `fa_d`."""
    heading = table.headings[column]
    if heading.unit is None and table.names:
        newtons = re.search(r"[_ ]([fpnu\u00b5\u03bcm]N)$", table.names[column].strip())
        return newtons[1] if newtons else None
    return None if heading.unit_is_suffix and heading.kind != "energy" else heading.unit


def energy_to_kt(stated: Stated, given: str | None, temperature: float | None) -> float:
    """The factor that turns a column of energies into kT. `given` is the user's unit."""
    if stated.unit and units.kind(stated.unit) != "energy":
        raise ValueError(f"{stated.where}: its unit, {stated.unit!r}, is no energy.")
    if stated.unit and given and units.ratio(stated.unit, given) != 1:
        raise ValueError(f"{stated.where}: its header gives {stated.unit}, and not {given}.")
    if not (stated.unit or given):
        raise ValueError("Give the unit of the bias with --energy-unit, such as kJ/mol or kT.")
    return profile_units.to_kt(stated.where, stated.unit or given, temperature)


def force_to_kt(stated: Stated, given: str | None, temperature: float | None) -> float:
    """The factor that turns a column of forces into kT per unit of the positions.

    With no unit of its own, the force is in the energy `given` per unit of the positions.
    """
    where, text, length = stated
    # On a pure number or on radians, a force has the unit of an energy.
    if text is None or (units.kind(text) == "energy" and length in (None, "rad")):
        return energy_to_kt(stated, given, temperature)
    if (force := _as_force(text)) is None:
        raise ValueError(f"{where}: its unit, {text!r}, is no force, such as kJ/mol/nm or pN.")
    if length is None and not force.is_in_newtons:
        checks.warn(
            f"{where}: is in {text}, but the position has no unit, so it is taken to be in "
            f"{force.length}. State it in the header.",
            UserWarning,
        )
        length = force.length
    if (per_length := length and units.ratio(length, force.length)) is None or (
        units.kind(length) == "angle"
    ) != (units.kind(force.length) == "angle"):
        raise ValueError(
            f"{where}: a force in {text} does not convert to the unit of the positions, which "
            f"{f'is {length}' if length else 'the file does not state'}."
        )
    energy = stated._replace(unit=force.energy)
    to_kt = energy_to_kt(energy, None if force.is_in_newtons else given, temperature)
    return force.scale * float(per_length) * to_kt


def length_in(force_unit: str | None) -> str | None:
    """The length or the angle per which a force is given, or `None` if the unit is no force."""
    return force.length if (force := _as_force(force_unit)) else None
