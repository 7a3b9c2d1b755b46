"""From a user's arrays of tracks to the data of a fit."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh.calibrate.data.arrays import (
    groups_of_tracks,
    in_a_row,
    like_tracks,
    per_frame,
    refuse_traced,
    warn_if_columns_are_coordinates,
)
from jaxmh.calibrate.data.clock import Clock, clock_of
from jaxmh.calibrate.data.preparing import prepared
from jaxmh.calibrate.data.transitions import Tracked, Transitions, has_position, unbroken_starts
from jaxmh.calibrate.doubts import Doubt, warn_of


def transitions(
    tracks: ArrayLike | Sequence[ArrayLike],
    *,
    dt: float | None = None,
    times: ArrayLike | Sequence[ArrayLike] | None = None,
    lag: int = 1,
    period: float | None = None,
    dim: int | None = None,
    bias: Callable[[Any, Any], Any] | None = None,
    force: ArrayLike | Sequence[ArrayLike] | None = None,
    noise: ArrayLike | Sequence[ArrayLike] | Literal["fit", "fit-axes"] | None = None,
    exposure: float | None = None,
    screen: bool = True,
    bias_energy: ArrayLike | Sequence[ArrayLike] | None = None,
    exchange_every: int | None = None,
    drift: Literal["fit"] | None = None,
) -> Transitions:
    """Prepare tracks for a fit, as the pairs of frames `lag` apart with no gap between them.

    Args:
        tracks: One track `(frames,)`; an array `(tracks, frames)` or `(tracks, frames, dim)`, as
            `simulate` saves it; or a list of tracks of any lengths. NaN is a gap.
        dt: The time between frames.
        times: In place of `dt`, the time of each frame: shaped like the tracks without their axis
            of coordinates, or one row for all. Uneven times need a lag of 1, and no bias.
        lag: The lag in frames.
        period: The period of a scalar coordinate, wrapped or not. A model's periodic `Box` does
            the same.
        dim: Says that the last axis of `tracks` holds so many coordinates, so that an array
            `(frames, dim)` is one track. Without it an array `(N, 2)` is N tracks of two frames,
            and draws a warning. To declare those, pass `tracks[..., None]` and `dim=1`.
        bias: `bias(x, i)` is the known energy, in kT, that was added while track `i` ran. `i` is
            a traced integer, so index JAX arrays with it. Fits then give the F without the bias.
        force: For a bias that changes in time, its `-dU/dx` at each frame, in kT per length and
            shaped like the tracks. NaN is a gap.
        noise: The standard deviation of a position's error along each axis: one number, one for
            each axis, an array like the tracks (with or without their last axis of coordinates),
            `"fit"` for one number, or `"fit-axes"` for one along each axis. With it or an exposure,
            steps also pass over up to four missed frames.
        exposure: The share of a frame during which the shutter is open. If it is left out it is 0,
            with a warning if there is noise: the data cannot tell the two apart. It is 1 for
            positions that a program has averaged between frames. With uneven `times`, it is a share
            of the shortest step.
        screen: Whether a fit leaves out, with a warning, lone steps that are far longer than all
            others or that cross an undeclared seam. With `False` every step counts as motion.
        bias_energy: For metadynamics or OPES on a scalar x, the bias at each frame, in kT and
            shaped like the tracks. The fit uses the part of the run in which it changes slowly.
        exchange_every: For replica exchange, says that windows may swap just before the frames 0,
            n, 2n and so on. Steps over those are left out. If no step is left, only F is fitted.
        drift: `"fit"` takes out the motion that all tracks share at each time, and reports it as
            `.drift` at `.drift_times`. It needs `times`, on one clock for all tracks. A true
            uniform force is taken out with it.

    Returns:
        The data for `fit`, `fit_profile`, `fit_map`, `log_likelihood` and `check_fit`.

    Example:
        >>> jaxmh.calibrate.transitions([[0.0, 0.1, 0.3], [5.0, 4.8, 4.9, 5.1]], dt=0.5, lag=2)
        Transitions(lag_time=1.0, lag=2, period=None)
    """
    refuse_traced(tracks=tracks, dt=dt, period=period, force=force, noise=noise, exposure=exposure)
    refuse_traced(bias_energy=bias_energy, times=times)
    lag = checks.count("lag", lag, least=1)
    dim = None if dim is None else checks.count("dim", dim, least=1)
    groups = groups_of_tracks("tracks", tracks, dim)
    point = groups[0].shape[2:]
    frames = in_a_row("tracks", groups)
    if sum(each is not None for each in (bias, force, bias_energy)) > 1:
        raise ValueError("Give the bias in one way only: as bias, force or bias_energy.")
    bias = None if bias is None else checks.function("bias", bias, "x", "i")
    forces = None if force is None else like_tracks("force", force, groups, dim)
    energy = None if bias_energy is None else _energy(bias_energy, groups, dim, frames)
    for recorded in (forces, energy):
        frames = frames if recorded is None else np.where(np.isnan(recorded), np.nan, frames)
    lengths = np.repeat([group.shape[1] + 1 for group in groups], list(map(len, groups)))
    track = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    own_times = _times(dt, times, drift, groups)
    if own_times is None:
        clock = Clock(checks.positive("dt", dt), None)
    else:
        clock = clock_of(own_times, frames, track)
    errors = _noise(noise, groups, dim, frames)
    share = checks.real("exposure", 0.0 if exposure is None else exposure)
    if share.shape or not 0 <= share <= 1:
        raise ValueError(f"exposure must be a share of a frame, from 0 to 1, not {exposure}.")
    if exchange_every is not None:
        exchange_every = checks.count("exchange_every", exchange_every, 1, len(frames))
    is_biased = any(each is not None for each in (bias, force, bias_energy, exchange_every))
    _check_what_goes_together(lag, is_biased, noise, clock, drift)
    if share > 0 and energy is not None:
        raise ValueError("exposure does not go with bias_energy, which is that of one instant.")
    if not isinstance(screen, bool | np.bool_):
        raise TypeError(f"screen must be True or False, not {screen!r}.")
    doubts = (_undeclared_exposure(),) if noise is not None and exposure is None else ()
    if period is not None and frames.ndim > 1:
        raise ValueError("period is for a scalar x. For more axes, give the model a periodic Box.")
    period = None if period is None else checks.positive("period", period)
    if not len(unbroken_starts(frames, lag)[0]):
        raise ValueError(
            f"No track has {lag + 1} frames in a row, as lag = {lag} needs. Lower it; and for one "
            "track of shape (frames, d), pass dim=d."
        )
    if not point:
        warn_if_columns_are_coordinates(groups)
    data = Tracked(
        lag_time=clock.dt * lag,
        shortest_step=clock.shortest_step,
        times=own_times,
        lag=lag,
        period=period,
        dim=point[0] if point else None,
        frames=frames,
        track=track,
        bias=bias,
        force=forces,
        noise=errors,
        exposure=float(share),
        screen=bool(screen),
        doubts=doubts,
    )
    data = prepared(data, energy, exchange_every, fits_drift=drift is not None)
    warn_of(data.doubts)
    return data


def _check_what_goes_together(
    lag: int, is_biased: bool, noise: Any, clock: Clock, drift: Any
) -> None:
    no_bias = "with no bias, force or exchange"
    for name, value in (("noise goes", noise), ("Uneven times go", clock.shortest_step)):
        if value is not None and (lag > 1 or is_biased):
            raise ValueError(f"{name} with a lag of one frame, and {no_bias}.")
    if drift is not None and is_biased:
        raise ValueError(f"drift goes {no_bias}, whose pull it would take out.")


def _undeclared_exposure() -> Doubt:
    return Doubt(
        "undeclared_exposure",
        "The noise was declared, but not the exposure, which is then taken to be 0. Any blur "
        "biases the result, and the data cannot reveal it. Give "
        f"{checks.in_users_terms('exposure=', '--exposure')}, even if it is 0.",
    )


def _times(dt: Any, times: Any, drift: Any, tracks: list[np.ndarray]) -> np.ndarray | None:
    """The time of each frame, in a row like the frames, if the user gave them."""
    if (dt is None) == (times is None):
        raise TypeError("Give either dt, the time between frames, or times, the time of each.")
    if drift is not None and not (isinstance(drift, str) and drift == "fit"):
        raise ValueError(
            f'drift must be "fit" or None, not {drift!r}. Subtract a known one yourself.'
        )
    if times is None:
        if drift is not None:
            raise ValueError(
                'drift="fit" needs times in place of dt, to know which frames were taken together.'
            )
        return None
    frames = [group[:, :, 0] if group.ndim > 2 else group for group in tracks]
    if _rank(times) < 2:  # One row serves all tracks.
        row = checks.real("times", times)
        if {group.shape[1:] for group in frames} != {row.shape}:
            raise ValueError(
                f"times has shape {row.shape}, but the tracks have {frames[0].shape[1]} frames, or "
                "differ in length. Give a time for each frame of each track."
            )
        return in_a_row("times", [np.broadcast_to(row, group.shape) for group in frames])
    return like_tracks("times", times, frames, None)


def _rank(values: Any) -> int:
    """`np.ndim`, also for a list of arrays that differ in length."""
    is_list = isinstance(values, list | tuple)
    return 1 + max(map(np.ndim, values[:1]), default=0) if is_list else np.ndim(values)


def _energy(energy: Any, tracks: list[np.ndarray], dim: int | None, frames: np.ndarray) -> Any:
    if frames.ndim > 1:
        raise ValueError("bias_energy is for a scalar x. For more axes, give bias as a function.")
    return per_frame("bias_energy", energy, tracks, dim)


def _noise(noise: Any, tracks: list[np.ndarray], dim: int | None, frames: np.ndarray) -> Any:
    """The checked `noise`: `None`, a word, a float, a tuple by axis, or an array by frame."""
    if noise is None or isinstance(noise, str):
        if noise not in (None, "fit", "fit-axes"):
            raise ValueError(
                f'noise must be a number, an array, "fit" or "fit-axes", not {noise!r}.'
            )
        return "fit" if noise and frames.ndim == 1 else noise
    if not isinstance(noise, list | tuple) and np.ndim(noise) == 0:
        if not 0 <= (value := float(checks.real("noise", noise))) < np.inf:
            raise ValueError(f"noise must be finite, and 0 or more, not {noise}.")
        return value
    # For one track with as many frames as axes, such an array gives the noise of each frame.
    if _rank(noise) == 1 and frames.shape[1:] == (len(noise),) and len(frames) > len(noise) + 1:
        return tuple(
            _noise(one, tracks, dim, frames) for one in checks.real("noise", noise).tolist()
        )
    values = per_frame("noise", noise, tracks, dim)
    is_seen = has_position(frames)
    has_noise = (values >= 0).reshape(len(frames), -1).all(axis=1)
    is_bad = is_seen & ~has_noise
    if is_bad.any():
        raise ValueError(
            f"noise is missing or negative at {is_bad.sum()} frames that have a position."
        )
    return np.where(is_seen, values.T, np.nan).T
