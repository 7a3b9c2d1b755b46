"""Interleaved timing of contenders whose answers have been checked."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from problems.measures import mean_and_error


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The least time of each call, over rounds in which all take turns. The first warms up."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.min(times[1:], axis=0).tolist(), strict=True))


def second_moment(x: Any) -> tuple[float, float]:
    """The mean of |x|^2 over paths, and its standard error."""
    return mean_and_error(np.square(np.asarray(x, float)).reshape(len(x), -1).sum(axis=1))


def check(name: str, answer: tuple[float, float], reference: tuple[float, float]) -> None:
    """Stop unless two (mean, standard error) pairs agree."""
    if not abs(answer[0] - reference[0]) < 4 * np.hypot(answer[1], reference[1]):
        raise SystemExit(f"{name} gives {answer}, not {reference}: its time would mean nothing.")
