"""Tables of position, D, and F or rho."""

import re

import numpy as np
import pandas as pd
from scipy import constants

from jaxmh import _checks
from jaxmh.calibrate.profile import Profile
from jaxmh.io import files
from jaxmh.io.layout import plain_name
from jaxmh.io.table import Table

_FORMAT = 1
_ROLES = {
    "x": ("x", "y", "z", "r", "q", "position", "pos", "depth", "height", "coordinate", "gap"),
    "D": ("d", "diffusivity", "diffusion", "k", "kz", "kappa", "dz", "dx"),
    "F": ("f", "free_energy", "freeenergy", "pmf", "fe", "g", "dg", "df", "u", "w", "energy"),
    "rho": ("rho", "\u03c1", "density"),
}
_KNOWN = {name for names in _ROLES.values() for name in names}
_ERROR = re.compile(r"(^|_)(stderr|std|sd|se|err|error|sigma|uncertainty)(_|$)")
_JOULES_PER_MOLE = {"kj_mol": 1e3, "kcal_mol": 1e3 * constants.calorie}
_UNITS = {"kt": "kt", "kbt": "kt", "k_bt": "kt", "k_b_t": "kt", "rt": "kt"} | {
    spelling: f"{unit}_mol"
    for unit in ("kj", "kcal")
    for spelling in (
        f"{unit}_mol",
        f"{unit}mol",
        f"{unit}_per_mol",
        f"{unit}_mol_1",
        f"{unit}_mole",
    )
}


def read_profile(
    path: files.PathLike,
    *,
    periodic: bool = False,
    period: float | None = None,
    energy_unit: str | None = None,
    temperature: float | None = None,
) -> Profile:
    """Read a table of position, `D`, and optionally `F` or `rho`.

    Args:
        path: A text table, which may be gzipped. Its header names the columns.
        periodic: Take the period to be the table's span plus one spacing, which must be even.
        period: The period, for an uneven grid or a repeated end point. A table that
            `write_profile` wrote holds its own.
        energy_unit: `"kT"`, `"kJ/mol"` or `"kcal/mol"`. By default the unit in F's header, or kT.
        temperature: In kelvin; needed with a unit other than kT.
    """
    table = Table(path, files.as_text(path, files.read_bytes(path)), _KNOWN)
    noted = _notes(table)
    roles = _roles(table)
    values = dict(zip(roles, table.numbers(list(roles.values())), strict=True))
    for role in _ROLES.keys() & roles.keys():
        column, numbers = roles[role], values[role]
        for row in np.flatnonzero(np.isnan(numbers))[:1]:
            raise table.fault(row, column, "the value is missing. Fill it in, or delete the row.")
        for row in np.flatnonzero(np.isinf(numbers) & ~((role == "F") & (numbers > 0)))[:1]:
            raise table.fault(row, column, f"{numbers[row]} is not finite.")
        for row in np.flatnonzero((numbers < 0) & (role in ("D", "rho")))[:1]:
            raise table.fault(row, column, f"{role} = {numbers[row]:g} is negative.")

    order = _order(table, roles["x"], values["x"])
    values = {role: numbers[order] for role, numbers in values.items()}
    x, scale = values["x"], _in_kt(table, roles.get("F"), energy_unit, temperature)
    with np.errstate(divide="ignore"):
        energy = -np.log(values["rho"]) if "rho" in values else values.get("F", 0 * x) * scale
    if not np.isfinite(energy).any():
        raise ValueError(f"{path}: rho is 0 in every row.")
    return Profile(
        x=x,
        diffusivity=values["D"],
        free_energy=energy,
        period=_period(path, x, periodic, noted.get("period") if period is None else period),
        diffusivity_stderr=values.get("D_stderr"),
        free_energy_stderr=values["F_stderr"] * scale if "F_stderr" in values else None,
    )


