"""What is done to the frames themselves, for drift, exchanges, averaging and a recorded energy."""

import dataclasses

import numpy as np

from jaxmh.calibrate.data import averaging, drift, recorded_energy, swaps
from jaxmh.calibrate.data.transitions import Tracked, unbroken_starts
from jaxmh.calibrate.doubts import Doubt


def prepared(
    data: Tracked, energy: np.ndarray | None, exchange_every: int | None, fits_drift: bool
) -> Tracked:
    """The data as a likelihood can take them. `energy` is the bias at each frame, if recorded."""
    if fits_drift:
        data = drift.without_drift(data)
    if exchange_every is not None:
        is_swap = swaps.frames_after_swaps(data.frames, data.track, exchange_every, data.period)
        data = dataclasses.replace(data, is_swap=is_swap)
    # The filter for noisy tracks allows for an exposure by itself, but takes none of these.
    is_plain = data.lag == 1 and exchange_every is None and energy is None and not data.is_biased
    if data.exposure and not is_plain:
        data = _sharpened(data)
    if energy is not None:
        data = _with_recorded_energy(data, energy)
    if not len(unbroken_starts(data.frames, data.lag, data.is_swap)[0]) and exchange_every:
        data = _as_unrelated_frames(data)
    return data


def _sharpened(data: Tracked) -> Tracked:
    exposure, period, force = data.exposure, data.period, data.force
    averaging.check_seam(data.frames, period)
    frames = averaging.sharpened(data.frames, exposure, period, data.is_swap)
    doubts = averaging.doubts(frames, data.track, exposure, period)
    if force is not None:  # It must stay the force at these positions, so they are not mirrored.
        force = averaging.sharpened(force, exposure, None, data.is_swap)
    elif period is None:
        frames = averaging.within_range(frames, data.frames)
    return dataclasses.replace(
        data,
        frames=frames,
        force=force,
        exposure=0.0,
        is_sharpened=True,
        doubts=(*data.doubts, *doubts),
    )


def _with_recorded_energy(data: Tracked, energy: np.ndarray) -> Tracked:
    found = recorded_energy.settled(data.frames, energy, data.track, data.period, data.lag)
    return dataclasses.replace(
        data,
        frames=np.where(found.is_kept, data.frames, np.nan),
        track=found.epoch,
        bias=found.bias,
        settled_share=found.share,
        longest_lag=found.longest_lag,
        doubts=(*data.doubts, *found.doubts),
    )


def _as_unrelated_frames(data: Tracked) -> Tracked:
    if data.force is not None:
        raise ValueError(
            "Every step may be a swap, and then a recorded force says nothing of F. Give the "
            "windows' springs in its place."
        )
    message = (
        "Windows may swap within every step, so the steps say nothing of D or of the rates. F "
        "comes from the positions alone. For D, save several frames between two swaps."
    )
    return dataclasses.replace(
        data,
        frames=data.frames[swaps.unrelated_order(data.frames, data.track)],
        lag=1,
        is_swap=np.zeros(len(data.frames), bool),
        doubts=(*data.doubts, Doubt("only_swaps", message)),
    )
