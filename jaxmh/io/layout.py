"""How a text table is laid out: its separator, its decimal mark, and where its header ends."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxmh.io.units import from_suffix

# What starts a comment. A spreadsheet's error, such as #DIV/0!, is a bad value instead.
COMMENT = r"""[ \t"]*(?:#(?![A-Z/0]+[!?]|[Nn]/[Aa]|##+["\t,;])|[@%!&]|//|```)"""
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none")

NUMBER = r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?|nan)"

# A date and a time of day in ISO form, or either alone.
_STAMP = (
    r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:z|[-+]\d\d:?\d\d)?)?"
    r"|\d+:\d\d:\d\d(?:\.\d+)?"
)

_UNIT = re.compile(r"\s*[(\[{\uff08]([^()\[\]{}]*)[)\]}\uff09]\s*$")
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (?=\d\d:\d\d)")
_LOCAL_DATE = re.compile(r"\b(?:\d\d?([./-])\d\d?\1\d{2,4}|\d{4}([./])\d\d?\2\d\d?)\b")
_SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of blanks.
_SAMPLE = 300  # Lines that decide the layout.
_LONGEST_LINE = 100_000


class Layout(NamedTuple):
    separator: str | None
    decimal: str
    width: int
    first_line: int  # Of the data, counted from 1.
    offset: int  # Of that line, in bytes.
    names: list[str] | None
    units: list[str]  # From a row of their own.
    named_in_comment: bool  # So the names may be mere prose.
    preamble: list[str]  # All lines above the data.
    open_ended: bool  # The last cell is empty in each of the first rows.


def plain_name(name: str) -> str:
    """A name without its unit, case or punctuation."""
    return re.sub(r"[\W_]+", "_", _UNIT.sub("", name).casefold()).strip("_")


def is_comment(line: str) -> bool:
    return re.match(COMMENT, line) is not None


def split(line: str, separator: str | None) -> list[str]:
    """The cells of one line. A separator of `None` is any run of blanks."""
    if separator is None:  # A unit in brackets, or a name in quotes, is no column of its own.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)]
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.lower().replace(",", ".")) is not None


def is_stamp(cell: str) -> bool:
    return re.fullmatch(_STAMP, cell.strip().lower()) is not None


def _lines(data: bytes, before: int) -> Iterator[tuple[int, int, str]]:
    """The number, the offset in bytes and the text of each line."""
    for number, match in enumerate(re.finditer(rb"[^\n]*\n|[^\n]+", data), before + 1):
        yield number, match.start(), match[0].decode().rstrip("\n")


def _share_of_numbers(cells: list[str]) -> float:
    filled = [cell for cell in cells if cell]
    return sum(is_number(c) or is_stamp(c) for c in filled) / max(1, len(filled))


