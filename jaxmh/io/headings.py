"""What a column's heading says: the name of a quantity, and its unit."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxmh.io import units

_BRACKETS = re.compile(
    r"(?P<name>[^(\[{]*)(?:\((?P<argument>\w+)\)\s*(?:/|in)?)?\s*(?:[(\[{](?P<unit>.*)[)\]}])?"
)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09", "()")
_ARGUMENTS = {"x", "y", "z", "r", "q", "t", "xi", "\u03be"}
# A comment that holds one of these words is a sentence.
_PROSE = {"my", "our", "the", "an", "of", "by", "for", "from", "with", "on", "is", "and", "this"}


class Heading(NamedTuple):
    """`D_perp(z) [nm^2/ps]` has the name `d_perp` and the unit `nm^2/ps`."""

    name: str
    unit: str | None
    # A suffix, as in `x_um`, may be a subscript instead, as in `D_m`.
    unit_is_suffix: bool = False

    @property
    def kind(self) -> units.Kind | None:
        return units.kind(self.unit)


def _plain(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def read_headings(names: Sequence[str], unit_row: Sequence[str], notes: str) -> list[Heading]:
    """The headings of a table. A unit may also stand in a row of its own, or in the `notes`."""
    arguments = _ARGUMENTS | {_plain(re.split(r"[(\[]", name)[0]) for name in names[:1]}
    headings = []
    for text, below in zip(names, unit_row, strict=True):
        heading = _heading(text.strip(), arguments)
        if heading.unit is None or (heading.unit_is_suffix and units.is_stated(below)):
            unit = below if units.is_stated(below) else _noted_unit(heading.name, notes)
            heading = Heading(heading.name, unit)
        headings.append(heading)
    return headings


def _heading(text: str, arguments: Collection[str]) -> Heading:
    """Split one heading into a name and a unit. `arguments` are not units, as the z of `D(z)`."""
    text = text.translate(_WIDE_BRACKETS)
    if match := _BRACKETS.fullmatch(text):
        text, unit = match["name"], match["unit"]
        if unit is None and match["argument"]:
            unit = match["argument"]
        if unit is not None and _plain(unit) not in arguments:
            return Heading(_plain(text), unit.strip() if units.is_stated(unit) else None)
    for joint in re.finditer(r"\s+in\s+|\s*/\s*|[\s_,.:]+", text):
        name, rest = text[: joint.start()], text[joint.end() :]
        if name and joint[0].strip() in ("in", "/"):
            # In "z/a" and "D/D0" the divisor is a scale of the user's own.
            is_word = "/" in joint[0] and rest.isalnum()
            unit = None if rest == "a" else rest
            return Heading(_plain(re.sub(r"\(\w+\)", "", name)), unit, unit_is_suffix=is_word)
        if name and (unit := units.from_suffix(rest)):
            is_word = units.single_word(unit) != unit or unit.isalpha()
            return Heading(_plain(re.sub(r"\(\w+\)", "", name)), unit, unit_is_suffix=is_word)
    return Heading(_plain(text), None)


def _noted_unit(name: str, notes: str) -> str | None:
    """The unit of a column, from a comment such as "z is in nm, D in cm^2/s" or "z [nm]"."""
    if not name:
        return None
    pattern = (
        rf"(?<![\w/]){re.escape(name)}(?:(?:\s+(?:is\s+)?in|:)\s+([^,;\n]+)|\s*[(\[](.*?)[)\]])"
    )
    for phrase, bracketed in re.findall(pattern, notes, re.I):
        words = (phrase or bracketed).removeprefix("units of ").rstrip('. \t"').split()
        for n in range(min(len(words), 3), 0, -1):
            text = " ".join(words[:n])
            unit = units.parse(text)
            # An article would be read as an angstrom, and the argument of D(y) as a year.
            if unit and text not in ("a", *_ARGUMENTS) and units.from_suffix(text):
                return text
    return None


def is_prose(words: Sequence[str], known: Collection[str]) -> bool:
    """Whether a comment that has a word for each column is a remark and not a header."""
    if any(word.casefold() in _PROSE or word.endswith(":") for word in words):
        return True
    return all(word.isalpha() and len(word) > 3 and word.casefold() not in known for word in words)
