"""Columns that are read along with the positions: a force, a bias's energy, or a spot's error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.transitions import has_position
from jaxmh.io import bias_columns, bias_units
from jaxmh.io.bias_units import Stated
from jaxmh.io.table import Column, Table


class Term(NamedTuple):
    """One column of an extra, as its file has it."""

    values: np.ndarray
    stated: Stated
    fault: Callable[[int, str], ValueError]  # Makes the error about a problem in one row.

    @classmethod
    def of_table(
        cls, table: Table, column: int, values: np.ndarray, role: str, length_unit: str | None
    ) -> "Term":
        stated = Stated(
            f"{table.path}, {table.label(column)}", _unit(table, column, role), length_unit
        )
        return cls(values, stated, lambda row, problem: table.fault(row, column, problem))

    @classmethod
    def of_array(cls, path: object, values: np.ndarray) -> "Term":
        stated = Stated(str(path), None, None)
        return cls(
            values, stated, lambda row, problem: ValueError(f"{path}, row {row + 1}: {problem}")
        )


class Extra(NamedTuple):
    """What is read along with the positions, such as an applied force."""

    role: str
    columns: Sequence[Column]  # Several are added up.
    factor: Callable[[Stated], float] = lambda _: 1.0  # Converts a column from its own unit.
    is_valid: Callable[[np.ndarray], np.ndarray] | None = None  # Other rows lose their position.

    def columns_in(self, table: Table) -> list[int]:
        """The indices of its columns, once their names are seen to allow its role."""
        columns = list(map(table.find, self.columns))
        for column in columns:
            bias_columns.check_role(table, column, self.role)
        bias_columns.check_distinct(table, columns)
        return columns

    def beside(
        self, x: np.ndarray, terms: Sequence[Term], rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the sum of the terms, both with NaN where a term is impossible.

        Only the `rows` that are in use are judged.
        """
        x, total, seen = x.copy(), np.zeros(len(x)), np.sort(rows[has_position(x[rows])])
        for term in terms:
            values = term.values
            if self.is_valid is not None:
                values = np.where(np.isfinite(values) & self.is_valid(values), values, np.nan)
                bad = seen[np.isnan(values[seen])]
                self._report(term, bad, len(seen))
                x[bad] = np.nan
            total += self.factor(term.stated) * values
        return x, total

    def _report(self, term: Term, bad: np.ndarray, n_seen: int) -> None:
        """Warn of the rows that are left out, or raise if they are most of them."""
        if not len(bad):
            return
        problem = f"{term.values[bad[0]]:g} cannot be the {self.role}"
        if len(bad) > n_seen / 2:
            raise term.fault(bad[0], f"{problem}, nor can most others. Check the column.")
        more = f", as were {len(bad) - 1} more" * (len(bad) > 1)
        said = term.fault(bad[0], f"{problem}, so this spot was left out{more}.")
        checks.warn(str(said), UserWarning)


def _unit(table: Table, column: int, role: str) -> str | None:
    if role != "noise":
        return bias_units.unit_of(table, column)
    heading = table.headings[column]  # A suffix may be an axis or a word, as in `sigma_y`.
    is_word = heading.unit_is_suffix and heading.kind not in ("length", "count")
    return None if is_word else heading.unit