def sniff(path: object, data: bytes, known: Collection[str], lines_before: int) -> Layout:
    """The layout of a table. `known` names tell its header from a title or a row of units."""
    filled = (
        row
        for row in _lines(data, lines_before)
        if row[2].strip(' \t,;|"') and not is_comment(row[2])
    )
    sample = list(itertools.islice(filled, _SAMPLE))
    for number, _, line in sample:
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"{path}, line {number}: is too long. Write one row for each line.")
    late = [line for _, _, line in sample[len(sample) // 2 :]]
    joined = [_DATE_AND_TIME.sub(r"\1T", line) for line in late]  # A stamp is one value.

    def merit(separator: str | None) -> tuple[float, int]:
        rows = [split(line, separator) for line in joined]
        return round(sum(map(_share_of_numbers, rows)), 6), sum(sum(map(bool, row)) for row in rows)

    separator = max(_SEPARATORS, key=merit)
    if separator is None and _is_headed_by_tabs([line for _, _, line in sample], late, known):
        separator = "\t"
    widths = [len(split(line, separator)) for line in late] or [0]
    width = max(widths, key=widths.count)
    if separator == "\t" and len(set(widths)) > 1 and merit(None) == merit("\t"):
        separator, width = None, len(split(late[0], None))  # Tabs that only align the columns.
    rows = [split(line, separator) for _, _, line in sample]
    first = next((i for i, row in enumerate(rows) if _is_data(row, width)), None)
    if first is None:
        for number, _, line in sample[len(sample) // 2 :]:
            if date := _LOCAL_DATE.search(line):
                raise ValueError(
                    f"{path}, line {number}: the date {date[0]!r} is not in ISO form. Write dates "
                    "as 2024-03-25 14:30:00, or give the times in seconds."
                )
        raise ValueError(f"{path}: holds no rows of numbers.")
    while first and len(rows[first - 1]) == width and _is_flawed(rows[first - 1], rows[first]):
        if not is_number(rows[first - 1][0]) and set(map(plain_name, rows[first - 1])) & set(known):
            break
        first -= 1  # A row with a bad value, to be named later, and not a header.

    number, offset, _ = sample[first]
    preamble = data[:offset].decode().split("\n")[:-1]
    # A program may end each row with a separator, and its header without one.
    open_ended = width > 1 and not any(row[-1] for row in rows[first:] if len(row) == width)
    names, units, in_comment = _header(preamble, separator, width, known, open_ended)
    if separator == "," and all(
        re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", s) for s in late
    ):
        if first and len(rows[first - 1]) == 1 and names is None:
            separator, width = None, 1
            rows = [split(line, None) for _, _, line in sample]
            names, units, in_comment = _header(preamble, None, 1, known, False)
        elif names is None:
            raise ValueError(
                f"{path}, line {number}: {sample[first][2].strip()!r} could be two columns, or one "
                "with a decimal comma. Add a header line that names the columns."
            )
    decimal = decimal_mark(path, number, rows[first:])
    return Layout(
        separator, decimal, width, number, offset, names, units, in_comment, preamble, open_ended
    )


def _is_headed_by_tabs(lines: list[str], late: list[str], known: Collection[str]) -> bool:
    """Whether a header fits the `late` rows only if tabs part them, as with the cell `Track 1`."""
    by_tabs, by_blanks = ({len(split(line, mark)) for line in late} for mark in ("\t", None))
    return any(
        by_tabs == {len(names := split(line, "\t"))}
        and len(split(line, None)) not in by_blanks
        and not any(map(is_number, names))
        and any(plain_name(name) in known for name in names)
        for line in lines[: len(lines) - len(late)]
        if "\t" in line
    )


def _is_data(cells: list[str], width: int) -> bool:
    """Whether enough of a row's cells are numbers for it to be data, and not a header."""
    share = _share_of_numbers(cells)
    return (
        share > 0.5
        if len(cells) != width or width == 2
        else share >= 1 / 3 and (share > 0.5 or sum(map(is_number, cells)) > 1)
    )


def _is_flawed(cells: list[str], below: list[str]) -> bool:
    """Whether a row above the data belongs to them: it has a number, or a time where they do."""
    pairs = zip(cells, below, strict=False)
    return any(map(is_number, cells)) or any(is_stamp(a) and is_stamp(b) for a, b in pairs)


def decimal_mark(path: object, line: int, rows: list[list[str]]) -> str:
    """The point or the comma, whichever is commoner. A possible thousands mark is an error."""
    numbers = [cell for row in rows for cell in row if is_number(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if len(commas) <= sum("." in cell for cell in numbers):
        return "."
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise ValueError(
            f"{path}, from line {line}: the comma in {commas[0]!r} could mark decimals or "
            "thousands. Save the numbers with a decimal point and no grouping."
        )
    return ","


def _header(
    preamble: list[str], separator: str | None, width: int, known: Collection[str], open_ended: bool
) -> tuple[list[str] | None, list[str], bool]:
    """The names and the units of the columns, and whether the names stood in a comment."""
    candidates: list[tuple[list[str], bool]] = []
    for line in preamble:
        comment = is_comment(line)
        text = line.lstrip(" \t#%!/") if comment else line
        marks = dict.fromkeys([separator, *(_SEPARATORS if comment else ())])
        readings = [split(text, mark) for mark in marks]
        if comment or separator is None:  # Names of several words, set apart by space or a unit.
            readings += [re.split(gap, text.strip()) for gap in (r"\s{2,}", r"(?<=[)\]])\s+(?=\w)")]
        for cells in readings:
            while len(cells) > width and not cells[-1]:
                cells.pop()
            if open_ended and len(cells) == width - 1:
                cells.append("")
            if len(cells) == width and not line.lstrip().startswith("@"):
                candidates.append((cells, comment))
                break

    def is_units(cells: list[str]) -> bool:
        return all(_UNIT.fullmatch(cell) for cell in cells if cell)

    def rank(i: int) -> tuple[int, bool, bool, int]:
        """A row of units repeats itself, or has cells with no word."""
        names, comment = [plain_name(cell) for cell in candidates[i][0]], candidates[i][1]
        familiar = sum(name in known or name.partition("_")[0] in known for name in names)
        return familiar, not comment, len({*names} - {""}) >= width - open_ended, i

    headers = [
        i
        for i, (cells, _) in enumerate(candidates)
        if sum(map(bool, cells)) >= min(2, width - open_ended) and not is_units(cells)
    ]
    if not headers:
        return None, [""] * width, False
    best = max(headers, key=rank)
    names, comment = candidates[best]
    below = [
        cells
        for cells, noted in candidates[best + 1 :]
        if is_units(cells) or all(map(from_suffix, cells[: width - open_ended])) or not noted
    ]
    units = [
        match[1] if (match := _UNIT.fullmatch(unit)) else unit
        for unit in (below[-1] if below else [""] * width)
    ]
    # A first row that holds nothing but missing values looks like a row of units.
    return (
        names,
        ["" if unit.strip().lower() in MISSING else unit.strip() for unit in units],
        comment,
    )
