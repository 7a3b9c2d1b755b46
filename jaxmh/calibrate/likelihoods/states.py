"""Tracks of two kinds: slow ones with one D, and mobile ones that follow the fields.

A track keeps its state. Given its first position, its probability is

    share * (the filter's for the slow D) + (1 - share) * (the filter's for the fields)

where `share` is that of the slow tracks which start there. Values end with the slow D and the logit
of the share. The information is Louis's (J. R. Stat. Soc. B 44, 226): what known states would give,
less what is lost by not knowing them.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxmh._support import checks
from jaxmh._support.pytrees import replace
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import BLOCKS
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods import noisy, terms
from jaxmh.calibrate.likelihoods.filtering import Innovation, free_innovations
from jaxmh.calibrate.likelihoods.noisy import Filtered, NoisySteps, Predictor
from jaxmh.calibrate.likelihoods.terms import Basis, Derivatives, Jacobian, Term, Values
from jaxmh.calibrate.likelihoods.total import Expansion, Part

_OF_MOBILE, _OF_SLOW = slice(0, -2), slice(-3, -1)  # The rows of values that each state reads.
_NEGLIGIBLE_DOUBT = 1e-4  # A state that is less in doubt loses no information worth counting.
_MOST_KURTOSIS = 3.25  # Mobile tracks that are bound for 8% of the time give this.
_MOST_CORRELATION = 0.05  # Of what the fit leaves of two successive steps of a slow track.
_FEWEST_RESIDUALS = 50  # With fewer in a state, nothing can be said of their distribution.


class _State(NamedTuple):
    """The steps, if all tracks were in one state."""

    slopes: Values  # Of the log-probability, in the rows that this state reads.
    left: Innovation
    log_joint: Float[np.ndarray, " tracks"]  # Of each track's steps together with this state.


class TwoStates(Term):
    """Whole tracks, each of which is one outcome. The sites are the starts of their steps."""

    steps: NoisySteps
    is_counted: Float[np.ndarray, "axes steps"]  # 1 or 0.
    track: np.ndarray  # Of each step, from 0.
    firsts: np.ndarray  # The first step of each track.

    @property
    def _slow_predictor(self) -> Predictor:
        return Partial(free_innovations, self.steps.chain)

    def _states(self, values: Values) -> Iterator[_State]:
        """The mobile state, and then the slow one."""
        logit = values[-1, self.firsts]
        kinds = (_OF_MOBILE, self.steps.predictor, logit), (_OF_SLOW, self._slow_predictor, -logit)
        for rows, predictor, against in kinds:
            slopes, left = jax.device_get(noisy.slopes(values[rows], predictor, self.is_counted))
            each = np.where(self.is_counted, noisy.log_densities(values, left, np), 0).sum(axis=0)
            yield _State(slopes, left, np.bincount(self.track, each) - np.logaddexp(0, against))

    def evaluated(self, values: Values, batch: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _either(*self._states(values))[0]

    def residuals(self, values: Values, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """`States.residuals` for these tracks."""
        with np.errstate(all="ignore"):
            mobile, slow = self._states(values)
            chance = _either(mobile, slow)[1]
        is_slow = np.broadcast_to(
            (rng.random(len(chance)) < chance)[self.track], self.is_counted.shape
        )
        residual, variance, correction = np.where(is_slow, slow.left, mobile.left)
        scaled = residual / np.sqrt(variance)
        before = np.where(self.steps.chain.follows, np.roll(scaled, 1, axis=1), np.nan)
        axis, step = np.nonzero(self.is_counted)
        return (
            *(c[axis, step] for c in (scaled, correction)),
            axis,
            is_slow[axis, step],
            before[axis, step],
        )

    def derivatives(self, values: Values, jacobian: Jacobian, counts: Any) -> Derivatives:
        mobile, slow = self._states(values)
        (found, chance), is_real = _either(mobile, slow), counts.sum(axis=0)
        share = np.exp(-np.logaddexp(0, -values[-1, self.firsts]))
        of_mobile, of_slow = np.zeros_like(values), np.zeros_like(values)
        of_mobile[_OF_MOBILE], of_mobile[-1, self.firsts] = mobile.slopes, -share * is_real
        of_slow[_OF_SLOW], of_slow[-1, self.firsts] = slow.slopes, (1 - share) * is_real
        slopes = of_mobile + chance[self.track] * (of_slow - of_mobile)

        def information() -> np.ndarray:
            doubt = chance * (1 - chance) * is_real
            known = self._with_known_states(values, jacobian, chance, share * (1 - share) * is_real)
            return known - self._over_tracks(
                jacobian, of_slow - of_mobile, doubt * (doubt > _NEGLIGIBLE_DOUBT)
            )

        block_slopes = self.steps.in_blocks(counts.shape[0]) @ jacobian.pulled_back(slopes)
        return Derivatives(found, block_slopes, information)

    def _with_known_states(
        self, values: Values, jacobian: Jacobian, chance: np.ndarray, of_logit: np.ndarray
    ) -> np.ndarray:
        """The information if each track's state were known. `chance` is that of its being slow."""
        mobile, slow = (self.is_counted * np.sqrt(c[self.track]) for c in (1 - chance, chance))
        found = jacobian.gram(
            np.asarray(noisy.scores(values[_OF_MOBILE], self.steps.predictor, mobile)).T
        )
        # The noise and the slow D are the same at all steps, so two slopes can stand for all.
        scores = np.asarray(noisy.scores(values[_OF_SLOW], self._slow_predictor, slow))
        each = np.zeros_like(values)
        each[_OF_SLOW, :2] = np.transpose(np.linalg.qr(scores.reshape(2, -1).T, mode="r"))
        rows = jacobian.pulled_back(each)[:2].toarray()
        each[_OF_SLOW], each[-1, self.firsts] = 0, 1
        return found + rows.T @ rows + self._over_tracks(jacobian, each, of_logit)

    def _over_tracks(self, jacobian: Jacobian, slopes: Values, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the outer products of each track's slope in the coefficients."""
        steps = np.flatnonzero(weights[self.track] * slopes.any(axis=0))
        track, shape = self.track[steps], (len(weights), len(self.track))
        rows = terms.count_matrix(np.sqrt(weights[track]), track, steps, shape)
        rows = rows @ jacobian.pulled_back(slopes)
        return (rows.T @ rows).toarray()


def _either(mobile: _State, slow: _State) -> tuple[np.ndarray, np.ndarray]:
    """Each track's log-probability, and the chance that it is slow."""
    found = np.logaddexp(mobile.log_joint, slow.log_joint)
    is_valid = np.isfinite(mobile.log_joint + slow.log_joint)  # Or a variance is negative.
    return np.where(is_valid, found, -np.inf), np.exp(slow.log_joint - found)


class States(Filtered):
    """The likelihood of two states. A track counts if its first step is clear of walls."""

    def expansion(
        self, basis: Basis, theta: np.ndarray, near: Expansion | None = None
    ) -> Expansion:
        """Where few tracks pass, chance can make the information negative. It is 0 there."""
        found = super().expansion(basis, theta, near)
        if near is not None:
            return found
        size = np.sqrt(np.maximum(np.abs(np.diag(found.information)), np.finfo(float).tiny))
        values, axes = np.linalg.eigh(found.information / size / size[:, None])
        root = size[:, None] * axes * np.sqrt(np.maximum(values, 0))
        return dataclasses.replace(found, information=root @ root.T)

    def residuals(self, basis: Basis, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those of `Filtered`, whether each track is slow, and the residual of the step before.

        Each track's state is drawn by its chance. The residuals are then normal, if the model
        holds.
        """
        rng, each = np.random.default_rng(0), list[Any](part.term for part in self.steps)
        columns = [term.residuals(basis.values(theta, term.sites), rng) for term in each]
        return tuple(map(np.concatenate, zip(*columns, strict=True)))

    def _mixed_speeds(self, residuals: np.ndarray, *more: np.ndarray) -> list[Doubt]:
        """The doubts that say why two states do not suffice."""
        is_slow, before = more
        doubts = list(_heavy_tails("mobile", residuals[~is_slow]))
        doubts = doubts or list(_heavy_tails("slow", residuals[is_slow]))
        return [*doubts, *_successive_slow_steps((residuals * before)[is_slow & ~np.isnan(before)])]


def _heavy_tails(state: str, residuals: np.ndarray) -> Iterator[Doubt]:
    if len(residuals) < _FEWEST_RESIDUALS:
        return
    value, stderr = noisy.kurtosis(residuals)
    if value - 3 * stderr > _MOST_KURTOSIS:
        yield Doubt(
            "more_states",
            f"Two states do not suffice: what they leave of the {state} tracks' steps has a "
            f"kurtosis of {value:.1f}, and not 3. Molecules change their state within a track, "
            "there are more states, the noise differs between spots, or some links are wrong. Each "
            "D is a mean over all that.",
        )


def _successive_slow_steps(products: np.ndarray) -> Iterator[Doubt]:
    if len(products) < _FEWEST_RESIDUALS:
        return
    correlation, stderr = np.mean(products), np.std(products) / len(products) ** 0.5
    if abs(correlation) > max(_MOST_CORRELATION, 4 * stderr):
        fit_noise = checks.in_users_terms('noise="fit"', "--noise fit")
        yield Doubt(
            "correlated_slow_steps",
            f"What the fit leaves of the slow tracks' successive steps is correlated by "
            f"{correlation:.2f}, so the slow D is biased. Their noise is not as declared, they are "
            f"confined, or the stage drifts. Try {fit_noise}, if you have not.",
        )


def in_blocks_of_tracks(screened: Screened) -> Screened:
    """The steps in blocks of whole tracks, dealt at random: a file may list the states in turn."""
    track, firsts = tracks_of(screened)
    block = np.random.default_rng(0).permutation(len(firsts)) % BLOCKS
    return dataclasses.replace(screened, pairs=screened.pairs._replace(block=block[track]))


def counted(screened: Screened, is_clear: np.ndarray) -> np.ndarray:
    """`is_clear`, without the tracks whose first step is not clear along any axis.

    Of those, only the mobile ones would come clear later, and the share would be biased.
    """
    track, firsts = tracks_of(screened)
    return is_clear & is_clear[:, firsts[track]].any(axis=0)


def tracks_of(screened: Screened) -> tuple[np.ndarray, np.ndarray]:
    """The track of each step, counted from 0, and the first step of each track."""
    _, firsts, track = np.unique(screened.pairs.piece, return_index=True, return_inverse=True)
    return track, firsts


def likelihood(screened: Screened, is_counted: np.ndarray) -> States:
    """The likelihood of two states, from the axes and steps that `counted` gives."""
    track, firsts = tracks_of(screened)
    chunks, parts = list(terms.chunks_of_whole(np.append(firsts, len(track)))), []
    for (rows, _), part in zip(chunks, noisy.parts_of(screened, is_counted, chunks), strict=True):
        steps: Any = part.term
        own, weights = track[rows] - track[rows[0]], part.weights.reshape(-1, len(rows))
        term = TwoStates(steps.sites, steps, weights, own, np.unique(own, return_index=True)[1])
        outcomes = np.flatnonzero(np.bincount(own, weights.sum(axis=0)))
        shape = screened.n_blocks, len(term.firsts)
        counts = terms.count_matrix(1.0, steps.block[term.firsts[outcomes]], outcomes, shape)
        parts.append(Part(term, counts))
    return States(screened, parts)


def among_two_states(first_frames: Part) -> Part:
    """The same first frames, when only those of the mobile tracks are draws from rho."""
    return Part(replace(first_frames.term, has_states=True), first_frames.counts)
