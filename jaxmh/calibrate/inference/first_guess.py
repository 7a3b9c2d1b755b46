"""Where a fit of splines starts: rough curves, and how finely the data can resolve them."""

from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.bases.curves import Scales
from jaxmh.calibrate.data.boxes import wrapped_into
from jaxmh.calibrate.data.screening import Screened

# By dimension, the number of pieces in the box: the least at first, the most at first, and the
# most. On a line, the shortest piece then spans two rows of the table.
PIECES = {1: (8, 40, 100), 2: (36, 200, 500)}

# The shortest piece, in step lengths. D shows only through steps, which average over anything
# finer. The density shows F in any detail.
_SHORTEST_PIECE = 0.75
# Under the filter, whose first-order treatment of both curves would fail on shorter pieces.
_SHORTEST_NOISY_PIECE = 2.5
_STEPS_IN_A_PIECE = 100  # This sets the number of pieces with which a fit to noisy steps starts.
_NEIGHBOURS = 64  # So many steps give a first guess of D to 20%.
_SAMPLE = 2**12  # Of the positions, at which the curves are guessed.
_FINE_BINS = 200  # Of the histogram from which F is guessed for biased runs.


class Guess(NamedTuple):
    """Rough curves at some points, with the sizes of the splines that are to improve on them."""

    x: np.ndarray
    # Each holds ln D, F, and with two states the logit of the slow share. The likeliest is used.
    curves: list[np.ndarray]
    noise_variance: float
    scales: Scales
    n_pieces: tuple[float, ...]  # For each curve: in the whole box, to begin with.
    shortest_pieces: tuple[float, ...]
    slow_diffusivity: float = 0.0


def on_a_line(screened: Screened) -> Guess:
    """ln D from the size of the steps in each stretch, and F either flat or from the density."""
    data, steps, box = screened.data, screened.steps, screened.box
    x = np.linspace(box.lower, box.upper, _SAMPLE)
    typical = steps.small * steps.large / (2 * data.lag_time)
    curves = [np.stack([0 * x + np.log(typical), 0 * x])]
    if len(steps.centre):
        log_d = np.interp(x, steps.centre, np.log(steps.size**2 / (2 * data.lag_time)))
        from_density = steps.centre, np.log(steps.share.max() / steps.share)
        energy = np.interp(x, *(_energy_of_windows(screened) if screened.windows else from_density))
        curves = [np.stack([log_d, 0 * x]), np.stack([log_d, energy])]
    scales = Scales(typical, cut=(x[0], x[-1], steps.large) if data.cut else None)
    # The best number of pieces grows as the cube root of the count.
    n_pieces = int(np.clip(1.5 * screened.pairs.weight.sum() ** (1 / 3), *PIECES[1][:2]))
    shortest = min(_SHORTEST_PIECE * steps.small, np.ptp(x) / PIECES[1][0])
    return Guess(x, curves, 0.0, scales, (n_pieces,) * 2, (shortest, 0.0))


def for_noisy_steps(screened: Screened) -> Guess:
    """ln D from the steps around each point, and a flat F, in one or two dimensions."""
    from scipy.spatial import KDTree

    data, pairs, x = screened.data, screened.pairs, screened.pairs.thinned(_SAMPLE).points
    moves = pairs.moves(screened.period).reshape(pairs.points.shape)
    rates = np.mean(moves**2, axis=1) / (2 * data.durations(pairs))
    moves = moves / data.stretches(pairs)[:, None]
    near = KDTree(pairs.points).query(x, min(_NEIGHBOURS, len(rates)))[1]
    local, step = np.maximum(rates[near].mean(axis=1), rates.mean() / 100), float(np.std(moves))
    return Guess(
        x,
        [np.stack([np.log(local), 0 * local])],
        float(local.min() * data.lag_time / 4),
        Scales(step**2 / (2 * data.lag_time), step**2 * data.fits_noise),
        (float(np.clip(len(rates) / _STEPS_IN_A_PIECE, *PIECES[x.shape[1]][:2])),) * 2,
        (_SHORTEST_NOISY_PIECE * step,) * 2,
    )


def _energy_of_windows(screened: Screened) -> tuple[np.ndarray, np.ndarray]:
    """F on a coarse grid, as if every window were in equilibrium.

    The density p of all frames together then has `F' = <force> - p' / p`, with the mean over the
    frames at that x.
    """
    box = screened.box
    low, high, period = float(box.lower), float(box.upper), float(screened.period)
    edges, visits, pull = np.linspace(low, high, _FINE_BINS + 1), 0.0, 0.0
    for window in screened.windows:
        x = window.pairs.thinned(4096).start
        wrapped, share = wrapped_into(box, x), len(window.pairs.start) / len(x)
        force = np.nan_to_num(window.force(x, (high - low) * 1e-4), posinf=0, neginf=0)
        visits += share * np.histogram(wrapped, edges)[0]
        pull += share * np.histogram(wrapped, edges, weights=force)[0]
    force = pull / np.maximum(visits, 1)
    force -= np.mean(force) * bool(period)
    energy = (np.cumsum(force) - force / 2) * (edges[1] - edges[0]) - np.log(np.maximum(visits, 1))
    return (edges[1:] + edges[:-1]) / 2, energy - np.average(energy, weights=visits)
