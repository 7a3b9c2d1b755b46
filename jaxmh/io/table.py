"""A text table whose columns are parsed on demand, with the line of every row."""

import difflib
import functools
import io
import itertools
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmh._support import checks
from jaxmh.io.headings import Heading, is_prose, read_headings
from jaxmh.io.layout import COMMENT, MISSING, NUMBER, is_number, is_stamp, plain_name, sniff, split

Column = str | int  # A name, or a number from 1.

XML = re.compile(rb"\s*(<\?xml|<!DOCTYPE|<!--|<TrackMate\b|<Tracks\b)")

_CHUNK = 2**24  # Bytes scanned at a time.
_COMMENT = re.compile(rf"\n{COMMENT}[^\n]*".encode())
_TRAILING_COMMENT = re.compile(rb"[ \t]#[ \t][^\n]*")


class Table:
    """One table of numbers. `lines_before` counts the lines of the file above `data`.

    Attributes:
        names: The names of the columns, or `None` if there is no header.
        remark: A comment that has a word for each column, but reads as prose.
        program: The program that wrote the table, if its dialect was recognised.
        periods: The period of each column for which the file states one.
        is_averaged: Whether its title says that each row is a mean since the row before.
    """

    def __init__(
        self, path: Any, data: bytes, known: Collection[str], lines_before: int = 0
    ) -> None:
        if XML.match(data):
            raise ValueError(f"{path}: holds XML, not a text table. Save it as CSV.")
        self.path = path
        self.layout = layout = sniff(path, data, known, lines_before)
        self.names, self.width = layout.names, layout.width
        self.remark: str | None = None
        if self.names and layout.named_in_comment and is_prose(self._words(), known):
            self.names, self.remark = None, " ".join(self._words())
        self.program: str | None = None
        self.periods: dict[int, float] = {}
        self.is_averaged = False
        body = data[layout.offset :]
        if any(mark in body for mark in (b"#", b"@", b"%", b"!", b"&", b"//", b"`")):
            body = _TRAILING_COMMENT.sub(b"", _COMMENT.sub(b"\n", body))
        self._body, counts = body, _count_cells(body, layout.separator)
        if self._is_cut(counts):
            line = layout.first_line + len(counts) - 1
            checks.warn(f"{path}, line {line}: is cut short, and was left out.", UserWarning)
            self._body, counts = body[: body.rstrip(b"\n").rfind(b"\n") + 1], counts[:-1]
        self._filled = counts > 0
        self.lines = layout.first_line + np.flatnonzero(self._filled)
        if len(self.lines) == 0:
            raise ValueError(f"{path}: holds no complete row of numbers.")
        if (i := first_true(self._filled & (counts != self.width))) is not None:
            raise ValueError(
                f"{path}, line {layout.first_line + i}: has {counts[i]} values where the other "
                f"rows have {self.width}. A value is missing or extra."
            )
        # A separator at the end of each row opens no column.
        last = self.width - 1
        self._is_padded = layout.open_ended and bool(self.column(last).isna().all())
        if self._is_padded and not (self.names and self.names[last]):
            self.set_width(last)

    def _words(self) -> list[str]:
        """The names, less the empty one that stands for a separator at the end of each row."""
        names = self.names or []
        return names[:-1] if self.layout.open_ended and not names[-1] else names

    def set_width(self, width: int) -> bool:
        """Count an empty last column in or out to get this width, and say if that was possible."""
        if not self.layout.width - self._is_padded <= width <= self.layout.width:
            return False
        self.width, self.names = width, self.names and self.names[:width]
        return True

    def _is_cut(self, counts: np.ndarray) -> bool:
        """Whether the file ends in the middle of a row, as when a run is stopped."""
        if counts[-1] == 0 or self._body.endswith(b"\n"):
            return False
        if counts[-1] != self.width:
            return counts[-1] < self.width
        tail = self._body[-20_000:].decode(errors="ignore").split("\n")[-10:]
        *others, last = [split(row, self.layout.separator)[-1] for row in tail if row.strip()]
        if len(others) < 2 or not all(map(is_number, others[1:])):
            return False
        if not is_number(last):
            return re.fullmatch(r"[-+]?[\d.,]*([eE][-+]?)?", last) is not None
        digits = [len(re.sub(r"^[-+]?\d*", "", cell)) for cell in (*others[1:], last)]
        return len(others) > 3 and len(set(digits[:-1])) == 1 and digits[-1] < digits[0]

    @functools.cached_property
    def headings(self) -> list[Heading]:
        notes = [line for line in self.layout.preamble[-50:] if not self.program]
        units = self.layout.units[: self.width]
        return read_headings(self.names or [""] * self.width, units, "\n".join(notes))

    def label(self, column: int) -> str:
        """A column as messages name it, such as `column 2 ('D')`."""
        named = self.names is not None and self.names[column]
        return f"column {column + 1}" + (f" ({named!r})" if named else "")

    def name(self, column: int) -> str:
        """The column's name as the file has it, which is empty without a header."""
        return self.names[column] if self.names else ""

    def fault(self, row: Any, column: int, problem: str) -> ValueError:
        """An error about one cell, which names the file, the line and the column."""
        return ValueError(
            f"{self.path}, line {self.lines[row]} (row {row + 1}), {self.label(column)}: {problem}"
        )

    def find(self, wanted: Column) -> int:
        """The index of a column that is given by its name, or by its number from 1."""
        names, text = self.names or [], str(wanted).strip()
        number = int(text) if text.isascii() and text.isdigit() else None
        rows = [split(line, self.layout.separator) for line in self.layout.preamble[-5:]]
        rows = [row[: self.width] for row in rows if len(row) in (self.width, self.layout.width)]
        headers = [names, *rows]  # TrackMate has three.
        forms = (str.strip, str.casefold, plain_name) if number is None else ()
        for header, form in itertools.product(headers, forms):
            found = [i for i, name in enumerate(header) if form(name) == form(text)]
            if len(found) > 1:
                raise ValueError(f"{self.path}: {text!r} names several columns. Give its number.")
            if found:
                return found[0]
        if number is not None and 1 <= number <= self.width:
            if text in names and names[number - 1] != text:
                checks.warn(
                    f"{text} is read as the number of {self.label(number - 1)}. For the column "
                    f"that is named {text!r}, give {names.index(text) + 1}.",
                    UserWarning,
                )
            return number - 1
        without_units = [heading.name for heading in self.headings]
        if text and without_units.count(text.casefold()) == 1:
            return without_units.index(text.casefold())
        close = difflib.get_close_matches(text, names, 1)
        raise ValueError(
            f"{self.path}: has no column {text!r}. {self.describe()}"
            + (f" Did you mean {close[0]!r}?" if close else "")
        )

    def choose(self, wanted: Column | None) -> int | None:
        """The column that an option names. The word "none" says that there is no such column."""
        absent = str(wanted).strip().casefold() == "none" and wanted not in (self.names or [])
        return None if wanted is None or absent else self.find(wanted)

    def question(self, problem: str) -> ValueError:
        """An error that asks what a column is, and lists them."""
        return ValueError(f"{self.path}: {problem} {self.describe()}")

    def describe(self) -> str:
        """A sentence that lists the columns, for the end of an error."""
        if self.names is None:
            return f"Its columns have no names, and are numbered 1 to {self.width}."
        listed = ", ".join(f"{i} {name!r}" for i, name in enumerate(self.names[:24], 1))
        return f"Its columns are {listed}{', ...' if self.width > 24 else '.'}"

    def cells(self, columns: Sequence[int], **options: Any) -> pd.DataFrame:
        """Columns as pandas parses them."""
        blank = np.flatnonzero(~self._filled)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    io.BytesIO(self._body),
                    sep=self.layout.separator or r"\s+",
                    decimal=self.layout.decimal,
                    header=None,
                    names=range(self.layout.width),
                    usecols=sorted(set(columns)),
                    index_col=False,
                    skiprows=set(blank.tolist()),  # pyright: ignore
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    **options,
                )
        except (pd.errors.ParserError, OverflowError) as error:
            raise ValueError(f"{self.path}: cannot be parsed ({str(error).strip()}).") from None
        if len(frame) != min(len(self.lines), options.get("nrows", np.inf)):
            raise ValueError(f"{self.path}: a quotation mark is not closed on its line.")
        return frame

    def column(self, column: int, **options: Any) -> pd.Series:
        return self.cells([column], **options).iloc[:, 0]

    def numbers(self, columns: Sequence[int]) -> list[np.ndarray]:
        """Columns as floats, with NaN for an empty cell."""
        frame = self.cells(columns)

        def parsed(column: int) -> np.ndarray:
            kind = frame[column].dtype.kind
            if kind in "iu" or (kind == "f" and frame.size > 5 * 10**4):
                return frame[column].to_numpy(float)
            # pandas can be one bit off, which matters to a small table that is read back.
            if kind == "f" and self.layout.decimal == "." and np.isfinite(frame[column]).all():
                return self.column(column, dtype=str).to_numpy(object).astype(float)
            return self._from_text(column)

        return list(map(parsed, columns))

    def check_ungrouped(self, columns: Sequence[int], least: int) -> None:
        """Refuse whole numbers that seem to have a point between their thousands, as in `1.200`.

        They do if every point could be such a mark, and a number of `least` or more has none.
        """
        cells = self.cells(columns, dtype=str, keep_default_na=False)
        text = pd.Series(cells.to_numpy().ravel()).str.strip()
        is_grouped = text.str.fullmatch(r"[1-9]\d{0,2}\.\d{3}").to_numpy(bool)
        is_bare = text.str.fullmatch(r"\d{1,3}").to_numpy(bool)
        first = first_true(is_grouped)
        if first is None or not np.all(is_grouped | is_bare):
            return
        if any(int(cell) >= least for cell in text[is_bare]):
            row, place = divmod(first, cells.shape[1])
            raise self.fault(
                row,
                sorted(columns)[place],
                f"the point in {text[first]!r} could mark decimals or thousands. Save the numbers "
                "with no grouping, or all with the same number of decimals.",
            )

    def holds_stamps(self, column: int) -> bool:
        """Whether the column holds dates or times of day, which `numbers` gives in seconds."""
        return is_stamp(str(self.column(column, dtype=str, nrows=1).iloc[0]))

    def _seconds(self, column: int, text: pd.Series) -> np.ndarray:
        if "-" in text.iloc[0]:
            times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        else:
            times = pd.to_timedelta(text, errors="coerce")
        if (row := first_true(times.isna().to_numpy())) is not None:
            raise self.fault(row, column, f"{text.iloc[row][:40]!r} is not a time.")
        return (times - times.iloc[0]).dt.total_seconds().to_numpy()

    def _from_text(self, column: int) -> np.ndarray:
        raw = self.column(column, dtype=str, keep_default_na=False).fillna("").str.strip()
        if self.holds_stamps(column):
            return self._seconds(column, raw)
        text = raw.str.lower().str.replace(r"(?<=[\d.])d(?=[-+]?\d)", "e", regex=True)
        if self.layout.decimal == ",":
            text = text.str.replace(".", "?", regex=False).str.replace(",", ".", regex=False)
        text = text.mask(text.isin(MISSING), "nan")
        if (row := first_true(~text.str.fullmatch(NUMBER).to_numpy(bool))) is not None:
            raise self.fault(row, column, f"{raw.iloc[row][:40]!r} is not a number.")
        return text.to_numpy(object).astype(float)


