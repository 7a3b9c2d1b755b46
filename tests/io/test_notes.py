"""A unit is a user's text: it stays text in a stored file, and it reads back."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxmh import io
from jaxmh.calibrate import Doubt, Profile

X = np.arange(1.0, 4)
MAP = io.read_map(Path(__file__).with_name("map-v1.csv"))
KINDS = {
    "profile": (Profile(x=X, diffusivity=X, free_energy=X), io.write_profile, io.read_profile),
    "map": (MAP, io.write_map, io.read_map),
}
PIECES = [*"=+-@,;|\"'\t\r\n #%:()[]\u2212\u00a0\u00b5\0", "x", "D", "F", "nm", " in ", "%2C", "1"]
# A cell begins after any mark at which a spreadsheet can split a line.
FORMULA = re.compile(r"""[,;|\s]["']?[-+=@]""")


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40, deadline=None, derandomize=True)
@given(unit=st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join))
@example(unit="a,=1+1")
@example(unit="-1+1")
@example(unit="a @b")
@example(unit="D in nm")
@example(unit="F(eV)")
@example(unit='nm",')
def test_any_unit_stays_text_and_reads_back(kind, unit, tmp_path_factory):
    plain, write, read = KINDS[kind]
    stored = dataclasses.replace(plain, length_unit=unit, time_unit=unit)
    path = tmp_path_factory.getbasetemp() / "unit.csv"
    write(path, stored)
    assert not FORMULA.search(path.read_text(encoding="utf-8").partition("\nx,")[0])
    np.testing.assert_equal(vars(read(path)), vars(stored))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", ["\u00b5m", "1e-9 m", "lattice units", "%20", "kJ/mol"])
def test_a_plain_unit_is_written_as_it_is(kind, unit, tmp_path):
    plain, write, _ = KINDS[kind]
    write(tmp_path / "a.csv", dataclasses.replace(plain, length_unit=unit))
    assert f"\n# length unit: {unit}\n" in (tmp_path / "a.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", ["a,=1+1", "a%2Cb"])
def test_a_unit_that_was_stored_without_encoding_is_read_as_it_stands(kind, unit, tmp_path):
    plain, write, read = KINDS[kind]
    path = tmp_path / "a.csv"
    write(path, dataclasses.replace(plain, length_unit="UNIT"))
    path.write_text(path.read_text().replace("UNIT", unit))
    assert read(path).length_unit == unit


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40, deadline=None, derandomize=True)
@given(text=st.lists(st.sampled_from(PIECES), max_size=6).map("".join))
@example(text="k may be in kcal/mol, and not in kJ/mol (--energy-unit). D in cm^2/s.")
@example(text="x D F")
@example(text=" period: 3 ")
def test_any_doubts_stay_text_and_read_back(kind, text, tmp_path_factory):
    plain, write, read = KINDS[kind]
    stored = dataclasses.replace(plain, doubts=(Doubt("memory", text), Doubt(text, "x = -1, -2")))
    path = tmp_path_factory.getbasetemp() / "doubts.csv"
    write(path, stored)
    assert not FORMULA.search(path.read_text(encoding="utf-8").partition("\nx,")[0])
    np.testing.assert_equal(vars(read(path)), vars(stored))
