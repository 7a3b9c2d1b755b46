"""Which column is what, which rows make a step, and each program's dialect."""

import gzip
import tracemalloc

import numpy as np
import pytest

from jaxmh import io
from jaxmh.io import files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows] if header else rows) + "\n"


def walk(n):
    return np.cumsum(np.random.default_rng(n).normal(size=n)).round(5)


def n_steps(tracks):
    return sum(len(piece) - 1 for piece in tracks.positions)


# Twenty tracks of ten frames, far apart. Each starts at the frame after the one before ends.
TRACK, FRAME = np.repeat(np.arange(20), 10), np.arange(200)
X = (walk(200) + 50 * TRACK).round(5)


@pytest.mark.parametrize("name", ["traj_idx", "Track ID", "particle#", "trackNo", "id", "cell"])
def test_names_for_a_track(write, name):
    assert n_steps(io.read_tracks(write(text(f"{name},t,x", TRACK, FRAME, X)))) == 180


def test_a_track_under_an_unknown_name_is_asked_about(write):
    path = write(text("spur,t,x", TRACK, FRAME, X))
    with pytest.raises(ValueError, match=r"'spur'.*number of a track.*--track-column.*3 'x'"):
        io.read_tracks(path, column="x")
    assert n_steps(io.read_tracks(path, track_column="spur")) == 180
    assert n_steps(io.read_tracks(path, column="x", track_column="none")) == 199


def test_a_stage_of_one_run_is_no_track(write):
    path = write(text("stage,t,x", TRACK, FRAME, walk(200)))
    assert n_steps(io.read_tracks(path, column="x")) == 199


