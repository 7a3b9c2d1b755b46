"""The list of umbrella windows, in the form of the metadata of Grossfield's WHAM."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from jaxmh.io import files

_FORM = "Each line holds a file, its spring's centre and its constant k."
# A name with spaces stands in quotes.
_LINE = re.compile(r"""\s*(?:"([^"]+)"|'([^']+)'|(\S+))(.*)""")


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
    for number, line in enumerate(text.split("\n"), 1):
        if (match := _LINE.match(line)) is None or line.lstrip().startswith("#"):
            continue
        where, name = f"{path}, line {number}", match[1] or match[2] or match[3]
        centre, constant, *rest = _numbers(where, match[4].partition("#")[0].split())
        if len(rest) == 2 and not (
            temperature and math.isclose(rest[1], temperature, rel_tol=1e-3)
        ):
            raise ValueError(
                f"{where}: the fifth column is a temperature of {rest[1]:g} K. All windows must "
                "have the one that --temperature gives, and a single coordinate."
            )
        window = Path(path).parent / name
        if not window.is_file():
            raise ValueError(f"{where}: there is no file {window}. {_FORM}")
        if (before := springs.get(window.resolve())) is not None:
            raise ValueError(f"{where}: {name} is on line {before.line} too. Name each file once.")
        springs[window.resolve()] = Spring(window, centre, constant, number)
    if not springs:
        raise ValueError(f"{path}: lists no window. {_FORM}")
    return list(springs.values())


def _numbers(where: str, words: list[str]) -> list[float]:
    if not 2 <= len(words) <= 4:
        raise ValueError(f"{where}: has {len(words) + 1} columns, and not 3 to 5. {_FORM}")
    numbers = []
    for word in words:
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d{1,2})?", word, re.ASCII):
            raise ValueError(f"{where}: {word[:40]!r} is not a number. {_FORM}")
        numbers.append(float(word.lower().replace("d", "e")))
    if numbers[1] < 0:
        raise ValueError(f"{where}: the spring constant is {words[1]}, but must be 0 or more.")
    return numbers