def write_profile(path: files.PathLike, profile: Profile) -> None:
    """Write a profile as CSV, whole or not at all. `read_profile` gives it back exactly."""
    columns = {
        "x": profile.x,
        "D": profile.diffusivity,
        "F": profile.free_energy,
        "D_stderr": profile.diffusivity_stderr,
        "F_stderr": profile.free_energy_stderr,
    }
    frame = pd.DataFrame({k: np.asarray(v, float) for k, v in columns.items() if v is not None})
    with files.whole(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        file.write(f"# jaxmh profile format: {_FORMAT}\n# F is in kT.\n")
        if profile.period is not None:
            file.write(f"# period: {float(profile.period)!r}\n")
        frame.to_csv(file, index=False, lineterminator="\n", na_rep="nan")


def _notes(table: Table) -> dict[str, float]:
    """What `write_profile` put above the header."""
    pattern = r"""^["\s]*#\s*(period|jaxmh profile format):\s*([-+]?\d+([.,]\d+)?(e[-+]?\d+)?)"""
    found = re.findall(pattern, "\n".join(table.layout.preamble), re.I | re.M)
    notes = {name.lower(): float(value.replace(",", ".")) for name, value, *_ in found}
    if notes.get("jaxmh profile format", _FORMAT) > _FORMAT:
        raise ValueError(f"{table.path}: was written by a newer jaxmh. Upgrade to read it.")
    return notes


def _role(name: str) -> str | None:
    plain = plain_name(name)
    for role, aliases in _ROLES.items():
        if any(plain == alias or plain.startswith(f"{alias}_") for alias in aliases):
            return f"{role}_stderr" if _ERROR.search(plain) else role
    return "error" if _ERROR.search(plain) else None


def _roles(table: Table) -> dict[str, int]:
    """The column of each quantity. A column that might be F is never passed over."""
    remedy = "Name the columns in a header line: x, D, and optionally F or rho."
    names = table.names
    if names is None or (table.layout.named_in_comment and "D" not in map(_role, names)):
        if table.width != 2:
            doubt = "a third could be F or rho" if table.width > 2 else "a profile needs two"
            raise ValueError(f"{table.path}: has {table.width} unnamed columns; {doubt}. {remedy}")
        return {"x": 0, "D": 1}
    roles: dict[str, int] = {}
    for column, role in enumerate(map(_role, names)):
        if role in _ROLES and (role in roles or {role, *roles} >= {"F", "rho"}):
            raise ValueError(
                f"{table.path}: has two columns for {role}. Keep one. {table.describe()}"
            )
        if role in (*_ROLES, "D_stderr", "F_stderr"):
            roles[role] = column
    unknown = [i for i, name in enumerate(names) if name and _role(name) is None]
    if "x" not in roles and unknown[:1] == [next(i for i, name in enumerate(names) if name)]:
        roles["x"] = unknown.pop(0)
    if "x" not in roles or "D" not in roles:
        lacking = "the position" if "x" not in roles else "D"
        raise ValueError(f"{table.path}: has no column for {lacking}. {table.describe()} {remedy}")
    if unknown and not roles.keys() & {"F", "rho"}:
        raise ValueError(
            f"{table.path}: {table.label(unknown[0])} is not understood. Name it F or rho if it "
            "is one of those, or else delete it."
        )
    return roles


def _order(table: Table, column: int, x: np.ndarray) -> slice:
    if len(x) < 2:
        raise ValueError(f"{table.path}: has one row, and a profile needs two or more.")
    sign = 1 if np.median(np.diff(x)) >= 0 else -1
    for row in np.flatnonzero(sign * np.diff(x) <= 0)[:1] + 1:
        problem = "repeats the row above" if x[row] == x[row - 1] else "is out of order"
        raise table.fault(row, column, f"{x[row]:g} {problem}. Sort the rows, without duplicates.")
    return slice(None, None, sign)


def _in_kt(table: Table, column: int | None, given: str | None, temperature: float | None) -> float:
    """The factor that turns F into kT."""
    written = ""
    if column is not None and table.names:
        plain = plain_name(table.names[column])
        alias = max((a for a in _ROLES["F"] if f"{plain}_".startswith(f"{a}_")), key=len)
        written = table.units[column] or plain.removeprefix(alias).strip("_")
        if plain_name(written) in _ROLES["x"]:  # F(z) names its argument, not its unit.
            written = ""
    unit = _UNITS.get(plain_name(given or written or "kT"))
    if unit is None:
        raise ValueError(
            f"{table.path}: the unit of F, {given or written!r}, is not kT, kJ/mol or kcal/mol. "
            "Convert it, or give one of those as the energy unit."
        )
    if _UNITS.get(plain_name(written), unit) != unit:
        raise ValueError(f"{table.path}: its header gives F in {written}, not in {given}.")
    if unit == "kt":
        if temperature is not None and not (given or written):
            raise ValueError(f"{table.path}: a temperature needs the energy unit of F as well.")
        return 1.0
    if temperature is None:
        raise ValueError(
            f"{table.path}: F is in {given or written}, which needs a temperature in kelvin."
        )
    return _JOULES_PER_MOLE[unit] / (constants.R * _checks.positive("temperature", temperature))


def _period(
    path: files.PathLike, x: np.ndarray, periodic: bool, period: float | None
) -> float | None:
    span = x[-1] - x[0]
    if period is not None:
        if _checks.positive("period", period) < span * (1 - 1e-6):
            raise ValueError(f"{path}: spans {span:g}, more than the period of {period:g}.")
        return float(period)
    if not periodic:
        return None
    spacing = span / (len(x) - 1)
    if np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > 0.02 * spacing:
        raise ValueError(f"{path}: is not evenly spaced, so give its period (--period).")
    return float(span + spacing)
