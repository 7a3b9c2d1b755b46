"""The shapes in which users give tracks, and what goes with their frames, laid out in one row."""

from typing import Any

import numpy as np

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced

_MOST_AXES = 6  # An array with more columns does not look like coordinates.


def refuse_traced(**arguments: Any) -> None:
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(
                f"{name} is traced, but data are prepared once, outside jit, vmap and grad. For "
                "minibatches, prepare all the data, and give log_likelihood a batch_size."
            )


def per_frame(name: str, values: Any, tracks: list[np.ndarray], dim: int | None) -> np.ndarray:
    """`like_tracks`, but one value for each frame may serve all its axes."""
    try:
        return like_tracks(name, values, tracks, dim)
    except (TypeError, ValueError):
        if tracks[0].ndim == 2:
            raise
        return like_tracks(name, values, [group[:, :, 0] for group in tracks], None)


def in_a_row(name: str, groups: list[np.ndarray]) -> np.ndarray:
    """All tracks joined into one array of frames, with a NaN frame after each track."""
    point = groups[0].shape[2:]
    ended = [np.concatenate([g, np.full((len(g), 1, *point), np.nan)], axis=1) for g in groups]
    frames = np.concatenate([group.reshape(-1, *point) for group in ended])
    if np.isinf(frames).any():
        raise ValueError(f"{name} holds an infinite value. Mark a missing frame with NaN.")
    return frames[:, 0] if point == (1,) else frames


def like_tracks(name: str, values: Any, tracks: list[np.ndarray], dim: int | None) -> np.ndarray:
    """`in_a_row` for values that must have the shape of the tracks."""
    groups = groups_of_tracks(name, values, dim)
    own, wanted = ([g.shape[1:] for g in each for _ in range(len(g))] for each in (groups, tracks))
    if own != wanted:
        raise ValueError(
            f"{name} must be shaped like the tracks, which are {len(wanted)} that begin with "
            f"{wanted[:3]}, but holds {len(own)} that begin with {own[:3]}."
        )
    return in_a_row(name, groups)


def groups_of_tracks(name: str, tracks: Any, dim: int | None) -> list[np.ndarray]:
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


def warn_if_columns_are_coordinates(groups: list[np.ndarray]) -> None:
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