def first_true(flags: np.ndarray) -> int | None:
    """The index of the first true flag, or `None`."""
    return int(np.argmax(flags)) if flags.any() else None


def option(keyword: str) -> str:
    """An argument as the command and Python spell it, for an error's remedy."""
    return f"--{keyword.replace('_', '-')} (in Python, {keyword})"


def _count_cells(body: bytes, separator: str | None) -> np.ndarray:
    """The number of cells on each line; 0 if it holds none but empty ones."""
    counts, first = [], 0
    while first < len(body):
        last = body.find(b"\n", first + _CHUNK) + 1 or len(body)
        chunk = np.frombuffer(body, np.uint8, last - first, first)
        starts = np.concatenate([[0], np.flatnonzero(chunk[:-1] == ord("\n")) + 1])
        quote = chunk == ord('"')
        bare = ~np.logical_xor.accumulate(quote) if quote.any() else True
        if separator is None:
            ink = (chunk > ord(" ")) | ~np.asarray(bare)
            marks = ink & ~np.concatenate([[False], ink[:-1]])
        else:
            marks = (chunk == ord(separator)) & bare
            ink = (chunk > ord(" ")) & ~marks & ~quote
        cells = np.add.reduceat(marks, starts, dtype=np.int32) + (separator is not None)
        counts.append(np.where(np.logical_or.reduceat(ink, starts), cells, 0))
        first = last
    return np.concatenate(counts)
