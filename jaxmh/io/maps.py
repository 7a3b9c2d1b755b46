"""Maps of D and F, as a table with a row for each pixel."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmh.calibrate import Map
from jaxmh.io import files, writing
from jaxmh.io import notes as stored_notes
from jaxmh.io.table import Table, first_true

_FORMAT = 2  # It adds the slow state. A map with none is written as format 1.
_COLUMNS = {
    "D": "diffusivity",
    "F": "free_energy",
    "D_stderr": "diffusivity_stderr",
    "F_stderr": "free_energy_stderr",
}
_NAMES = ("jaxmh map format", "periodic axes", "noise", "noise stderr", "length unit", "time unit")
_SLOW_COLUMNS = {name: name for name in ("slow_fraction", "slow_fraction_stderr")}
_SLOW_NOTES = {
    field.replace("_", " "): field
    for field in ("slow_diffusivity", "slow_diffusivity_stderr", "slow_share", "slow_share_stderr")
}
_NOTE = re.compile(
    rf'(?im)^[\s"#]*({"|".join([*_NAMES, *_SLOW_NOTES])}){stored_notes.MARK} *: *(.*?)[\s",;]*$'
)


def write_map(path: files.PathLike, fitted: Map) -> None:
    """Write a map as CSV, with a row for each pixel. `read_map` gives it back exactly.

    Args:
        path: The file to write, gzipped if its name ends in `.gz`. A read-only file is refused. If
            writing fails, the file is left as it was.
        fitted: The map.
    """
    writing.write({path: map_writer(path, fitted)})


def map_writer(path: files.PathLike, fitted: Map) -> writing.Writer:
    """What writes the map into an open file. `path` serves to name it in an error."""
    x, y = np.meshgrid(fitted.x, fitted.y, indexing="ij")
    slow = {field: getattr(fitted, field) for field in (*_SLOW_COLUMNS, *_SLOW_NOTES.values())}
    has_states = any(value is not None for value in slow.values())
    if has_states and (missing := [field for field, value in slow.items() if value is None]):
        raise ValueError(f"{path} (not written): the map has a slow state, but no {missing[0]}.")
    fields = _COLUMNS | _SLOW_COLUMNS if has_states else _COLUMNS
    columns = {"x": x, "y": y} | {name: getattr(fitted, field) for name, field in fields.items()}
    periodic = " ".join(name for name, wraps in zip("xy", fitted.periodic, strict=True) if wraps)
    notes = (
        _FORMAT if has_states else 1,
        periodic or None,
        fitted.noise,
        fitted.noise_stderr,
        fitted.length_unit,
        fitted.time_unit,
    )
    text = stored_notes.as_lines(dict(zip(_NAMES, notes, strict=True)))
    text += stored_notes.as_lines({name: slow[field] for name, field in _SLOW_NOTES.items()})
    text += stored_notes.lines_of_doubts(fitted.doubts)
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    text += "# F is in kT.\n" + frame.to_csv(index=False, lineterminator="\n", na_rep="nan")
    _parse(f"{path} (not written)", text.encode())  # What could not be read back is refused now.
    return lambda file: file.write(text.encode())


def read_map(path: files.PathLike) -> Map:
    """Read a map that `write_map` or `jaxmh map --out` wrote.

    Args:
        path: The file, which may be gzipped. Its rows may be in any order.

    Returns:
        The map, with its errors, noise, units, doubts and any slow state.
    """
    return _parse(path, files.as_text(path, files.read_bytes(path)))


def _parse(path: object, text: bytes) -> Map:
    table = Table(path, text, {"x", "y", "d", "f"})
    notes = stored_notes.find(_NOTE, table.layout.preamble)
    if "jaxmh map format" not in notes:
        raise ValueError(f"{path}: has no line `# jaxmh map format`, so it is no map of ours.")
    if (version := _number(path, notes, "jaxmh map format") or 0) > _FORMAT:
        raise ValueError(f"{path}: was written by a newer jaxmh. Upgrade to read it.")
    fields, slow_notes = (_COLUMNS | _SLOW_COLUMNS, _SLOW_NOTES) if version > 1 else (_COLUMNS, {})
    if missing := [name for name in slow_notes if name not in notes]:
        raise ValueError(f"{path}: has no line `# {missing[0]}`, which a map of format 2 needs.")
    columns = [table.find(name) for name in ("x", "y", *fields)]
    x, y, *values = table.numbers(columns)
    faults = [~np.isfinite(x), ~np.isfinite(y), values[0] <= 0]
    faults += [np.isnan(each) != np.isnan(values[0]) for each in values[1:]]
    if slow_notes:
        faults[-2] |= np.abs(values[-2] - 0.5) > 0.5
    for column, is_bad in zip(columns, faults, strict=True):
        if (row := first_true(is_bad)) is not None:
            raise table.fault(row, column, "the value is missing, or impossible.")
    (xs, i), (ys, j) = (np.unique(each, return_inverse=True) for each in (x, y))
    is_even = all(len(a) > 1 and np.allclose(np.diff(a), np.diff(a)[0], 1e-2, 0) for a in (xs, ys))
    if not is_even or not np.array_equal(np.sort(i * len(ys) + j), np.arange(len(xs) * len(ys))):
        raise ValueError(f"{path}: its {len(x)} rows do not fill an even grid of x and y once.")
    order = np.lexsort([j, i]).reshape(len(xs), len(ys))
    tables: Any = {field: each[order] for field, each in zip(fields.values(), values, strict=True)}
    tables |= {field: _number(path, notes, name) for name, field in slow_notes.items()}
    periodic = notes.get("periodic axes", "")
    return Map(
        x=xs,
        y=ys,
        **tables,
        noise=_number(path, notes, "noise"),
        noise_stderr=_number(path, notes, "noise stderr"),
        periodic=("x" in periodic, "y" in periodic),
        length_unit=notes.get("length unit"),
        time_unit=notes.get("time unit"),
        doubts=stored_notes.doubts(table.layout.preamble),
    )


def _number(path: object, notes: dict[str, str], name: str) -> float | None:
    try:
        return float(notes[name].replace(",", ".")) if name in notes else None
    except ValueError:
        raise ValueError(f"{path}: its {name} is {notes[name]!r}, and not a number.") from None
