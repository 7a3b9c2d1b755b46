"""The list of umbrella windows, in the form of the metadata of Grossfield's WHAM."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from jaxmh._support import checks
from jaxmh.io import files
from jaxmh.io.layout import decimal_mark, split

_FORM = "Each line holds a file, its spring's centre and its constant k."
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+|\d+,\d+)([eEdD][-+]?\d{1,2})?", re.ASCII)
_MOST_NUMBERS = 6  # On a line of the list for WHAM's two-dimensional program.
_SEPARATORS = (None, "\t", ";", ",", "|")  # Blanks come first, as WHAM has them.


class Spring(NamedTuple):
    """One window, with its numbers as the file gives them."""

    path: Path
    centre: float
    constant: float
    line: int


def read_springs(path: files.PathLike, temperature: float | None) -> list[Spring]:
    """Read the list of windows: on each line a file, its spring's centre and its constant.

    A fourth column, WHAM's correlation time, is ignored. A fifth must equal `temperature`.
    """
    springs: dict[Path, Spring] = {}
    text = files.as_text(path, files.read_bytes(path)).decode()
    rows = {
        number: _cells(line)
        for number, line in enumerate(text.split("\n"), 1)
        if re.search(r'[^\s,;|"]', line) and not re.match(r'\s*(#|"#\s|```)', line)
    }
    # Between spaces alone this is WHAM's own form, in which a comma may as well be a slip.
    decimal = "."
    if re.search(r'[\t;|]|,"', re.sub("#.*", "", text)):
        decimal = decimal_mark(path, min(rows, default=1), [cells[1:3] for cells in rows.values()])
    for number, (name, *words) in rows.items():
        where = f"{path}, line {number}"
        if not springs and not any(map(_NUMBER.fullmatch, words)):
            raise ValueError(f"{where}: has no numbers. Put # before a title or a header. {_FORM}")
        centre, constant, *rest = _numbers(where, words, decimal)
        _check_one_coordinate(where, rest, temperature)
        if constant < 0:
            raise ValueError(f"{where}: the spring constant is {words[1]}, but must be 0 or more.")
        window = _find(where, Path(path).parent / name, Path(name))
        if (before := springs.get(window.resolve())) is not None:
            raise ValueError(f"{where}: {name} is on line {before.line} too. Name each file once.")
        springs[window.resolve()] = Spring(window, centre, constant, number)
    if not springs:
        raise ValueError(f"{path}: lists no window. {_FORM}")
    return list(springs.values())


def _check_one_coordinate(where: str, rest: list[float], temperature: float | None) -> None:
    """Refuse the list of WHAM's two-dimensional program. `rest` follows the first two numbers."""
    if len(rest) < 2 or (len(rest) == 2 and math.isclose(rest[1], temperature or -1, rel_tol=1e-3)):
        return
    other = (
        f" If the fifth column is a temperature of {rest[1]:g} K instead, give that as "
        "--temperature. All windows must have the same."
    )
    raise ValueError(
        f"{where}: has {len(rest) + 3} columns, as if the windows had two coordinates, each with a "
        "centre and a spring. A profile has one. In Python, calibrate.fit takes a bias in any "
        f"number of them.{other * (len(rest) == 2)}"
    )


def _find(where: str, beside_the_list: Path, from_here: Path) -> Path:
    """A window's file: beside the list, or else in the working folder, where WHAM looks."""
    found = [path for path in (beside_the_list, from_here) if path.is_file()]
    if not found:
        other = f", nor {from_here} in the working folder" * (from_here != beside_the_list)
        raise ValueError(f"{where}: there is no file {beside_the_list}{other}. {_FORM}")
    if not found[0].samefile(found[-1]):
        checks.warn(
            f"{where}: {beside_the_list} is read, and not {from_here} in the working folder.",
            UserWarning,
        )
    return found[0]


def _cells(line: str) -> list[str]:
    """The name and the numbers on a line, by the separator that makes the most sense of it."""
    readings = []
    for separator in _SEPARATORS:
        # A name with a separator in it stands in quotes. A remark can only follow the name.
        bare = r"\S+" if separator is None else f"[^{separator}]*"
        if match := re.match(rf"""\s*(?:"([^"]+)"|'([^']+)'|({bare}))(.*)""", line):
            rest = match[4].partition("#")[0].strip(" ").removeprefix(separator or "")
            rest = rest.rstrip(f"{separator or ''} \t")
            readings.append([match[1] or match[2] or match[3].strip(), *split(rest, separator)])

    def merit(cells: list[str]) -> tuple[bool, int]:
        n = sum(_NUMBER.fullmatch(cell) is not None for cell in cells[1:])
        is_whole = n == len(cells) - 1 and n >= 2
        return is_whole, 0 if is_whole else n

    return max(readings, key=merit)


def _numbers(where: str, words: list[str], decimal: str) -> list[float]:
    if not 2 <= len(words) <= _MOST_NUMBERS:
        raise ValueError(f"{where}: has {len(words) + 1} columns, and not 3 to 5. {_FORM}")
    numbers = []
    for word in words:
        if not _NUMBER.fullmatch(word) or ("," if decimal == "." else ".") in word:
            raise ValueError(f"{where}: {word[:40]!r} is not a number. {_FORM}")
        numbers.append(float(word.lower().replace("d", "e").replace(",", ".")))
    return numbers
