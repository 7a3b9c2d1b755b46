"""A file in which each restart of a run brings a header of its own."""

import re
from collections.abc import Iterator

from jaxmh.io.table import Table

ROW = re.compile(rb'\n[ \t"]*[-+.\d][^\n]*')


def words(line: bytes) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line.decode(errors="replace"))


def sections(
    path: object, text: bytes, headers: list[re.Match[bytes]]
) -> Iterator[tuple[re.Match[bytes], bytes, int]]:
    """Each header that has rows, with its text and the number of lines above that."""
    line, last, found = 0, 0, False
    if ROW.search(b"\n" + text[: headers[0].start()]):
        raise ValueError(f"{path}: has rows above its first header, so their columns are unknown.")
    for header, end in zip(headers, [*(h.start() for h in headers[1:]), len(text)], strict=True):
        line, last = line + text.count(b"\n", last, header.start()), header.start()
        if ROW.search(text, header.end(), end):
            found = True
            yield header, text[last : end + text.startswith(b"\n", end)], line
    if not found:
        raise ValueError(f"{path}: holds no rows of numbers.")


def named(table: Table, names: list[str], program: str) -> Table:
    """The table, with the names that its program's header gives."""
    if not table.set_width(len(names)):
        raise ValueError(
            f"{table.path}, line {table.lines[0]}: has {table.width} values, but its header names "
            f"{len(names)}."
        )
    table.names, table.program = names, program
    table.layout = table.layout._replace(units=[""] * table.width)
    return table
