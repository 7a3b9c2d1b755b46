"""Checks that return doubts: of the data before a fit, and of a fit against the data."""

from jaxmh.calibrate.data import applied_force
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.diagnostics import camera, correlations, drifting, exchange, gaps, windows
from jaxmh.calibrate.doubts import Doubt, has_code


def examine(
    screened: Screened,
    centre: float | None = None,
    fits_energy: bool = False,
    mobile: Screened | None = None,
) -> tuple[list[Doubt], float | None]:
    """All doubts that need no fit, and a lower bound on D if the frames give no more than that.

    With `centre`, the fit will be symmetric about it. `fits_energy` says that F is a free curve.
    Bound tracks are uncorrelated by nature, so with two states only the `mobile` ones must show D.
    """
    camera.check_noise(screened)
    data, has_steps = screened.data, not has_code(screened.doubts, "only_swaps")
    bound, doubts = correlations.diffusivity_bound(mobile or screened) if has_steps else (None, [])
    if data.force is not None:
        doubts += applied_force.doubts(screened.tracks, screened.pairs, screened.period)
    elif screened.windows:
        if data.settled_share is None:  # A recorded energy states no spring.
            doubts += windows.doubts(screened)
        doubts += exchange.doubts(screened) if has_steps and bound is None else []
    elif data.has_frames and not data.is_biased:
        doubts += correlations.pooled_windows(screened)
        # Uncorrelated frames and a seam make successive steps covary too, as noise does.
        if not doubts and has_steps and not has_code(screened.doubts, "undeclared_seam"):
            doubts += drifting.undeclared(screened, fits_energy)
            doubts += camera.doubts(screened)
            doubts += camera.unfixed_noise(screened) if fits_energy else []
    # A run under a recorded force is unbroken, so a model of the user's can span its thin parts.
    if screened.windows and (fits_energy or data.force is None):
        doubts += gaps.doubts(gaps.gaps_in(screened, centre), screened.period)
    return screened.doubts + doubts, bound
