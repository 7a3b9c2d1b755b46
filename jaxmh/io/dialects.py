"""Where PLUMED, Colvars and GROMACS keep the names of their columns."""

import math
import re
from collections.abc import Collection, Iterator

from jaxmh.io.layout import is_number, plain_name
from jaxmh.io.table import Table

_FIELDS = re.compile(rb"#!\W*(?i:fields)([^\n]*)")
_RANGE = re.compile(r"#!\W*set[\s,;|\"]+(min|max)_([^\s,;|\"]+)[\s,;|\"]+([^\s;|\"]+)", re.I)
_STEP = re.compile(rb'\n"?#[ \t,;|"]*(?i:step)[ \t,;|"]([^\n]*)')
_LEGEND = re.compile(r'@\W*(?:s(\d+)\W+legend|([xy])axis\W+label)[\s,;]+"+([^"]*)"', re.I)
_ROW = re.compile(rb'\n[ \t"]*[-+.\d][^\n]*')


def tables(path: object, text: bytes, known: Collection[str]) -> Iterator[Table]:
    """The file's table, or one for each restart that brings a header of its own."""
    if b"#!" in text and (headers := list(_FIELDS.finditer(text))):
        for header, part, line in _parts(path, text, headers):
            yield _named(Table(path, part, known, line), _words(header[1]))
    elif _STEP.search(b"\n" + text[:10_000]):
        # Colvars repeats its header every thousand rows. Only another header starts a table.
        text, headers = b"\n" + text, []
        for header in _STEP.finditer(text):
            if not headers or _words(header[1]) != _words(headers[-1][1]):
                headers.append(header)
        for header, part, line in _parts(path, text, headers):
            yield _colvars(path, part, known, line - 1, ["step", *_words(header[1])])
    else:
        yield _with_legends(Table(path, text, known))


def _words(line: bytes) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line.decode(errors="replace"))


def _parts(
    path: object, text: bytes, headers: list[re.Match[bytes]]
) -> Iterator[tuple[re.Match[bytes], bytes, int]]:
    """Each header that has rows, with its text and the number of lines above that."""
    line, last, found = 0, 0, False
    if _ROW.search(b"\n" + text[: headers[0].start()]):
        raise ValueError(f"{path}: has rows above its first header, so their columns are unknown.")
    for header, end in zip(headers, [*(h.start() for h in headers[1:]), len(text)], strict=True):
        line, last = line + text.count(b"\n", last, header.start()), header.start()
        if _ROW.search(text, header.end(), end):
            found = True
            yield header, text[last : end + text.startswith(b"\n", end)], line
    if not found:
        raise ValueError(f"{path}: holds no rows of numbers.")


def _named(table: Table, names: list[str]) -> Table:
    if len(names) != table.width:
        raise ValueError(
            f"{table.path}, line {table.lines[0]}: has {table.width} values, but its header names "
            f"{len(names)}."
        )
    table.names = names
    return table


def _colvars(
    path: object, text: bytes, known: Collection[str], line: int, names: list[str]
) -> Table:
    """A vector `( a , b , c )` under the name `v` becomes the columns `v.x`, `v.y` and `v.z`."""
    row = _ROW.search(text)
    cells = re.findall(rb"\([^)]*\)|[^\s(]+", row[0]) if row and b"(" in row[0] else []
    if len(cells) == len(names):
        sizes = [len(re.split(rb"\s,|,\s", cell)) for cell in cells]
        names = [
            name + suffix
            for name, n in zip(names, sizes, strict=True)
            for suffix in (
                [""] if n == 1 else [f".{a}" for a in ("xyz" if n <= 3 else range(1, n + 1))][:n]
            )
        ]
        text = text.replace(b" , ", b" ").translate(None, b"()")
    elif cells:
        raise ValueError(f"{path}: its vectors are not written ( a , b , c ), as Colvars does.")
    return _named(Table(path, text, known, line), names)


def _with_legends(table: Table) -> Table:
    found = _LEGEND.findall("\n".join(table.layout.preamble))
    labels = {int(series) + 1 if series else axis.lower(): text for series, axis, text in found}
    if labels and (table.names is None or table.layout.named_in_comment):
        only = labels.get("y", "") if table.width == 2 else ""
        table.names = [
            labels.get("x", "time"),
            *(labels.get(i, only) for i in range(1, table.width)),
        ]
    return table


def period_of(table: Table, column: int) -> float | None:
    """From PLUMED's lines `#! SET min_phi -pi` and `#! SET max_phi pi`."""
    name, ends = plain_name((table.names or [""] * table.width)[column]), {}
    for side, field, word in _RANGE.findall("\n".join(table.layout.preamble)):
        if plain_name(field) == name:
            text = word.lower().strip(",").replace(",", ".")
            factor = text.removesuffix("pi").removesuffix("*")
            factor += "1" if factor in ("", "+", "-") else ""
            if not is_number(factor):
                raise ValueError(f"{table.path}: the {side} of {field}, {word!r}, is no number.")
            ends[side.lower()] = float(factor.replace("d", "e")) * (
                math.pi if text.endswith("pi") else 1
            )
    return ends["max"] - ends["min"] if len(ends) == 2 else None
