"""Tracks as instruments write them: TrackMate's XML, Imaris, uneven times, columns of errors."""

import gzip

import numpy as np
import pytest

from jaxmh import io
from jaxmh.io import spot_errors, tracks
from jaxmh.io.track_columns import PlainAxis
from jaxmh.io.track_steps import Clocks

XY = ["POSITION_X", "POSITION_Y"]


def full_file(links, shown=(0,)):
    """Spot `i` lies at `(i, -i)` in frame `i % 10`. `links` holds those of each track."""
    spots = "\n".join(
        f'<SpotsInFrame frame="{i % 10}"><Spot ID="{i}" name="a,b" QUALITY="1" '
        f'POSITION_T="{i % 10 / 4}" '
        f'FRAME="{i % 10}" POSITION_X="{i}.0" POSITION_Y="{-i}.0" POSITION_Z="0.0"/></SpotsInFrame>'
        for i in range(20)
    )
    edge = '<Edge SPOT_SOURCE_ID="{}" SPOT_TARGET_ID="{}"/>'
    each = (
        f'<Track TRACK_ID="{i}">{"".join(edge.format(*link) for link in own)}</Track>'
        for i, own in enumerate(links)
    )
    filtered = "".join(f'<TrackID TRACK_ID="{i}"/>' for i in shown)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<TrackMate version="7.11.1">\n'
        f'<Model spatialunits="\u00b5m" timeunits="sec"><AllSpots>\n{spots}\n</AllSpots><AllTracks>'
        f"{''.join(each)}</AllTracks><FilteredTracks>{filtered}</FilteredTracks></Model></TrackMate>"
    )


EXPORT = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<Tracks nTracks="2" spaceUnits="micron" frameInterval="0.25" timeUnits="sec">\n'
    + "".join(
        '<particle nSpots="3">\n'
        + "".join(f'<detection t="{i % 10}" x="{i}" y="{-i}" z="0.0" />\n' for i in own)
        + "</particle>\n"
        for own in ((0, 1, 2), (13, 14, 15))
    )
    + "</Tracks>\n"
)
FULL = full_file([[(1, 2), (1, 0)], [(5, 6)], [(13, 14), (14, 15)]], shown=(0, 2))


def read(tmp_path, text, columns=XY, extra=None, dt=None):
    (tmp_path / "t").write_bytes(text if isinstance(text, bytes) else text.encode())
    return tracks.read_with_report([tmp_path / "t"], [columns], Clocks(dt, None, None, True), extra)


@pytest.mark.parametrize("text", [FULL, EXPORT], ids=["full", "export"])
@pytest.mark.parametrize(
    "saved",
    [
        str,
        lambda t: t.replace("\n", "\r\n"),
        lambda t: t.encode("utf-16"),
        lambda t: gzip.compress(t.encode()),
    ],
)
def test_trackmate_xml(tmp_path, text, saved):
    found = read(tmp_path, saved(text))
    np.testing.assert_equal(
        found.tracks.positions, np.multiply.outer([[0, 1, 2], [13, 14, 15]], [1, -1])
    )
    assert (found.tracks.dt, found.length_unit, found.time_unit) == (0.25, "um", "s")
    np.testing.assert_equal(found.times(True), [[0, 0.25, 0.5], [0.75, 1, 1.25]])


