"""Checks that return doubts: of the data before a fit, and of a fit against the data."""

from jaxmh.calibrate.data import applied_force
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.diagnostics import camera, correlations, windows
from jaxmh.calibrate.doubts import Doubt


def examine(screened: Screened) -> tuple[list[Doubt], float | None]:
    """All doubts that need no fit, and a lower bound on D if the frames give no more than that."""
    data = screened.data
    bound, doubts = correlations.diffusivity_bound(screened)
    if data.force is not None:
        doubts += applied_force.doubts(screened.tracks, screened.pairs, screened.period)
    elif screened.windows:
        doubts += windows.doubts(screened)
    elif data.has_frames and not data.is_biased:
        doubts += correlations.pooled_windows(screened)
        # Uncorrelated frames and a seam make successive steps covary too, as noise does.
        if not doubts and all(doubt.code != "undeclared_seam" for doubt in screened.doubts):
            doubts += camera.doubts(screened)
    return screened.doubts + doubts, bound
