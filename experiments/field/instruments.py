"""Two states and a drifting stage: against known answers, beside saspt, and in a real cell."""

import importlib.util
import time
from pathlib import Path
from typing import Any

import matplotlib.cm
import numpy as np
import pandas as pd

from experiments import common
from experiments.field.microscope import map_of_the_cell
from jaxmh import calibrate
from problems import instruments
from problems.biased import quietly
from problems.data import data_file
from problems.instruments import Mixture, misses
from problems.microscope import DT, Sample, as_data, flat

_SLOW = 0.12  # saspt's states below this D count as slow. It lies between the two true ones.


def known_mixtures(n_fits: int) -> None:
    rows = []
    for slow in (0.0, 0.02, 0.15):
        mixture = Mixture(slow=slow)
        fits, row = [misses(mixture, mixture.tracks(seed=s)) for s in range(n_fits)], [slow]
        for name, form in (
            ("D", ".1%"),
            ("share", ".3f"),
            ("slow D", ".1g"),
            ("pooled share", ".3f"),
        ):
            error, width = np.abs(np.hstack([fit[name] for fit in fits]))
            row.append(f"{np.median(error):{form}}, {np.mean(error < width):.0%} hold")
        rows.append([*row, sum(bool(fit["map"].doubts) for fit in fits)])
    common.table(["slow D", "mobile D", "share", "slow D", "pooled share", "doubted"], rows)
    alone = Mixture(lambda x: 0 * x[0])
    maps = [misses(alone, alone.tracks(seed=seed))["map"] for seed in range(n_fits)]
    n_suffice = sum("one_state_suffices" in dict(found.doubts) for found in maps)
    print(f"With one true state, one suffices in {n_suffice} of {n_fits} fits.")


def beside_saspt() -> None:
    if not importlib.util.find_spec("saspt"):
        return print("Skipping saspt, which the extra `bench` installs.")
    # saspt 0.4 imports this name, which new versions of Matplotlib lack.
    vars(matplotlib.cm).setdefault("get_cmap", matplotlib.colormaps.get_cmap)
    with matplotlib.rc_context():  # It would set its own font for all later pictures.
        import saspt

    mixture, tracks = Mixture(), Mixture().tracks()
    track, frame = np.nonzero(~np.isnan(tracks[..., 0]))
    x, y = tracks[track, frame].T
    spots = pd.DataFrame({"trajectory": track, "frame": frame, "x": x, "y": y})
    start = time.perf_counter()
    array = saspt.StateArray.from_detections(
        spots, saspt.RBME, pixel_size_um=1.0, frame_interval=DT
    )
    states, grid = (
        array.posterior_assignment_probabilities.sum(axis=1).mean(axis=1),
        array.diff_coefs,
    )
    is_slow, seconds = grid < _SLOW, time.perf_counter() - start
    peer = [
        states[is_slow].sum(),
        *(np.average(grid[o], weights=states[o]) for o in (is_slow, ~is_slow)),
    ]
    ours, starts = misses(mixture, tracks), tracks[:, 0].T
    found, share = ours["map"], mixture.share(starts)
    mobile = np.nansum(found.diffusivity * (1 - found.slow_fraction)) / np.nansum(
        1 - found.slow_fraction
    )
    truth = share.mean(), mixture.slow, np.average(mixture.mobile(starts), weights=1 - share)
    rows = {
        "truth": (*truth, np.nan),
        "jaxmh": (found.slow_share, found.slow_diffusivity, mobile, ours["seconds"]),
        "saspt": (*peer, seconds),
    }
    header = ["", "slow share", "slow D", "mean mobile D", "seconds"]
    common.table(header, [[name, *(f"{v:.3g}" for v in row)] for name, row in rows.items()])


def costs(sizes: list[int]) -> None:
    def seconds(data: calibrate.Transitions, n_states: int) -> float:
        start = time.perf_counter()
        quietly(calibrate.fit_map, data, states=n_states)
        return time.perf_counter() - start

    rows = []
    seconds(as_data(Mixture().tracks(sizes[0], seed=1)), 2)  # This compiles for all sizes.
    for n_tracks in sizes:
        data = as_data(Mixture().tracks(n_tracks))
        n_repeats = 3 if n_tracks == sizes[0] else 1  # Short runs scatter most.
        one, two = np.median([[seconds(data, n) for n in (1, 2)] for _ in range(n_repeats)], axis=0)
        rows.append([f"{n_tracks:,}", f"{one:.1f}", f"{two:.1f}", f"{two / one:.1f}"])
    common.table(["tracks", "one state (s)", "two (s)", "ratio"], rows)


def drift(n_frames: int, jolts: float) -> list[Any]:
    step = (2 * 0.5 * DT) ** 0.5
    movie = instruments.drifting(Sample(flat).tracks(), n_frames, jolts * step)
    data = quietly(movie.data, drift="fit")
    truth = movie.drift[np.round(data.drift_times / DT).astype(int)]
    found, plain = (quietly(calibrate.fit_map, each) for each in (data, movie.data()))
    known = np.isfinite(found.diffusivity)
    energy = found.free_energy[known] - found.free_energy[known].mean()
    return [
        *(n_frames, jolts, f"{np.std(np.diff(data.drift - truth, axis=0)) / step:.3f}"),
        f"{np.median(found.diffusivity[known]) / 0.5 - 1:+.1%}",
        f"{np.mean(np.abs(energy) < 1.96 * found.free_energy_stderr[known]):.0%}",
        *(", ".join(code for code, _ in each.doubts) for each in (found, plain)),
    ]


def real(out: Path) -> None:
    if (path := data_file("cell_tracks/tracks.csv.gz")) is None:
        return print("Skipping the real tracks: JAXMH_DATA does not hold cell_tracks.")
    found, said, seconds = map_of_the_cell(path, out / "cell_states.png", "--states", 2)
    names = "slow_share", "slow_diffusivity", "mean_diffusivity", "noise"
    print(said, found["states"], {n: (found[n], found[f"{n}_stderr"]) for n in names}, seconds)


def run(out: Path, quick: bool) -> None:
    """Map two states, and take out a drift. Let nothing else run."""
    costs([10_000] if quick else [10_000, 40_000, 160_000])
    beside_saspt()
    known_mixtures(1 if quick else 5)
    cases = [(200, 0.0)] if quick else [(200, 0.0), (200, 0.5), (1000, 0.0), (1000, 0.5)]
    header = ["frames", "jolts", "error in a frame", "D", "F holds", "doubts", "if undeclared"]
    common.table(header, [drift(*case) for case in cases])
    if not quick:
        real(out)


if __name__ == "__main__":
    common.main(run)