def test_a_split_ends_a_track(tmp_path):
    with pytest.warns(UserWarning, match="2 links split or merge"):
        found = read(tmp_path, full_file([[(0, 1), (1, 2), (1, 12), (2, 3), (12, 13)]]))
    assert [list(piece[:, 0]) for piece in found.tracks.positions] == [[0, 1], [2, 3], [12, 13]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            EXPORT.replace("<Tracks", '<!DOCTYPE a [<!ENTITY b "1">]>\n<Tracks'),
            "line 2: declares a document",
        ),
        (EXPORT.replace('x="1"', 'x="&b;"'), "damaged.*undefined entity"),
        (EXPORT[:-30], "cut short"),
        (EXPORT.replace('x="1"', 'x="1,5"'), "line 5: POSITION_X is '1,5'"),
        (EXPORT.replace(' y="-1"', ""), "line 5: <detection> has no y"),
        (EXPORT.replace('t="1"', 't="0"'), "line 5.*two spots at once"),
        (full_file([[(0, 99)]]), "spot '99'"),
        (full_file([[(0, 1)]], shown=()), "loosen the filters"),
        ('<?xml version="1.0"?><svg/>', "kind <svg>"),
        ("<Tracks>" + "<a>" * 99, "nested too deeply"),
    ],
    ids=range(10),
)
def test_damaged_xml(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_the_time_of_imaris_counts_frames(tmp_path):
    head = "\nPosition\n ==== \nPosition X,Position Y,Position Z,"
    head += "Unit,Category,Collection,Time,TrackID,ID,\n"
    rows = "".join(
        f"{i}.5,1.5,0,um,Spot,Position,{1 + i // 2},100000000{i % 2},{i},\n" for i in range(12)
    )
    with pytest.raises(ValueError, match="--dt"):
        read(tmp_path, head + rows, [PlainAxis("x"), PlainAxis("y")])
    found = read(tmp_path, head + rows, [PlainAxis("x"), PlainAxis("y")], dt=0.1)
    assert (found.n_tracks, found.n_steps, found.tracks.dt) == (2, 10, 0.1)


def test_uneven_times_are_read_as_they_are(tmp_path):
    times = np.cumsum(np.random.default_rng(0).exponential(size=(2, 50)), axis=1)
    rows = np.c_[np.arange(100) // 50, times.ravel(), np.arange(100)]
    np.savetxt(tmp_path / "t.csv", rows[::-1], delimiter=",", header="track,t,x")
    found = io.read_tracks(tmp_path / "t.csv", with_times=True)
    np.testing.assert_allclose(found.times, times[::-1], rtol=1e-14)
    with pytest.raises(ValueError, match="with_times=True"):
        io.read_tracks(tmp_path / "t.csv")


def with_errors(tmp_path, header, errors):
    rows = "".join(f"1,{i},{i}.5,0.5,{error}\n" for i, error in enumerate(errors))
    return read(
        tmp_path, f"track,frame,{header}\n{rows}", ["3", "4"], spot_errors.errors_in(5), 1.0
    )


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("x [um],y [um],s [nm]", 1e-3),
        ("x_nm,y_nm,error_um", 1e3),
        ("x_nm,y_nm,sigma_y", 1),
        ("x (px),y (px),s (pixel)", 1),
    ],
)
def test_errors_are_converted_to_the_unit_of_the_positions(tmp_path, header, factor):
    np.testing.assert_allclose(with_errors(tmp_path, header, [30] * 4).extras, 30 * factor)


@pytest.mark.parametrize("unit", ["px", "nm^2", "s"])
def test_errors_in_a_unit_that_does_not_convert(tmp_path, unit):
    with pytest.raises(ValueError, match="cannot be converted"):
        with_errors(tmp_path, f"x [um],y [um],error [{unit}]", [30] * 4)


@pytest.mark.parametrize("bad", ["-0.4", "", "inf"])
def test_a_spot_with_a_bad_error_is_left_out(tmp_path, bad):
    with pytest.warns(UserWarning, match=r"line 4 .*'ep'.*this spot was left out"):
        found = with_errors(tmp_path, "x,y,ep", [0.1, 0.1, bad, 0.1, 0.1])
    np.testing.assert_equal(found.tracks.positions[0][:, 0], [0.5, 1.5, np.nan, 3.5, 4.5])
    np.testing.assert_equal(found.extras[0], [0.1, 0.1, np.nan, 0.1, 0.1])


def test_a_spot_of_an_array_with_a_bad_error_is_left_out(tmp_path):
    np.save(tmp_path / "t.npy", np.c_[np.arange(5.0), [0.1, 0.1, -0.4, 0.1, 0.1]])
    with pytest.warns(UserWarning, match=r"row 3: -0.4 .*this spot was left out"):
        found = tracks.read_with_report(
            [tmp_path / "t.npy"], [1], Clocks(1.0, None, None), spot_errors.errors_in(2)
        )
    np.testing.assert_equal(found.tracks.positions[0], [0, 1, np.nan, 3, 4])
