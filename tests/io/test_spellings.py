"""Files as spreadsheets and other programs spell them give the same values, or a clear error."""

import numpy as np
import pytest

from jaxmh import io
from jaxmh.io import free_energy, tracks, windows
from jaxmh.io.track_steps import Clocks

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
    read = tracks.read_with_report([path], [None], Clocks(1.0))
    assert read.length_unit is None
    np.testing.assert_array_equal(read.tracks.positions[0][-6:], X)


@pytest.mark.parametrize("unit", ["K J/Mol", "k J/mol", "kJ mol", "kcal.mol"])
def test_f_in_a_garbled_unit_is_refused_and_not_left_out(write, unit):
    with pytest.raises(ValueError, match=r"the unit of F, .* is not kT or an energy"):
        io.read_profile(write(f"z,D,F ({unit})\n" + rows("{i},0.5,{x}")))


def test_a_force_is_still_left_out(write):
    profile = io.read_profile(write("z,D,F (kJ/mol/nm)\n" + rows("{i},0.5,{x}")))
    assert not profile.free_energy.any()


COUNTS = "#lt 1.5\n#count pbc\n#edges 0 1 2 3\n"


def test_points_between_thousands_are_refused_in_counts(write):
    with pytest.raises(ValueError, match=r"line 5 .*column 2: the point in '1\.200'"):
        io.read_counts(write(COUNTS + "950 31 0\n29 1.200 7\n0 8 640\n"))


@pytest.mark.parametrize("body", ["950 31.5 1.125\n", "950.000 0 1.125\n"])
def test_fractions_of_counts_are_kept(write, body):
    assert np.ravel(io.read_counts(write(COUNTS + 3 * body)).counts)[-1] == 1.125


@pytest.mark.parametrize("head", ["# step x\n", "time x\n", ""])
def test_points_between_thousands_are_refused_in_a_clock(write, head):
    steps = ["0", "500", "1.000", "1.500", "2.000", "2.500"]
    text = head + "".join(f"{step} {x}\n" for step, x in zip(steps, X, strict=True))
    with pytest.raises(ValueError, match=r"the point in '1\.000' could mark"):
        io.read_tracks(write(text), column=2, dt=0.5)


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("# Run 3, merged.\n# 1\n#  -1.0  0.5  6  1\n\n", "{i} {x}"),
        ("```\n# 1\n#  -1.0  0.5  6  1\n", "{i} {x}"),
        ("#\t1\t\t\n#\t-1.0\t0.5\t6\t1\n", "{i}\t{x}"),
        ("#,1,,,\n#,-1,0.5,6,1\n", "{i},{x}"),
        ("# 1;\n# -1,5 0,5 6 1;\n", "{i};{x}"),
    ],
)
def test_a_grid_of_colvars_keeps_its_period(write, head, form):
    free = free_energy.read_free_energy(write(head + rows(form)), None, None, "kT", None)
    assert free.period == 3.0
    np.testing.assert_array_equal(free.energy, X)


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("time\tx", "2024-03-05 11:59:1{i}\t{x}"),
        ("time stamp\tx", "2024-03-05 11:59:1{i}\t{x}"),
        ("track\ttime\tx", "Track 1\t{i}\t{x}"),
        ("date time x", "2024-03-05 11:59:1{i} {x}"),
    ],
)
def test_a_space_in_a_cell_does_not_outvote_the_tabs(write, head, form):
    read = io.read_tracks(write(f"{head}\n" + rows(form)), column="x")
    assert read.dt == 1
    np.testing.assert_array_equal(read.positions, [X])


@pytest.mark.parametrize("mark", ["\t", ",", ";"])
@pytest.mark.parametrize(
    "head",
    [
        "",
        "time|x\n",
        "time|x|\n",
        "# made by me\ntime|x\n",
        "#! FIELDS time x\n",
        '@ xaxis label "Time (ps)"\n',
    ],
)
def test_a_separator_at_the_end_of_each_row_opens_no_column(write, head, mark):
    read = io.read_tracks(write((head + rows("{i}|{x}|")).replace("|", mark)))
    assert read.dt == 1
    np.testing.assert_array_equal(read.positions, [X])


def test_every_reader_passes_over_a_last_separator(write):
    assert io.read_profile(write("0\t0.5\t\n1\t1.5\t\n")).diffusivity.tolist() == [0.5, 1.5]
    profile = io.read_profile(write("z,D\nnm,A^2/ps\n0,50,\n1,150,\n"))
    np.testing.assert_allclose(profile.diffusivity, [0.5, 1.5])
    counts = io.read_counts(write(COUNTS + 3 * "9\t3\t2\t\n")).counts
    assert np.ravel(counts).tolist() == 3 * [9, 3, 2]


def test_a_last_column_that_is_named_or_fills_late_is_kept(write):
    with pytest.raises(ValueError, match=r"column 3 \('F'\): the value is missing"):
        io.read_profile(write("x,D,F\n" + rows("{i},0.5,")))
    late = write(rows("{i},0.5,{x}", [""] * 400 + X))
    np.testing.assert_array_equal(io.read_tracks(late, column=3).positions[0][-6:], X)


@pytest.mark.parametrize("date", ["05/03/2024", "5.3.2024", "2024/03/05"])
def test_a_local_date_is_named_as_the_cause(write, date):
    with pytest.raises(ValueError, match=f"the date '{date}' is not in ISO form"):
        io.read_tracks(write("time,x\n" + rows(date + " 11:59:1{i},{x}")))


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("w.dat", "w.dat,-0.5,1000"),
        ("w.dat", "w.dat, -0.5, 1000, # first"),
        ("w.dat", "w.dat;-0,5;1000;;\n;;;;"),
        ("w.dat", "w.dat\t-0,5\t1000"),
        ("w.dat", '"w.dat"\t"-0.5"\t"1000"'),
        ("w.dat", '"# file, centre, k",,\n"w.dat","-0,5","1000"'),
        ("w.dat", "w.dat -0.5\t1000\t10"),
        ("w a.dat", "w a.dat\t-0.5\t1000"),
        ("w,1,2", "w,1,2 -0.5 1000 # 1,2,3"),
        ("w#1", "w#1 -0.5 1000"),
    ],
)
def test_a_list_of_windows_may_come_from_a_spreadsheet(write, name, line):
    window = write("", name)
    (spring,) = windows.read_springs(write(line + "\n"), None)
    assert spring[:3] == (window, -0.5, 1000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("w.dat;1;1,000", "could mark decimals or thousands"),
        ("w.dat 0.5 1,000", "'1,000' is not a number"),
        ("w.dat;0,5;1.000\nv.dat;1,5;1.000", "is not a number"),
        ("w.dat,,1000,10", "'' is not a number"),
        ("file,k,centre\nw.dat,1000,0.5", "line 1: has no numbers. Put # before"),
    ],
)
def test_a_doubtful_list_of_windows_is_refused(write, text, message):
    write("", "w.dat")
    with pytest.raises(ValueError, match=message):
        windows.read_springs(write(text), None)
