"""The comments above the header of a stored profile or map, such as `# length unit: nm`.

A unit is a user's text. A spreadsheet would split `a,=1+1` into cells and work the second out, and
our own reader would trim its quotation marks, or take `D in nm` for the unit of a column. So any
text but plain words is percent-encoded, as in a web address. The note's name says so, which leaves
a `%` in any other note to mean itself. A doubt is encoded likewise, but keeps its spaces.
"""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote, unquote

from jaxmh.calibrate import Doubt

_ENCODED = " (percent-encoded)"
# For a pattern that finds notes: what may stand between a name and its colon.
MARK = f"((?:{re.escape(_ENCODED)})?)"

# A word cannot begin as a formula does, and holds no separator. Brackets and "in" introduce a unit.
_WORD = r"(?!(?i:in)\b)[\w%\u00b0][-+\w%\u00b0\u00b7/^*.]*"
_PLAIN = re.compile(rf"({_WORD}( {_WORD})*)?")
_DOUBT = re.compile(rf"""["\s]*#\s*doubt{re.escape(_ENCODED)}: *(\S*?): ?(.*?)[\s,;|"]*""")


def as_lines(notes: Mapping[str, str | float | None]) -> str:
    """A comment for each note that is not `None`."""
    return "".join(_line(name, value) for name, value in notes.items() if value is not None)


def find(pattern: re.Pattern[str], preamble: Sequence[str]) -> dict[str, str]:
    """The notes by their lower-case names. The pattern's groups are a name, `MARK` and a value."""
    return {
        name.lower(): unquote(value) if mark else value
        for name, mark, value in pattern.findall("\n".join(preamble))
    }


def lines_of_doubts(doubts: Sequence[Doubt]) -> str:
    """A comment for each doubt, with its code and its message."""
    lines = []
    for code, message in doubts:
        readable = re.sub(" $", "%20", quote(message, safe=" :()/"))
        lines.append(f"# doubt{_ENCODED}: {quote(code, safe='')}: {readable}\n")
    return "".join(lines).replace(" -", " %2D")


def doubts(preamble: Sequence[str]) -> tuple[Doubt, ...]:
    found = (match for line in preamble if (match := _DOUBT.fullmatch(line)))
    return tuple(Doubt(*map(unquote, match.groups())) for match in found)


def remarks(preamble: Sequence[str]) -> str:
    """The comments that may describe the table. A doubt may name units that the table has not."""
    return "\n".join(line for line in preamble if not _DOUBT.fullmatch(line))


def _line(name: str, value: str | float) -> str:
    if isinstance(value, str) and not _PLAIN.fullmatch(value):
        # `quote` spares a minus sign, with which a formula may begin.
        name, value = name + _ENCODED, quote(value, safe="").replace("-", "%2D")
    return f"# {name}: {value}\n"
