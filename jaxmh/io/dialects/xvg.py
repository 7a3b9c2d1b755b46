"""Grace's `.xvg`, as GROMACS writes it: labels name the columns, and `&` ends a data set."""

import re
from collections.abc import Collection

from jaxmh.io.dialects.sections import ROW, named
from jaxmh.io.layout import plain_name
from jaxmh.io.table import Column, Table

_END_OF_SET = re.compile(rb'^[ \t"]*&[^\n]*\n?', re.M)
_LABEL = re.compile(
    r'@\W*(?:s(\d+)\W+legend|legend\W+string\W+(\d+)|([xy])axis\W+label)[\s,;|]+"+([^"]*)"', re.I
)
_AVERAGED = re.compile(r"@\W*title\W+pull\W+average\b", re.I)
# A file of the pull code names a second unit if any of its coordinates is an angle.
_WITH_ANGLES = re.compile(r"(nm|kJ/mol/nm)\W+(deg|kJ/mol/rad)", re.I)
_NEW_GRAPH = re.compile(r"@\W*with\W+g\d", re.I)
_ERROR_BARS = re.compile(r"@\W*type\W+xyd[xy]", re.I)


def tables(path: object, text: bytes, known: Collection[str]) -> list[Table]:
    """A table for each data set; none if the file has neither labels nor sets."""
    parts = _END_OF_SET.split(text) if b"&" in text else [text]
    if len(parts) == 1 and not (b"@" in text and _LABEL.search(text[:100_000].decode("latin-1"))):
        return []
    found, line = [], 0
    for part in parts:
        if ROW.search(b"\n" + part):
            found.append(Table(path, part, known, line))
        line += part.count(b"\n") + 1
    notes = ["\n".join(table.layout.preamble) for table in found]
    # Graphs that are stacked share the label of the lowest one's x axis.
    x_label = next((_labels(n)["x"] for n in notes if "x" in _labels(n)), "time")
    labels, series, error_bars = {}, 0, False
    for number, (table, note) in enumerate(zip(found, notes, strict=True), 1):
        if _NEW_GRAPH.search(note):
            labels, series = {}, 0
        labels |= _labels(note)
        error_bars |= _ERROR_BARS.search(note) is not None
        n_series = 1 if error_bars else table.width - 1
        has_header = table.names is not None and not table.layout.named_in_comment
        if not has_header and (labels or len(found) > 1):
            unnamed = labels.get("y") or (f"set {number}" if len(found) > 1 else "")
            names = [
                labels.get(series + i) or (unnamed if n_series == 1 else "")
                for i in range(n_series)
            ]
            errors = ["error"] * (table.width - 1 - n_series)
            named(table, [labels.get("x", x_label), *names, *errors], "GROMACS")
            if unit := re.search(r"\(([^()]*)\)\s*$", labels.get("y", "")):
                table.layout.units[1:] = _units(unit[1], [*names, *errors])
                table.names = [
                    name.replace(unit[1], table.layout.units[1]) for name in table.names or []
                ]
        table.is_averaged = any(map(_AVERAGED.search, notes))
        # Sets with one column each take the legends in turn. Wider ones repeat the first set.
        series += n_series == 1
    return found


def _units(label: str, names: list[str]) -> list[str]:
    """The unit of each column. Of two units, the angle's holds if there is one coordinate alone.

    That coordinate has no legend, or the legends `1` and `1 ref`. Its other columns are lengths.
    """
    both = _WITH_ANGLES.fullmatch(label)
    if both is None or sum(name.isdigit() for name in names) > 1:
        return [label] * len(names)
    is_angle = (len(names) == 1 or re.fullmatch(r"\d+( ref)?", name) for name in names)
    return [both[2] if angle else both[1] for angle in is_angle]


def either_unit(unit: str | None, is_angle: bool) -> str | None:
    """The unit of an angle or of a length, where the pull code has stated both. Else `unit`."""
    both = _WITH_ANGLES.fullmatch(unit or "")
    return both[2 if is_angle else 1] if both else unit


def _labels(note: str) -> dict[int | str, str]:
    return {
        axis.lower() or int(series or old_series): text
        for series, old_series, axis, text in _LABEL.findall(note)
    }


def pick_sets(
    sets: list[Table], wanted: list[Column] | None
) -> tuple[list[Table], list[Column] | None]:
    """The data sets that hold the wanted columns, and those columns as each set numbers them.

    Sets with different labels are different coordinates. They are numbered as if they stood side
    by side, after the time.
    """
    kinds = list(dict.fromkeys(tuple((table.names or [])[1:]) for table in sets))
    if sets[0].program != "GROMACS" or len(kinds) == 1:
        return sets, wanted
    columns = [(kind, i) for kind in kinds for i in range(len(kind))]
    listed = ", ".join(f"{n} {kind[i]!r}" for n, (kind, i) in enumerate(columns, 2))
    question = ValueError(
        f"{sets[0].path}: say which data set is the position (--column). They are {listed}."
    )
    chosen = []
    for one in wanted or ():
        matches = [
            (kind, i)
            for n, (kind, i) in enumerate(columns, 2)
            if (
                str(one) == str(n)
                if str(one).isdigit()
                else plain_name(str(one)) == plain_name(kind[i])
            )
        ]
        if len(matches) != 1:
            raise question
        chosen += matches
    if len({kind for kind, _ in chosen}) != 1:
        raise question
    picked = [table for table in sets if tuple((table.names or [])[1:]) == chosen[0][0]]
    return picked, [i + 2 for _, i in chosen]
