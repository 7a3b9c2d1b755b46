"""The bins of an F from histograms that hold no frames, or too few to be believed.

`gmx wham` writes `-kT ln p` for a bin with frames and 0 for an empty one, and then shifts all by
one constant. So the empty bins share a finite value. Among values that scatter, that is no chance.
"""

import numpy as np

_FEWEST_BINS = 20  # Fewer do not show their scatter.
_SMOOTH = 1e-4  # Of the range of F. With a smaller scatter, F is a formula and not a measurement.
_DISTINCT = 0.4  # Of the bins. With fewer values F was rounded, for symmetry leaves half.
_TREND = 8  # So many bins further in show where the last one should lie.
_RIM = 0.05  # About this share of the bins, at each end, may be left out.
_OFF = 4  # In standard deviations of the scatter,
_MATTERS = 0.1  # and in kT: a bin that is farther than both from the trend has too few frames.


def _scatter(energy: np.ndarray) -> float:
    """The typical error of a bin, from the fourth differences, in which a smooth F cancels."""
    if len(energy) < _FEWEST_BINS:
        return 0.0
    # A fourth difference has 70 times a bin's variance, and a median size of 0.6745 deviations.
    scatter = float(np.median(np.abs(np.diff(energy, 4))) / (0.6745 * np.sqrt(70)))
    return scatter * bool(scatter > _SMOOTH * np.ptp(energy))


def empty_bins(energy: np.ndarray) -> np.ndarray:
    """Which bins share one value exactly, although the others scatter.

    A profile that was made symmetric has every value twice, so two bins prove nothing there.
    """
    values, counts = np.unique(energy[np.isfinite(energy)], return_counts=True)
    is_shared = energy == (values[np.argmax(counts)] if len(values) else np.nan)
    others = energy[np.isfinite(energy) & ~is_shared]
    is_no_chance = np.sum(counts > 2) <= 1 and len(values) > _DISTINCT * len(others)
    is_no_mirror = is_shared.sum() > 2 or (is_shared.sum() == 2 and np.sum(counts == 2) == 1)
    return is_shared & bool(is_no_chance and is_no_mirror and _scatter(others))


def well_sampled(energy: np.ndarray) -> slice:
    """The bins without those at either end that stray from the trend of F, which is in kT.

    The last bins of a histogram hold a frame or two, and a permeability counts F from one of them.
    """
    if not (scatter := _scatter(energy)):
        return slice(0, len(energy))

    def n_strays(inwards: np.ndarray) -> int:
        rim = np.arange(round(_RIM * len(inwards)) + 2)
        further = 1 + np.arange(_TREND)
        trend = np.polyfit(further, inwards[further[:, None] + rim], 1)[1]
        is_stray = np.abs(inwards[rim] - trend) > max(_OFF * scatter, _MATTERS)
        # If even the innermost of these stray, F itself bends there.
        return 0 if is_stray[-2:].all() else int(np.max(rim[is_stray] + 1, initial=0))

    return slice(n_strays(energy), len(energy) - n_strays(energy[::-1]))
