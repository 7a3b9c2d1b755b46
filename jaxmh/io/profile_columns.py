"""Which column of a profile is the position, D, F or rho.

A column gets a role by its name, unless its unit or its values contradict that. A column that
might be F or rho is never passed over in silence.
"""

import re

import numpy as np
import pandas as pd

from jaxmh._support import checks
from jaxmh.io import units
from jaxmh.io.headings import Heading
from jaxmh.io.table import Column, Table, option

NAMES = {
    "x": (
        *("x", "y", "z", "r", "q", "position", "pos", "depth", "height", "coordinate", "gap"),
        *("xi", "coor"),
    ),
    "D": ("d", "diffusivity", "diffusion", "k", "kz", "kappa", "dz", "dx", "dzz", "kv"),
    "F": (
        *("f", "free_energy", "freeenergy", "pmf", "fe", "g", "dg", "df", "u", "w", "energy"),
        *("free", "fes", "delta_g", "delta_f", "\u03b4g", "\u03b4f"),
    ),
    "rho": ("rho", "\u03c1", "density"),
}
KNOWN = {name for names in NAMES.values() for name in names}
KEYWORDS = {
    "x": "position_column",
    "D": "diffusivity_column",
    "F": "free_energy_column",
    "rho": "density_column",
}
_QUANTITIES = {"x": "the position", "D": "D", "F": "F", "rho": "rho"}
_F_BY_UNIT = ("a", "e", "v", "potential")  # These are F only with the unit of an energy.
_SURELY_F = ("pmf", "free")  # With any unit: one that is no energy is then an error.
_ALSO_CURRENTS = ("u", "w")  # The usual names of F are those of a fluid's velocity too.
_TRANSFORMED = re.compile(r"^\s*-|(?<![a-z])(ln|log)(?![a-z])", re.I)
_ERROR = re.compile(r"(^|_)(stderr|std|sd|se|err|error|sigma|uncertainty)(_|$)")
_SCALED = re.compile(r"\d[eE][-+]?\d|10(\^|\*\*|[\u207b\u00b2\u00b3\u2074-\u2079])")
_NOT_D = re.compile(r"\b(pmf|free.energy|fes|potential|density|kcal|kj)\b", re.I)
# Units are read in any letter case, so these concentrations would be taken for lengths.
_MOLAR = re.compile("[u\u00b5\u03bcnp]?M")
_WATER = (950, 1100)  # The mass density of natural waters, in kg/m^3.


def assign(table: Table, given: dict[str, Column | None]) -> dict[str, int]:
    """The column of each of x, D, F, rho, D_stderr and F_stderr that the table has."""
    roles = {role: i for role in given if (i := table.choose(given[role])) is not None}
    if len(set(roles.values())) < len(roles) or roles.keys() >= {"F", "rho"}:
        raise table.question("name each column once, and F or rho but not both.")
    settled = {role for role, wanted in given.items() if wanted is not None}
    if settled & {"F", "rho"} & roles.keys():
        settled |= {"F", "rho"}
    free = [i for i in range(table.width) if i not in roles.values()]
    if table.names is None:
        return _by_order(table, roles, settled, free)
    named = {i: role_by_name(table.headings[i]) for i in free}
    for role in (role for role in NAMES if role not in settled):
        found = [i for i in free if named[i] == role and fits(role, table.headings[i])]
        if len(found) > 1 or (found and role == "rho" and "F" in roles):
            other = found[1] if len(found) > 1 else roles["F"]
            raise table.question(
                f"has two columns for {role if len(found) > 1 else 'F or rho'}, "
                f"{table.label(found[0])} and {table.label(other)}. Name one with "
                f"{option(KEYWORDS[role])}."
            )
        if found:
            roles[role] = found[0]
    unknown = [i for i in free if table.names[i] and i not in roles.values()]
    first = next(i for i, name in enumerate(table.names) if name or table.program)
    if "x" not in roles and first in free and named[first] is None:
        check_not_row_number(table, first, f"Name it with {option('position_column')}.")
        roles["x"] = first
    for role in ("x", "D"):
        if role not in roles:
            raise table.question(_lacking(table, role, [i for i in unknown if named[i] == role]))
    if "rho" in roles and "rho" not in settled:
        _check_not_mass_density(table, roles["rho"])
    if not (roles.keys() | settled) & {"F", "rho"}:
        for column in unknown:
            if column != roles["x"] and _might_be_f_or_rho(table.headings[column], named[column]):
                raise table.question(
                    f"{table.label(column)} is not understood. If it is F or rho, name it with "
                    f'{option("free_energy_column")} or --density-column. Else give "none" there.'
                )
    for role in ("D", "F"):
        errors = [i for i in free if named[i] == f"{role}_stderr"]
        if role in roles and len(errors) == 1:
            roles[f"{role}_stderr"] = errors[0]
    return roles


def role_by_name(heading: Heading) -> str | None:
    """The role that a column's name suggests, such as `"D"` or `"F_stderr"`, or `None`.

    A standard error of no known quantity has the role `"error"`.
    """
    name = heading.name
    for role, aliases in NAMES.items():
        if any(f"{name}_".startswith(f"{alias}_") for alias in aliases):
            return f"{role}_stderr" if _ERROR.search(name) else role
    if name in _F_BY_UNIT and heading.kind == "energy":
        return "F"
    return "error" if _ERROR.search(name) else None


