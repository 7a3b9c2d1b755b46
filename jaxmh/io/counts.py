"""mcdiff's matrices of transition counts."""

import re

import numpy as np

from jaxmh.calibrate.data import MAX_BINS, Transitions, transitions_from_counts
from jaxmh.io import files
from jaxmh.io.layout import is_number
from jaxmh.io.table import Table

_NOTE = re.compile(rb'^["\s]*#\s*(lt|count|dt|dn|edges)\b(.*)$', re.I | re.M)
_HEAD = 2**18  # Bytes in which the notes must lie.


def is_counts(path: files.PathLike) -> bool:
    head = files.read_bytes(path, _HEAD)
    return (
        not head.startswith(files.NPY)
        and {"lt", "edges"} <= _notes(files.as_text(path, head)).keys()
    )


def _notes(text: bytes) -> dict[str, list[str]]:
    notes = {}
    for name, rest in _NOTE.findall(text[:_HEAD]):
        line = rest.decode(errors="replace").lower()
        # A comma separates, unless something else does: then it is a decimal mark.
        cells = re.findall(r'[^\s;|"]+', line.replace(", ", " ").strip('", \t'))
        if len(cells) == 1 and (line.lstrip().startswith(",") or name.lower() == b"edges"):
            cells = cells[0].split(",")
        notes[name.decode().lower()] = [cell.replace(",", ".") for cell in cells if cell]
    return notes


def read_counts(*paths: files.PathLike) -> Transitions:
    """Read transition counts in mcdiff's format. Several files are independent replicas.

    A file has the lines `#lt` (the lag time), `#count` (`pbc` if periodic), `#dn` (the lag in
    frames) and `#edges`, and then the matrix, with a row for each end bin.
    """
    if not paths:
        raise TypeError("read_counts needs the name of a file.")
    matrices, edges, settings = zip(*map(_read, paths), strict=True)
    for path, bins, own in zip(paths, edges, settings, strict=True):
        same = len(bins) == len(edges[0]) and np.allclose(bins, edges[0], 0, 1e-4 * np.ptp(bins))
        if own != settings[0] or not same:
            raise ValueError(f"{path}: has other bins or another lag than {paths[0]}.")
    time, lag, periodic = settings[0]
    try:
        return transitions_from_counts(
            np.stack(matrices), edges[0], dt=time / lag, lag=lag, periodic=periodic
        )
    except ValueError as error:
        raise ValueError(f"{paths[0]}: {error}") from None


def _read(path: files.PathLike) -> tuple[np.ndarray, np.ndarray, tuple[float, int, bool]]:
    text = files.as_text(path, files.read_bytes(path))
    notes = {"dn": ["1"]} | _notes(text)

    def numbers(name: str) -> np.ndarray:
        cells = notes.get(name, [])
        if not cells or not all(map(is_number, cells)) or (name != "edges" and len(cells) > 1):
            raise ValueError(f"{path}: needs a line #{name} of numbers, as mcdiff writes it.")
        return np.array([cell.replace("d", "e") for cell in cells], float)

    edges, (time,), (lag,) = numbers("edges"), numbers("lt"), numbers("dn")
    if not (0 < time < np.inf and 1 <= lag < 1e9 and lag % 1 == 0):
        raise ValueError(f"{path}: #lt must be a positive time, and #dn a number of frames.")
    if notes.get("count") not in (["pbc"], ["cut"]):
        raise ValueError(f"{path}: needs the line #count pbc (periodic), or #count cut.")
    if (n := len(edges) - 1) > MAX_BINS:
        raise ValueError(f"{path}: has {n} bins, above the limit of {MAX_BINS}. Merge some.")
    table = Table(path, _NOTE.sub(lambda note: b"\n" * note[0].count(b"\n"), text), ())
    if (len(table.lines), table.width) != (n, n):
        raise ValueError(
            f"{path}: has {len(table.lines)} rows of {table.width} counts, but its edges make "
            f"{n} bins."
        )
    matrix = np.column_stack(table.numbers(range(n)))
    for row, column in np.argwhere(~((matrix >= 0) & (matrix < np.inf)))[:1]:
        raise table.fault(row, column, f"{matrix[row, column]:g} is not a count.")
    return matrix, edges, (float(time), int(lag), notes["count"] == ["pbc"])
