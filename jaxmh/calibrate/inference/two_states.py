"""Slow and mobile tracks: a first guess of which is which, and what the fit says of the slow."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh._support.normal import Z95
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.diagnostics import camera
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.inference import first_guess
from jaxmh.calibrate.inference.curves import Curves
from jaxmh.calibrate.inference.first_guess import PIECES, Guess
from jaxmh.calibrate.inference.held_out import Gain
from jaxmh.calibrate.likelihoods.states import tracks_of

_FEWEST_TRACKS = 20
_ROUNDS = 40  # Of sorting the tracks and measuring each kind.
_NEIGHBOURS = 50  # So many tracks give a first guess of the share to 0.07.
_TRACKS_IN_A_PIECE = 200  # This sets the number of pieces with which the share starts.
_MOST_FROZEN = 0.01  # The share of the tracks whose positions may be equal by rounding.
_MOST_OVERTAKEN = 0.05  # The share of the mobile tracks whose D may be below the slow one.


class Split(NamedTuple):
    """The tracks, sorted by the mean square of their steps alone."""

    chance: np.ndarray  # For each track, that it is slow.
    slow_variance: float  # Of a slow step along one axis.
    mobile: Screened  # The steps of the tracks that are likelier to be mobile.

    @property
    def n_tracks(self) -> int:
        return len(self.chance)


class SlowState(NamedTuple):
    """Each number comes with its standard error."""

    diffusivity: tuple[float, float]
    share: tuple[float, float]
    fraction: tuple[Any, Any]
    doubts: list[Doubt]


def split_of(screened: Screened) -> Split:
    """Fit two variances to the tracks' steps, by expectation and maximisation."""
    from scipy.special import expit, logit

    data, pairs, track = screened.data, screened.pairs, tracks_of(screened)[0]
    moves = pairs.moves(screened.period) / data.stretches(pairs)[:, None]
    squares, sizes = np.bincount(track, np.sum(moves**2, axis=1)), 2 * np.bincount(track)
    _check_tracks(screened, squares)
    own = np.maximum(squares / sizes, 1e-3 * np.min((squares / sizes)[squares > 0]))
    chance, slow = 1.0 * (own <= np.exp(np.mean(np.log(own)))), 0.0
    for _ in range(_ROUNDS):
        chance = np.clip(chance, 1e-9, 1 - 1e-9)
        slow, fast = (np.average(own, weights=sizes * c) for c in (chance, 1 - chance))
        evidence = sizes / 2 * (np.log(fast / slow) + own * (1 / fast - 1 / slow))
        chance = expit(logit(chance.mean()) + evidence)
    is_mobile = chance <= max(0.5, np.sort(chance)[_FEWEST_TRACKS // 4])
    mobile = dataclasses.replace(screened, pairs=pairs.take(is_mobile[track]))
    return Split(chance, float(slow), mobile)


def _check_tracks(screened: Screened, squares: np.ndarray) -> None:
    if len(squares) < _FEWEST_TRACKS:
        raise ValueError(
            f"There are {len(squares)} tracks, and two states need {_FEWEST_TRACKS} or more. A "
            "state is that of a whole track."
        )
    if np.mean(squares == 0) > _MOST_FROZEN and not camera.given_noise(screened.data):
        raise ValueError(
            f"{np.mean(squares == 0):.0%} of the tracks do not move at all, not even by noise. If "
            f"the positions are rounded, give {checks.in_users_terms('noise=', '--noise')} as 0.3 "
            "of their last digit. Else leave those tracks out."
        )


def guess_from(screened: Screened, split: Split) -> Guess:
    """The mobile tracks' ln D, a flat F, and the slow share among the tracks around each point."""
    from scipy.spatial import KDTree
    from scipy.special import logit

    data, guess = screened.data, first_guess.for_noisy_steps(split.mobile)
    starts = screened.pairs.points[tracks_of(screened)[1]]
    near = KDTree(starts).query(guess.x, min(_NEIGHBOURS, len(starts)))[1]
    share = logit(np.clip(split.chance[near].mean(axis=1), 0.02, 0.98))
    slow = screened.pairs.take(split.chance[tracks_of(screened)[0]] > 0.5)
    noise = camera.rough_noise(data, slow, screened.period) ** 2
    if data.fits_noise:  # The first guess must leave some room for both noise and motion.
        noise = float(np.clip(noise, 0.02 * split.slow_variance, 0.48 * split.slow_variance))

    def diffusivity(variance: Any) -> Any:
        return np.maximum(variance - 2 * noise, variance / 25) / (
            2 * (data.lag_time - data.shutter / 3)
        )

    log_d = np.log(diffusivity(2 * data.lag_time * np.exp(guess.curves[0][0])))
    n_pieces = float(np.clip(split.n_tracks / _TRACKS_IN_A_PIECE, *PIECES[2][:2]))
    unit = data.fits_noise * max(guess.scales.noise_variance / 100, split.slow_variance)
    return guess._replace(
        curves=[np.stack([log_d, 0 * log_d, share])],
        noise_variance=noise * data.fits_noise,
        scales=guess.scales._replace(noise_variance=unit),
        n_pieces=(*guess.n_pieces, n_pieces),
        shortest_pieces=(*guess.shortest_pieces, guess.shortest_pieces[0]),
        slow_diffusivity=float(diffusivity(split.slow_variance)),
    )


def slow_state(curves: Curves, screened: Screened, x: np.ndarray) -> SlowState:
    """What a fit of two states says of the slow tracks, with their fraction at these points."""
    from scipy import sparse
    from scipy.special import expit

    starts = screened.pairs.points[tracks_of(screened)[1]]
    (log_d, _, logits), (slow, slow_stderr) = curves.at(starts), curves.slow_diffusivity
    shares = expit(logits)
    slopes = sparse.csr_array((shares * (1 - shares))[None] / len(shares))
    share_stderr = curves.errors(slopes @ curves.basis.designs(starts)[2]).max()
    # The error reaches to the farther end of the logit's 95% interval, which is not symmetric.
    logits, reach = curves.at(x)[2], Z95 * curves.errors(curves.basis.designs(x)[2]).max(axis=0)
    stderr = (expit(reach - np.abs(logits)) - expit(-np.abs(logits))) / Z95
    # Near 0 or 1 the logit may run off. The tracks about a point, which lie in some three pieces of
    # the spline, cannot tell the share from that of one track among them.
    designs = [curves.basis.designs(points)[2] for points in (x, starts)]
    stderr = np.maximum(stderr, 1 / (4 + 3 * designs[0] @ designs[1].sum(axis=0)))
    overtaken = np.average(np.exp(log_d) < slow, weights=1 - shares)
    message = (
        f"Where {overtaken:.0%} of the mobile tracks lie, their D is below the slow D. The two "
        "states are then no bound and free molecules, and their names may be swapped there."
    )
    return SlowState(
        (max(slow, 0.0), slow_stderr),
        (float(shares.mean()), float(share_stderr)),
        (expit(logits), stderr),
        [Doubt("states_cross", message)] if overtaken > _MOST_OVERTAKEN else [],
    )


def no_slow_state(gain: Gain) -> SlowState:
    message = (
        "One state suffices, as far as these tracks show: two describe held-out tracks no better "
        f"(a log-likelihood of {gain.value:+.2g} +- {gain.stderr:.2g} a track). The map is that of "
        "one state, with a slow share of 0."
    )
    unknown = 0.0, np.inf
    return SlowState((np.nan, np.inf), unknown, unknown, [Doubt("one_state_suffices", message)])
