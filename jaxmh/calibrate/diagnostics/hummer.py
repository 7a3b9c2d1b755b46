"""Hummer's estimate of D from one umbrella window, to lay beside a fit."""

import math
from typing import NamedTuple

import numpy as np


class Hummer(NamedTuple):
    """Hummer's `variance^2 / integral of the autocovariance`: New J. Phys. 7, 34 (2005)."""

    by_cut: np.ndarray  # With the integral cut after 1, 2, 3 and more frames.
    cut: int  # The frames after which the autocovariance first falls to 0.
    value: float  # At that cut. NaN if the frames are too far apart, or if the motion rings.
    stderr: float


def hummer(pieces: list[np.ndarray], dt: float) -> Hummer:
    """Hummer's estimate of D from the unwrapped pieces of one window. NaN is a missing frame."""
    mean, most = np.nanmean(np.concatenate(pieces)), max(2, max(map(len, pieces)) // 10)

    def lagged_sums(x: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.abs(np.fft.rfft(x, 2 * (len(x) + most))) ** 2)[: most + 1]

    products = sum(lagged_sums(np.nan_to_num(piece - mean)) for piece in pieces)
    counts: np.ndarray = np.sum([lagged_sums(np.isfinite(piece) * 1.0) for piece in pieces], axis=0)
    covariance = products / np.maximum(counts, 1)
    integral = dt * np.cumsum(covariance[1:] + covariance[:-1]) / 2
    by_cut = covariance[0] ** 2 / np.where(integral > 0, integral, np.nan)
    cut = 1 + int(np.argmax(np.append(covariance[1:-1] <= 0, True)))
    # The trapezoid rule is 20% off at this correlation.
    is_resolved, error = covariance[1] > 0.2 * covariance[0], math.sqrt(4 * cut / counts[0])
    # Under inertia the autocovariance goes on to fall far below 0, and the cut leaves that out.
    rings = covariance[: 3 * cut].min() < -max(0.05, 2 * error) * covariance[0]
    value = float(by_cut[cut - 1]) if is_resolved and not rings else math.nan
    return Hummer(by_cut, cut, value, value * error)
