"""From a user's arrays of tracks or of counts to the data of a fit."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.calibrate.data.preparing import prepared
from jaxmh.calibrate.data.transitions import Counted, Tracked, Transitions, unbroken_starts
from jaxmh.calibrate.doubts import Doubt, warn_of

MAX_BINS = 1000

_MOST_AXES = 6  # An array with more columns does not look like coordinates.


def transitions(
    tracks: ArrayLike | Sequence[ArrayLike],
    *,
    dt: float,
    lag: int = 1,
    period: float | None = None,
    dim: int | None = None,
    bias: Callable[[Any, Any], Any] | None = None,
    force: ArrayLike | Sequence[ArrayLike] | None = None,
    noise: ArrayLike | Sequence[ArrayLike] | Literal["fit"] | None = None,
    exposure: float | None = None,
    screen: bool = True,
    bias_energy: ArrayLike | Sequence[ArrayLike] | None = None,
    exchange_every: int | None = None,
) -> Transitions:
    """Prepare tracks for a fit, as the pairs of frames `lag` apart with no gap between them.

    Args:
        tracks: One track `(frames,)`; an array `(tracks, frames)` or `(tracks, frames, dim)`, as
            `simulate` saves it; or a list of tracks of any lengths. NaN is a gap.
        dt: The time between frames.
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
        noise: The standard deviation of a position's error along each axis: one number, an array
            like the tracks (with or without their last axis of coordinates), or `"fit"`. With it or
            an exposure, steps also pass over up to four missed frames.
        exposure: The share of a frame during which the shutter is open. If it is left out it is 0,
            with a warning if there is noise: the data cannot tell the two apart. It is 1 for
            positions that a program has averaged between frames.
        screen: Whether a fit leaves out, with a warning, lone steps that are far longer than all
            others or that cross an undeclared seam. With `False` every step counts as motion.
        bias_energy: For metadynamics or OPES on a scalar x, the bias at each frame, in kT and
            shaped like the tracks. The fit uses the part of the run in which it changes slowly.
        exchange_every: For replica exchange, says that windows may swap just before the frames 0,
            n, 2n and so on. Steps over those are left out. If no step is left, only F is fitted.

    Returns:
        The data for `fit`, `fit_profile`, `fit_map`, `log_likelihood` and `check_fit`.

    Example:
        >>> jaxmh.calibrate.transitions([[0.0, 0.1, 0.3], [5.0, 4.8, 4.9, 5.1]], dt=0.5, lag=2)
        Transitions(lag_time=1.0, lag=2, period=None)
    """
    _refuse_traced(tracks=tracks, dt=dt, period=period, force=force, noise=noise, exposure=exposure)
    _refuse_traced(bias_energy=bias_energy)
    dt, lag = checks.positive("dt", dt), checks.count("lag", lag, least=1)
    dim = None if dim is None else checks.count("dim", dim, least=1)
    groups = _groups_of_tracks("tracks", tracks, dim)
    point = groups[0].shape[2:]
    frames = _in_a_row("tracks", groups)
    if sum(each is not None for each in (bias, force, bias_energy)) > 1:
        raise ValueError(
            "Give the bias in one way: as bias, force or bias_energy, and not as both."
        )
    bias = None if bias is None else checks.function("bias", bias, "x", "i")
    forces = None if force is None else _like_tracks("force", force, groups, dim)
    energy = None if bias_energy is None else _energy(bias_energy, groups, dim, frames)
    for recorded in (forces, energy):
        frames = frames if recorded is None else np.where(np.isnan(recorded), np.nan, frames)
    errors = _noise(noise, groups, dim, frames)
    share = checks.real("exposure", 0.0 if exposure is None else exposure)
    if share.shape or not 0 <= share <= 1:
        raise ValueError(f"exposure must be a share of a frame, from 0 to 1, not {exposure}.")
    if exchange_every is not None:
        exchange_every = checks.count("exchange_every", exchange_every, 1, len(frames))
    is_biased = any(each is not None for each in (bias, force, bias_energy, exchange_every))
    if noise is not None and (lag > 1 or is_biased):
        raise ValueError("noise goes with a lag of one frame, and with no bias, force or exchange.")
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
        _warn_if_columns_are_coordinates(groups)
    dim = point[0] if point else None
    lengths = np.repeat([group.shape[1] + 1 for group in groups], list(map(len, groups)))
    data = Tracked(
        lag_time=dt * lag,
        lag=lag,
        period=period,
        dim=dim,
        frames=frames,
        track=np.repeat(np.arange(len(lengths), dtype=np.int32), lengths),
        bias=bias,
        force=forces,
        noise=errors,
        exposure=float(share),
        screen=bool(screen),
        doubts=doubts,
    )
    data = prepared(data, energy, exchange_every)
    warn_of(data.doubts)
    return data


def _refuse_traced(**arguments: Any) -> None:
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(
                f"{name} is traced, but data are prepared once, outside jit, vmap and grad. For "
                "minibatches, prepare all the data, and give log_likelihood a batch_size."
            )


def _undeclared_exposure() -> Doubt:
    return Doubt(
        "undeclared_exposure",
        "The noise was declared, but not the exposure, which is then taken to be 0. Any blur "
        "biases the result, and the data cannot reveal it. Give "
        f"{checks.in_users_terms('exposure=', '--exposure')}, even if it is 0.",
    )


def _energy(energy: Any, tracks: list[np.ndarray], dim: int | None, frames: np.ndarray) -> Any:
    if frames.ndim > 1:
        raise ValueError("bias_energy is for a scalar x. For more axes, give bias as a function.")
    return _per_frame("bias_energy", energy, tracks, dim)


def _per_frame(name: str, values: Any, tracks: list[np.ndarray], dim: int | None) -> np.ndarray:
    """`_like_tracks`, but one value for each frame may serve all its axes."""
    try:
        return _like_tracks(name, values, tracks, dim)
    except (TypeError, ValueError):
        if tracks[0].ndim == 2:
            raise
        return _like_tracks(name, values, [group[:, :, 0] for group in tracks], None)


def _noise(noise: Any, tracks: list[np.ndarray], dim: int | None, frames: np.ndarray) -> Any:
    """The checked `noise`: `None`, `"fit"`, a float, or an array with a row for each frame."""
    if noise is None or isinstance(noise, str):
        if noise not in (None, "fit"):
            raise ValueError(f'noise must be a number, an array or "fit", not {noise!r}.')
        return noise
    if not isinstance(noise, list | tuple) and np.ndim(noise) == 0:
        if not 0 <= (value := float(checks.real("noise", noise))) < np.inf:
            raise ValueError(f"noise must be finite, and 0 or more, not {noise}.")
        return value
    values = _per_frame("noise", noise, tracks, dim)
    has_position = ~np.isnan(frames).reshape(len(frames), -1).any(axis=1)
    has_noise = (values >= 0).reshape(len(frames), -1).all(axis=1)
    is_bad = has_position & ~has_noise
    if is_bad.any():
        raise ValueError(
            f"noise is missing or negative at {is_bad.sum()} frames that have a position."
        )
    return values


def _in_a_row(name: str, groups: list[np.ndarray]) -> np.ndarray:
    """All tracks joined into one array of frames, with a NaN frame after each track."""
    point = groups[0].shape[2:]
    ended = [np.concatenate([g, np.full((len(g), 1, *point), np.nan)], axis=1) for g in groups]
    frames = np.concatenate([group.reshape(-1, *point) for group in ended])
    if np.isinf(frames).any():
        raise ValueError(f"{name} holds an infinite value. Mark a missing frame with NaN.")
    return frames[:, 0] if point == (1,) else frames


def _like_tracks(name: str, values: Any, tracks: list[np.ndarray], dim: int | None) -> np.ndarray:
    """`_in_a_row` for values that must have the shape of the tracks."""
    groups = _groups_of_tracks(name, values, dim)
    own, wanted = ([g.shape[1:] for g in each for _ in range(len(g))] for each in (groups, tracks))
    if own != wanted:
        raise ValueError(
            f"{name} must be shaped like the tracks, which are {len(wanted)} that begin with "
            f"{wanted[:3]}, but holds {len(own)} that begin with {own[:3]}."
        )
    return _in_a_row(name, groups)


def _groups_of_tracks(name: str, tracks: Any, dim: int | None) -> list[np.ndarray]:
    """The tracks as a list of arrays, each `(tracks, frames)` or `(tracks, frames, dim)`."""
    track_rank = 1 if dim is None else 2
    if isinstance(tracks, list | tuple) and len(tracks) and np.ndim(tracks[0]) >= track_rank:
        groups = [checks.real(name, track)[None] for track in tracks]
    else:
        array = checks.real(name, tracks)
        groups = [array[None] if array.ndim == track_rank else array]
    points, shapes = {g.shape[2:] for g in groups}, sorted({g.shape[1:] for g in groups})[:4]
    if dim is not None and points != {(dim,)}:
        raise ValueError(f"With dim = {dim}, each track must be (frames, {dim}), not {shapes}.")
    if len(points) > 1 or not 2 <= groups[0].ndim <= 3:
        raise ValueError(f"Each track must be (frames,), or each (frames, dim), not {shapes}.")
    return groups


def _warn_if_columns_are_coordinates(groups: list[np.ndarray]) -> None:
    """Warn if what was read as many short tracks looks like one track in several dimensions.

    Two columns always do. More columns do if successive rows are closer than successive columns.
    """
    n_rows, n_columns = sum(map(len, groups)), groups[0].shape[1]
    if n_columns > min(_MOST_AXES, n_rows - 1) or any(g.shape[1] != n_columns for g in groups):
        return
    table = np.concatenate(groups)
    down, across = (np.nansum(np.abs(np.diff(table, axis=axis))) for axis in (0, 1))
    if n_columns == 2 or down < across / 2:
        checks.warn(
            f"tracks has shape {table.shape}, and is read as {n_rows} tracks of {n_columns} "
            f"frames. If it is one track in {n_columns} dimensions, pass dim={n_columns}. If not, "
            "pass tracks[..., None] and dim=1.",
            UserWarning,
        )


def transitions_from_counts(
    counts: ArrayLike,
    edges: ArrayLike,
    *,
    dt: float,
    lag: int = 1,
    periodic: bool = False,
    cut: bool = False,
) -> Transitions:
    """Prepare for a fit transitions that are already counted in equal bins.

    Args:
        counts: `counts[end, start]`, or a stack of such matrices from independent replicas. Their
            scatter then enters the errors.
        edges: The edges of the bins, 1,000 at most.
        dt: The time between the starts of two successive transitions, usually one frame.
        lag: The duration of a transition, in units of `dt`. Above 1, transitions overlap.
        periodic: Whether the bins cover one period.
        cut: Whether the bins are a part of a longer line, and transitions that start or end
            outside them were dropped. With neither this nor `periodic`, the outer edges reflect.

    Returns:
        The data for `fit`, `fit_profile`, `log_likelihood` and `check_fit`.
    """
    _refuse_traced(counts=counts, edges=edges, dt=dt)
    dt, lag = checks.positive("dt", dt), checks.count("lag", lag, least=1)
    stack, bins = checks.real("counts", counts), checks.real("edges", edges)
    n = bins.size - 1
    if periodic and cut:
        raise ValueError("Bins that cover a whole period are not cut. Choose periodic or cut.")
    if not 3 <= n <= MAX_BINS:
        raise ValueError(f"There are {n} bins, but a fit takes 3 to {MAX_BINS}. Merge some.")
    if bins.ndim != 1 or stack.ndim not in (2, 3) or stack.shape[-2:] != (n, n):
        raise ValueError(f"counts has shape {stack.shape}, but {n + 1} edges need ({n}, {n}).")
    even = np.linspace(bins[0], bins[-1], n + 1) if np.isfinite(bins).all() else np.nan * bins
    if not np.abs(bins - even).max() < 0.02 * (even[1] - even[0]):
        raise ValueError("edges must rise in equal steps.")
    stack = stack.reshape(-1, n, n)
    if not (np.all((stack >= 0) & (stack < np.inf)) and stack.any(axis=(1, 2)).all()):
        raise ValueError("counts must be finite, not negative, and not all 0.")
    period = float(bins[-1] - bins[0]) if periodic else None
    return Counted(
        lag_time=dt * lag, lag=lag, period=period, counts=stack, edges=even, cut=bool(cut)
    )
