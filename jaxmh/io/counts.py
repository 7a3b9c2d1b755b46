"""mcdiff's matrices of transition counts."""

import math
import os
import re

import numpy as np

from jaxmh.calibrate.data import Transitions
from jaxmh.calibrate.data.counts import MAX_BINS, transitions_from_counts
from jaxmh.io import files
from jaxmh.io.layout import is_number
from jaxmh.io.table import Table

_NOTE = re.compile(rb'^["\s]*#\s*(lt|count|dt|dn|r?edges)\b(.*)$', re.I | re.M)
_HEAD = 2**18  # Bytes in which the notes must lie.
_DIGITS = 1e-4  # The relative error of a time that was printed with few digits.


def is_counts(path: files.PathLike) -> bool:
    """Whether the file has mcdiff's header. A pipe is not looked into, which would drain it."""
    if os.path.exists(path) and not os.path.isfile(path):
        return False
    head = files.read_bytes(path, _HEAD)
    notes = {} if head.startswith(files.NPY) else _notes(files.as_text(path, head))
    return "edges" in notes and bool(notes.keys() & {"lt", "dt", "dn"})


def _notes(text: bytes) -> dict[str, list[str]]:
    """The words on each of mcdiff's header lines, such as `#lt` and `#edges`, by its name."""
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
    """Read transition counts in mcdiff's format.

    A file has the lines `#count` (`pbc` if periodic, or `cut` if transitions that leave the bins
    were dropped) and `#edges`, and any two of `#lt` (the lag time), `#dt` (the time between frames)
    and `#dn` (the lag in frames). With `#lt` alone, transitions are taken not to overlap. The
    matrix follows, with a row for each end bin.

    Args:
        *paths: The files. Several are independent replicas, with the same bins and lag.

    Returns:
        The data for `calibrate.fit` or `calibrate.fit_profile`.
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
            np.stack(matrices),
            edges[0],
            dt=time / lag,
            lag=lag,
            periodic=periodic,
            cut=not periodic,
        )
    except ValueError as error:
        raise ValueError(f"{paths[0]}: {error}") from None


def _read(path: files.PathLike) -> tuple[np.ndarray, np.ndarray, tuple[float, int, bool]]:
    """One file's matrix, its edges, and its lag time, lag in frames and whether it is periodic."""
    text = files.as_text(path, files.read_bytes(path))
    notes = _notes(text)
    if "redges" in notes:
        raise ValueError(f"{path}: holds mcdiff's radial counts (#redges). Give those along z.")

    def numbers(name: str) -> np.ndarray:
        cells = notes.get(name, [])
        if not cells or not all(map(is_number, cells)) or (name != "edges" and len(cells) > 1):
            raise ValueError(f"{path}: needs a line #{name} of numbers, as mcdiff writes it.")
        return np.array([cell.replace("d", "e") for cell in cells], float)

    edges = numbers("edges")
    time, lag = _lag(path, {name: numbers(name)[0] for name in ("lt", "dt", "dn") if name in notes})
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
    if (is_bad := ~((matrix >= 0) & (matrix < np.inf))).any():
        row, column = np.argwhere(is_bad)[0]
        raise table.fault(row, column, f"{matrix[row, column]:g} is not a count.")
    if matrix.max() < 1000:
        table.check_ungrouped(range(n), least=1)
    return matrix, edges, (time, lag, notes["count"] == ["pbc"])


def _lag(path: files.PathLike, stated: dict[str, float]) -> tuple[float, int]:
    """The lag as a time and in frames, from `lt = dn dt`."""
    if "lt" not in stated and len(stated) < 2:
        raise ValueError(f"{path}: needs a line #lt, or both #dt and #dn, as mcdiff writes them.")
    if not all(0 < value < np.inf for value in stated.values()):
        raise ValueError(f"{path}: #lt, #dt and #dn must be positive and finite.")
    time = stated["lt"] if "lt" in stated else stated["dt"] * stated["dn"]
    frames = stated.get("dn", time / stated.get("dt", time))
    if not (frames < 1e9 and math.isclose(frames, round(frames), rel_tol=_DIGITS)):
        raise ValueError(f"{path}: its lag of {frames:g} frames is not a whole number.")
    if "dt" in stated and not math.isclose(time, frames * stated["dt"], rel_tol=_DIGITS):
        raise ValueError(f"{path}: #lt is {time:g}, but #dn times #dt is not. Correct one of them.")
    return float(time), round(frames)
