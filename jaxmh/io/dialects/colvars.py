"""The trajectories of Colvars, and its grids, such as a `.pmf`."""

import re
from collections.abc import Collection

from jaxmh.io.dialects.sections import ROW, named, sections, words
from jaxmh.io.layout import is_number
from jaxmh.io.table import Table

_HEADER = re.compile(rb'\n"?#[ \t,;|"]*(?i:step)[ \t,;|"]([^\n]*)')
# The number of axes, and then for each its lower end, its spacing, its size and if it is periodic.
_GRID = re.compile(
    rb'^[ \t"]*#[ \t,;|"]+(\d)[\s,;|"]*\n[ \t"]*#[ \t,;|"]+[-+.\deE]+(?:,\d[-+\deE]*)??'
    rb'[ \t,;|"]+([-+.\deE]+(?:,\d[-+\deE]*)??)[ \t,;|"]+(\d+)[ \t,;|"]+([01])[ \t,;|"]*$',
    re.M,
)
_HEAD = 10_000  # Bytes in which the first header must lie.


def tables(path: object, text: bytes, known: Collection[str]) -> list[Table]:
    """A table for each new header; none if the file is not from Colvars."""
    grid = _GRID.search(text[:_HEAD])
    if grid and not ROW.search(b"\n" + text[: grid.start()]):
        return [_grid(path, text, grid)]
    if not _is_trajectory(b"\n" + text[:_HEAD]):
        return []
    # Colvars repeats its header every thousand rows. Only another header starts a table.
    text, headers = b"\n" + text, []
    for header in _HEADER.finditer(text):
        if not headers or words(header[1]) != words(headers[-1][1]):
            headers.append(header)
    return [
        _trajectory(path, part, known, line - 1, ["step", *words(header[1])])
        for header, part, line in sections(path, text, headers)
    ]


def _is_trajectory(head: bytes) -> bool:
    """The header is `step` and bare names, one for each value of a row that starts with a step."""
    header, row = _HEADER.search(head), ROW.search(head)
    if header is None or row is None or row.start() < header.start():
        return False
    names, cells = words(header[1]), words(re.sub(rb"\([^)]*\)", b" vector ", row[0]))
    bare = all(re.fullmatch(r"[\w.+-]+", name) and not is_number(name) for name in names)
    return bare and len(cells) == 1 + len(names) and cells[0].isdigit()


def _trajectory(
    path: object, text: bytes, known: Collection[str], line: int, names: list[str]
) -> Table:
    """A vector `( a , b , c )` under the name `v` becomes the columns `v.x`, `v.y` and `v.z`."""
    row = ROW.search(text)
    cells = re.findall(rb"\([^)]*\)|[^\s(]+", row[0]) if row and b"(" in row[0] else []
    if len(cells) == len(names):
        sizes = [len(re.split(rb"\s,|,\s", cell)) for cell in cells]
        names = [part for name, n in zip(names, sizes, strict=True) for part in _parts(name, n)]
        text = text.replace(b" , ", b" ").translate(None, b"()")
    elif cells:
        raise ValueError(f"{path}: its vectors are not written ( a , b , c ), as Colvars does.")
    table = Table(path, text, known, line)
    return named(table, names, "Colvars")


def _parts(name: str, size: int) -> list[str]:
    if size == 1:
        return [name]
    return [f"{name}.{axis}" for axis in ("xyz"[:size] if size <= 3 else range(1, size + 1))]


def _grid(path: object, text: bytes, header: re.Match[bytes]) -> Table:
    """A grid of one variable, such as a `.pmf`, with its period if it has one."""
    if header[1] != b"1":
        raise ValueError(f"{path}: is a grid of {int(header[1])} variables. Give one of a single.")
    table = named(Table(path, text, ()), ["xi", "value"], "Colvars")
    if header[4] == b"1":
        table.periods = {0: float(header[2].replace(b",", b".")) * int(header[3])}
    return table
