"""Units as people write them in a header. Pint knows what they mean, and is loaded on demand."""

import functools
import re
import unicodedata
from typing import Any, Literal, NamedTuple

from scipy import constants

Kind = Literal[
    "length", "angle", "time", "count", "diffusivity", "energy", "mass density", "density", "other"
]


def _spellings(**groups: str) -> dict[str, str]:
    """A map from each lower-case spelling to its unit, given each unit's other spellings."""
    return {word: name for name, words in groups.items() for word in (name.lower(), *words.split())}


# Words in any letter case. Several would mean something else to Pint: `A` is its ampere, `kT` its
# kilotesla, and `px` a length on paper.
_WORDS: dict[Kind, dict[str, str]] = {
    "length": _spellings(
        km="",
        m="meter meters metre metres",
        cm="",
        mm="",
        um="\u03bcm micron microns micrometer micrometers micrometre micrometres",
        nm="nanometer nanometers",
        pm="",
        ft="feet",
        angstrom="a \u00e5 aa ang angstroms angstroem \u00e5ngstr\u00f6m",
    ),
    "angle": _spellings(deg="degree degrees \u00b0", rad="radian radians"),
    "time": _spellings(
        fs="",
        ps="psec",
        ns="nsec",
        us="\u03bcs usec",
        ms="msec",
        s="sec secs second seconds",
        min="mins minute minutes",
        h="hr hrs hour hours",
        day="d days",
        year="y yr years",
    ),
    "count": _spellings(frame="frames", step="steps", pixel="pixels px pix"),
    "energy": _spellings(kT="kbt rt", kJ="", kcal="", J="", cal="", eV="", meV="", hartree=""),
    "other": _spellings(mol="mole", kg="", g=""),
}
_NAMES = {word: name for words in _WORDS.values() for word, name in words.items()}
_KINDS: dict[str, Kind] = {name: kind for kind, words in _WORDS.items() for name in words.values()}
_DIMENSIONS: dict[str, Kind] = {
    "m": "length",
    "s": "time",
    "J": "energy",
    "J/mol": "energy",
    "kg/m**3": "mass density",
    **dict.fromkeys(["1/m", "1/m**2", "1/m**3", "mol/m**3", "mol/kg", "percent"], "density"),
}
_NO_UNIT = re.compile(r"[-1\s]*|a\.\s?u\.?|arb\b.*|reduced.*|dimensionless|none|unitless", re.I)
_SUPERSCRIPTS = re.compile("[\u207b\u207a\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_REWRITES = (
    (r"\\S(.*?)\\N", r"^\1"),  # Grace's superscript, as GROMACS writes it.
    (r"\\mu\s*", "\u03bc"),
    (r"\\(?:mathrm|text|rm)|[\\${}]", ""),
    (r"\*\*", "^"),
    (r"\^\(([-+]?\d+)\)", r"^\1"),
    (r"(?i)\bk_?b?[_ *]?t\b", "kT"),
    (r"(?i)(kj|kcal)(mol)", r"\1/\2"),
    (r"(?i)[_ ]per[_ ]", "/"),
    (r"(?i)^in\s+", ""),
)
_SCALE = re.compile(r"\s*[x*\u00d7]?\s*(?:10\^?([-+]\d\d?)|10\^(\d\d?)|1?[eE]([-+]?\d\d?))(?!\d)")
_FACTOR = re.compile(r"([\s*.\u00b7\u22c5_/()]*)((?:[^\W\d_]|[\u00b0%])+)(?:\^?([-+]?\d))?\)?")


class Unit(NamedTuple):
    """A product of powers, such as `1e-5 cm^2 / s`."""

    scale: float
    powers: dict[str, int]


def is_stated(text: str | None) -> bool:
    """Whether the text says more than "no unit"."""
    return text is not None and not _NO_UNIT.fullmatch(text.strip())


def parse(text: str) -> Unit | None:
    """The unit that `text` spells, or `None` if it is no product of powers of words."""
    text = _SUPERSCRIPTS.sub(lambda match: f"^{match[0]}", text.strip())
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    scale, powers, below = 1.0, {}, False
    if match := _SCALE.match(text):
        scale, text = 10.0 ** int(match[1] or match[2] or match[3]), text[match.end() :]
    text = re.sub(r"^1\s*(?=/)", "", text)
    while match := _FACTOR.match(text):
        joint, word, power = match[1], _NAMES.get(match[2].lower(), match[2]), int(match[3] or 1)
        word = match[2] if match[2] == "mM" else word  # Millimolar, not millimetres.
        below |= "/" in joint
        powers[word] = powers.get(word, 0) + (-abs(power) if below else power)
        text = text[match.end() :]
    return Unit(scale, powers) if powers and not text.strip() else None