def test_two_candidates_for_the_track(write):
    with pytest.raises(ValueError, match="could each number the tracks"):
        io.read_tracks(write(text("track,particle,t,x", TRACK // 2, TRACK, FRAME, X)), column="x")
    agreeing = write(text("track,particle,t,x", TRACK + 7, TRACK, FRAME, X))
    assert n_steps(io.read_tracks(agreeing, column="x")) == 180


def test_a_position_that_is_called_trajectory(write):
    assert n_steps(io.read_tracks(write(text("t,trajectory", FRAME, X)))) == 199


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("\u00f8", "utf-8"), ("\u00f8", "mac_roman"), ("None", "ascii"), ("-1", "ascii")],
)
def test_spots_in_no_track(write, mark, encoding):
    labels = [mark if track in (3, 4) else track for track in TRACK]
    content = text("TRACK_ID,POSITION_X,FRAME", labels, X, FRAME).encode(encoding)
    assert n_steps(io.read_tracks(write(content), dt=1)) == 162


def test_a_row_number_is_not_taken_for_the_time(write):
    path = write(text("", FRAME, TRACK, X, (FRAME % 10) / 20, separator="\t"))
    with pytest.raises(ValueError, match="--track-column"):
        io.read_tracks(path, column=3)
    tracks = io.read_tracks(path, column=3, track_column=2, time_column=4)
    assert (n_steps(tracks), tracks.dt) == (180, pytest.approx(0.05))
    with pytest.raises(ValueError, match="holds no times"):
        io.read_tracks(write(text("# index x", FRAME, X, separator=" ")), column="x")


@pytest.mark.parametrize(
    "header", ["time (pixels),time (seconds),x", "frame,Zeit (s),x", "T (K),time,x", "step,t_s,x"]
)
def test_the_time_is_told_by_its_unit(write, header):
    path = write(text(header, FRAME, FRAME / 20, X))
    assert io.read_tracks(path, column="x").dt == pytest.approx(0.05)


def test_two_candidates_for_the_time(write):
    path = write(text("time,t,x", FRAME, FRAME / 20, X))
    with pytest.raises(ValueError, match=r"'time'.*'t'.*--time-column"):
        io.read_tracks(path, column="x")
    assert io.read_tracks(path, column="x", time_column="t").dt == pytest.approx(0.05)
    temperature = write(text("T,time,x", 300 + walk(200), FRAME / 20, X))
    assert io.read_tracks(temperature, column="x").dt == pytest.approx(0.05)


def test_a_clock_under_an_unknown_name_is_asked_about(write):
    path = write(text("bild,x", FRAME + 3 * TRACK, X))
    with pytest.raises(ValueError, match="looks like a clock"):
        io.read_tracks(path, column="x", dt=1)
    assert n_steps(io.read_tracks(path, time_column="bild")) == 180


@pytest.mark.parametrize("share", [0.9, 0.6, 0.48, 0.3, 0.1, 0.03])
@pytest.mark.parametrize(("name", "dt"), [("frame", 1), ("step", 500), ("time", 0.033)])
def test_missing_frames(write, share, name, dt):
    frames = np.flatnonzero(np.random.default_rng(0).random(20_000) < share)
    path = write(text(f"{name},x", (frames * dt).round(4), walk(len(frames))))
    tracks = io.read_tracks(path, dt=None if name == "time" else dt)
    assert (n_steps(tracks), tracks.dt) == (np.sum(np.diff(frames) == 1), pytest.approx(dt))


def test_a_stretch_at_another_rate_is_reported(write):
    path = write(text("t,x", np.append(np.arange(100), 100 + 5 * np.arange(100)), X))
    with pytest.warns(UserWarning, match="rises by 5 was left out"):
        assert n_steps(io.read_tracks(path)) == 100


@pytest.mark.parametrize(
    ("start", "dt", "form"),
    [(2e6, 8, "g"), (0, 1 / 75, ".2f"), (0, 0.04, ".1f"), (2**21, 0.1, "single")],
)
def test_dt_settles_rounded_times(write, start, dt, form):
    times = start + dt * np.arange(400)
    stamps = [f"{np.float32(t):.6f}" if form == "single" else format(t, form) for t in times]
    path = write(text("time,x", stamps, walk(400)))
    with pytest.raises(ValueError, match="--dt"):
        io.read_tracks(path)
    assert n_steps(io.read_tracks(path, dt=dt)) == 399


@pytest.mark.parametrize(
    ("start", "dt", "form"),
    [(999_600, 2, "g"), (0, 0.0125, ".3E"), (99e3, 0.75, "g"), (0, 1 / 60, ".2f")],
)
def test_rounded_times_that_show_their_rate(write, start, dt, form):
    stamps = [format(start + dt * i, form) for i in range(2000)]
    tracks = io.read_tracks(write(text("time,x", stamps, walk(2000))))
    assert (n_steps(tracks), tracks.dt) == (1999, pytest.approx(dt, rel=2e-3))


def test_two_frame_rates_in_one_file(write):
    times = (FRAME % 10) * np.where(TRACK < 10, 2, 3)
    with pytest.raises(ValueError, match="2 apart in some stretches, and 3 apart in others"):
        io.read_tracks(write(text("track,t,x", TRACK, times, X)))


def test_dt_settles_jitter_with_lost_frames(write):
    rng = np.random.default_rng(0)
    frames = np.flatnonzero(rng.random(3000) < 0.4)
    times = (0.1 * frames + rng.normal(0, 0.008, len(frames))).round(4)
    tracks = io.read_tracks(write(text("t,x", times, walk(len(frames)))), dt=0.1)
    assert n_steps(tracks) == np.sum(np.diff(frames) == 1)


@pytest.mark.parametrize("day", ["", "2024-02-29T", "2024-02-29 "])
def test_times_of_day(write, day):
    stamps = [f"{day}12:{i // 12:02}:{5 * (i % 12):02}" for i in FRAME]
    assert io.read_tracks(write(text("time,x", stamps, X))).dt == 5


def test_blank_lines_part_tracks_that_have_no_times(write):
    blocks = "\n\n".join(text("", track) for track in X.reshape(20, 10))
    assert n_steps(io.read_tracks(write(blocks), dt=1)) == 180


def test_remarks_are_no_position(write):
    assert (
        n_steps(io.read_tracks(write(text("t,x,note,", FRAME, X, ["ok"] * 200, [""] * 200)))) == 199
    )


def test_repeated_rows_are_dropped(write):
    twice = np.repeat(np.arange(200), 2)
    overlap = np.append(np.arange(120), np.arange(100, 200))
    for rows in (twice, overlap):
        tracks = io.read_tracks(write(text("# step d", 2500 * rows, X[rows], separator=" ")), dt=1)
        np.testing.assert_array_equal(np.hstack(list(map(np.diff, tracks.positions))), np.diff(X))
    spots = write(text("particle,frame,x", TRACK[twice], twice, X[twice]))
    assert n_steps(io.read_tracks(spots, dt=1)) == 180


def test_files_in_different_units(write):
    paths = [write(text(f"t,x ({unit})", FRAME, X), unit) for unit in ("nm", "um")]
    with pytest.raises(ValueError, match="in um, after one in nm"):
        io.read_tracks(*paths)


def test_the_sets_of_an_xvg(write):
    def graph(n, *sets):
        rows = "".join(text("", FRAME[: len(x)] / 2, x, separator=" ") + "&\n" for x in sets)
        return f'@ with g{n}\n@ g{n} on\n@ yaxis  label "vec {n + 1}"\n{rows}'

    path = write(graph(0, X[:120], X[120:]) + graph(1, -X))
    with pytest.raises(ValueError, match="2 'vec 1', 3 'vec 2'"):
        io.read_tracks(path)
    assert list(map(len, io.read_tracks(path, column="vec 1").positions)) == [120, 80]
    np.testing.assert_array_equal(io.read_tracks(path, column=3).positions, [-X])


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_openmm(write, separator):
    names = ["Progress (%)", "Step", "Time (ps)", "Box Volume (nm^3)", "Elapsed Time (s)"]
    columns = [f"{i / 2}%" for i in FRAME], 500 * FRAME, FRAME * 1.0, X, FRAME * 0.37
    header = "#" + separator.join(f'"{name}"' for name in names)
    tracks = io.read_tracks(write(text(header, *columns, separator=separator)), column="Box Volume")
    assert (n_steps(tracks), tracks.dt) == (199, 1)


def test_a_comment_that_starts_with_step_is_not_from_colvars(write):
    path = write("# Step size 0.5, run 2\n" + text("t,x", FRAME / 2, X))
    assert io.read_tracks(path).dt == 0.5


@pytest.mark.parametrize(
    ("low", "high", "period"),
    [
        ("-pi/2", "pi/2", np.pi),
        ("0", "2pi", 2 * np.pi),
        ("-sqrt(4)", "2^3", 10),
        ("-PI", "+PI", 2 * np.pi),
    ],
)
def test_plumeds_expressions(write, low, high, period):
    header = f"#! FIELDS time a\n#! SET min_a {low}\n#! SET max_a {high}\n"
    assert io.read_tracks(write(header + "0 0.1\n1 0.2\n")).period == pytest.approx(period)


@pytest.mark.parametrize("code", ["__import__('os').getpid()", "9^9^9", "1/0", "pi.real"])
def test_an_expression_is_never_run(write, code):
    with pytest.raises(ValueError, match="not plain arithmetic"):
        io.read_tracks(write(f"#! FIELDS time a\n#! SET min_a 0\n#! SET max_a {code}\n0 1\n1 2\n"))


def test_a_bias_draws_a_warning(write):
    content = "#! FIELDS time d metad.bias\n0 0.1 0.0\n1 0.2 {}\n"
    with pytest.warns(UserWarning, match="F includes the bias"):
        io.read_tracks(write(content.format(0.5)), column="d")
    assert n_steps(io.read_tracks(write(content.format(0.0)), column="d")) == 1


@pytest.mark.parametrize("notes", ["#dt 2\n#dn 20\n", "#lt 40\n#dt 2\n", "#lt 40\n#dn 20\n"])
def test_any_two_of_mcdiffs_times(write, notes):
    path = write(f"{notes}#count pbc\n#edges 0 1 2 3\n9 2 2\n2 9 2\n2 2 9\n")
    data = io.read_counts(path)
    assert (data.lag_time, data.lag, io.counts.is_counts(path)) == (40, 20, True)


def test_a_gzip_file_past_the_limit_is_not_held(write, monkeypatch):
    content = b"0123456789abcdef" * 2**21
    path = write(gzip.compress(content, 1))
    monkeypatch.setattr(files, "_HELD_BYTES", 2**16)
    assert files.read_bytes(path) == content
    monkeypatch.setattr(files, "MAX_BYTES", len(content) - 1)
    tracemalloc.start()
    with pytest.raises(ValueError, match="larger than the limit"):
        files.read_bytes(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(content) / 4