def fits(role: str, heading: Heading) -> bool:
    """Whether the unit allows the role. One that we do not know is judged when it is converted."""
    if heading.unit is None or heading.unit_is_suffix:
        return True
    if role == "D" and units.split_diffusivity(heading.unit):
        return True
    if role == "F" and (heading.unit == "K" or heading.name.startswith(_SURELY_F)):
        return True
    if role == "F" and units.is_garbled_energy(heading.unit):
        return True
    if role == "rho" and _MOLAR.fullmatch(heading.unit):
        return True
    if role == "x":  # A coordinate may be nearly anything, such as a count of contacts.
        return heading.kind not in ("diffusivity", "energy")
    allowed = {"D": (), "F": ("energy",), "rho": ("density", "mass density", "count")}[role]
    return heading.kind is None or heading.kind in allowed


def warn_if_perhaps_a_current(table: Table, column: int) -> None:
    """For a column with no unit, which only its name has made F."""
    if table.headings[column].name.split("_")[0] in _ALSO_CURRENTS:
        checks.warn(
            f"{table.path}: {table.label(column)} has no unit, and is read as F in kT. If it is a "
            f'current, give "none" for {option("free_energy_column")}. If it is F, name it there.',
            UserWarning,
        )


def check_unscaled(table: Table, column: int) -> None:
    """Refuse a heading such as `-ln rho`, or one with a factor outside its unit.

    `D x 10^5` is written both for values that were multiplied by the factor, and for values that
    still have to be.
    """
    name, unit = table.name(column), table.headings[column].unit
    if _TRANSFORMED.search(name) and role_by_name(table.headings[column]):
        raise ValueError(
            f"{table.path}: {table.label(column)} seems to hold a negative or a logarithm. Write "
            "the quantity itself, under its plain name."
        )
    if _SCALED.search(name.replace(unit or "", "")) and not _SCALED.search(unit or ""):
        raise ValueError(
            f"{table.path}: the factor in {table.label(column)} could multiply or divide. Put it "
            "inside the unit, as in 'D (1e-5 cm^2/s)'."
        )


def check_not_row_number(table: Table, column: int, remedy: str) -> None:
    """Refuse to take this column for the position if it counts the rows and a later one rises."""
    if table.names is None or table.program or np.any(np.diff(table.numbers([column])[0]) != 1):
        return
    for other, heading in enumerate(table.headings):
        values = pd.to_numeric(table.column(other), errors="coerce")
        if other > column and role_by_name(heading) is None and np.all(np.diff(values) > 0):  # pyright: ignore
            raise table.question(
                f"{table.label(column)} or {table.label(other)} could be the position. {remedy}"
            )


def _might_be_f_or_rho(heading: Heading, named: str | None) -> bool:
    if named not in (None, "F", "rho"):
        return False
    # A bare M may be metres in a header of capitals, so it counts only under a name of rho's.
    if heading.unit != "M" and _MOLAR.fullmatch(heading.unit or ""):
        return True
    return heading.unit_is_suffix or heading.kind in (None, "energy", "density", "count")


def _lacking(table: Table, role: str, contradicted: list[int]) -> str:
    reason = "".join(f" The unit of {table.label(i)} does not fit it." for i in contradicted[:1])
    return (
        f"has no column for {_QUANTITIES[role]}.{reason} Name it with {option(KEYWORDS[role])}, "
        "or write the header x, D, and optionally F or rho."
    )


def _check_not_mass_density(table: Table, column: int) -> None:
    (values,) = table.numbers([column])
    heading = table.headings[column]
    like_water = heading.kind is None and np.all((values > _WATER[0]) & (values < _WATER[1]))
    if like_water or heading.kind == "mass density":
        raise table.question(
            f"{table.label(column)} looks like the mass density of the medium, while rho is the "
            "equilibrium density of what diffuses. If it is rho, name it with "
            f'{option("density_column")}. For a uniform rho, give "none" there.'
        )


def _by_order(
    table: Table, roles: dict[str, int], settled: set[str], free: list[int]
) -> dict[str, int]:
    """With no header, the position comes first, and a lone other column is D."""
    if "x" not in settled and 0 in free:
        roles["x"] = free.pop(0)
    if "D" not in settled and len(free) == 1:
        notes = " ".join(table.layout.preamble[-5:])
        if "F" not in roles and "rho" not in roles and (word := _NOT_D.search(notes)):
            raise table.question(
                f"its comments speak of {word[0]!r}, and it {_lacking(table, 'D', [])}"
            )
        if re.search(r"(\^2|2|\u00b2)\s*(/|\s)\s*[a-z]?s\b", notes) or table.remark:
            checks.warn(
                f"{table.path}: its comments are no header that names the columns, so those are "
                "taken for the position and D, with no units.",
                UserWarning,
            )
        roles["D"] = free.pop()
    if not roles.keys() >= {"x", "D"} or (free and not settled & {"F", "rho"}):
        doubt = "one could be F or rho" if table.width > 2 else "a profile needs two"
        raise ValueError(
            f"{table.path}: has {table.width} unnamed columns; {doubt}. Write the header x, D, and "
            f"optionally F or rho, or give their numbers with {option('diffusivity_column')} and "
            "--free-energy-column or --density-column."
        )
    return roles
