"""Files as spreadsheets and other programs spell them give the same values, or a clear error."""

import numpy as np
import pytest

from jaxmh import io
from jaxmh.io import tracks

X = [1.25, 1.5, -0.5, 0.75, 1.0, 2.5]


def rows(form, values=X):
    return "".join(form.format(i=i, x=x) + "\n" for i, x in enumerate(values))


def test_a_bad_first_value_beside_a_date_is_named(write):
    text = "time,x\n" + rows("2024-03-05 11:59:1{i},{x}", ["#DIV/0!", *X])
    with pytest.raises(ValueError, match=r"line 2 .*'#DIV/0!' is not a number"):
        io.read_tracks(write(text))


@pytest.mark.parametrize(("head", "form"), [("time,x", "2024-03-05 11:59:1{i},{x}"), ("x", "{x}")])
def test_a_missing_first_value_is_no_unit(write, head, form):
    path = write(f"{head}\n" + rows(form, ["NA", *X]))
    read = tracks.read_with_report([path], [None], 1.0, None, None)
    assert read.length_unit is None
    np.testing.assert_array_equal(read.tracks.positions[0][-6:], X)


@pytest.mark.parametrize("unit", ["K J/Mol", "k J/mol", "kJ mol", "kcal.mol"])
def test_f_in_a_garbled_unit_is_refused_and_not_left_out(write, unit):
    with pytest.raises(ValueError, match=r"the unit of F, .* is not kT or an energy"):
        io.read_profile(write(f"z,D,F ({unit})\n" + rows("{i},0.5,{x}")))


def test_a_force_is_still_left_out(write):
    profile = io.read_profile(write("z,D,F (kJ/mol/nm)\n" + rows("{i},0.5,{x}")))
    assert not profile.free_energy.any()