def from_suffix(text: str) -> str | None:
    """The unit at the end of a name, where `cm2_s` is cm2/s. Only common words count as one."""
    unit = parse(re.sub(r"(?<=[^\W\d_])_1$", "-1", text))
    if unit is None or not unit.powers.keys() <= _KINDS.keys():
        return None
    if re.search(r"/|[^\W\de]\^?-|\u207b", text) or len(unit.powers) == 1:
        return text
    (first, power), *rest = unit.powers.items()
    below = "".join(f"/{_power(word, abs(n))}" for word, n in rest)
    return f"{'' if unit.scale == 1 else f'{unit.scale:.0e} '}{_power(first, power)}{below}"


def _power(word: str, power: int) -> str:
    return word if power == 1 else f"{word}^{power}"


def single_word(text: str | None) -> str | None:
    """The usual spelling of a unit that is one word, such as `um` for "microns"; else the text."""
    if text is None or not is_stated(text):
        return None
    unit = parse(text)
    plain = unit is not None and unit.scale == 1 and list(unit.powers.values()) == [1]
    return next(iter(unit.powers)) if unit and plain else text.strip()


@functools.cache
def _registry() -> Any:
    import pint  # It takes half a second, and most files need no conversion.

    return pint.UnitRegistry()


def _quantity(unit: Unit) -> Any:
    """Pint's form of the unit, or `None` if it holds a word that has no fixed size."""
    registry = _registry()
    quantity = registry.Quantity(unit.scale)
    for word, power in unit.powers.items():
        if word == "kT" or _KINDS.get(word) == "count":
            return None
        try:
            quantity = quantity * registry.Quantity(1.0, f"{word}**{power}")
        except Exception:  # Pint raises errors of many types for a word that it does not know.
            return None
    return quantity


def kind(text: str | None) -> Kind | None:
    """What the unit measures, or `None` if it is not stated or not known."""
    unit = parse(text) if text is not None and is_stated(text) else None
    if unit is None:
        return None
    first, *others = unit.powers
    if not others and unit.powers[first] == 1 and first in _KINDS:
        return _KINDS[first]
    if sorted(unit.powers.values()) == [-1, 2]:
        return "diffusivity"
    if first in ("C", "\u00b0C", "degC"):  # Pint refuses to multiply a temperature on this scale.
        return "other"
    if (quantity := _quantity(unit)) is None:
        return None
    like = next((like for like in _DIMENSIONS if quantity.is_compatible_with(like)), None)
    return "other" if like is None else _DIMENSIONS[like]


def is_garbled_energy(text: str) -> bool:
    """Whether the unit names an energy, and nothing that would make it a force or the like.

    Such a unit is a slip, as is `kJ mol` that has lost its exponent. An entropy, in J/K, is not.
    """
    powers = unit.powers if (unit := parse(text)) else {}
    others = [word for word in powers if _KINDS.get(word) != "energy"]
    return len(others) < len(powers) and all(
        word == "mol" or (word in ("k", "K") and powers[word] > 0) for word in others
    )


def ratio(old: str, new: str) -> float | None:
    """How many `new` make one `old`, or `None` if they do not convert."""
    first, second = parse(old), parse(new)
    if first is None or second is None:
        return 1.0 if old == new else None
    if first.powers == second.powers:
        return first.scale / second.scale
    a, b = _quantity(first), _quantity(second)
    if a is None or b is None or not a.is_compatible_with(b):
        return None
    return float(f"{(a / b).to('').magnitude:.15g}")  # Without the last bit's rounding error.


def split_diffusivity(text: str) -> tuple[float, str | None, str] | None:
    """The scale, the length and the time of a unit of D. A pure number has D in 1/time."""
    unit = parse(text)
    if unit is None or sorted(unit.powers.values()) not in ([-1, 2], [-1]):
        return None
    words = {power: word for word, power in unit.powers.items()}
    if _KINDS.get(words[-1], "time") not in ("time", "count"):
        return None
    return unit.scale, words.get(2), words[-1]


def is_thermal(text: str) -> bool:
    """Whether the unit is kT itself."""
    return parse(text) == Unit(1.0, {"kT": 1})


def in_kelvin(text: str) -> float | None:
    """An energy, for a mole or for a particle, as the temperature at which it is one kT."""
    unit = parse(text)
    if unit is None or unit.powers in ({"kJ": 1}, {"kcal": 1}, {"cal": 1}):
        return None  # The mole was left out, or something else is meant.
    if unit.powers == {"K": 1}:
        return unit.scale
    if (molar := ratio(text, "J/mol")) is not None:
        return molar / constants.R
    joules = ratio(text, "J")
    return None if joules is None else joules / constants.k
