"""The plausible curves about a fitted profile, as masses and resistances."""

from typing import Any, Protocol

import numpy as np

from jaxmh.analysis.generator import Pieces
from jaxmh.calibrate.doubts import Doubt
from jaxmh.domain import Box
from jaxmh.model import Model

_CELLS = 200  # One for each row of a fitted table, which gives its rates to 0.1%.


class Table(Protocol):
    """What the rates read of a `Profile`."""

    @property
    def x(self) -> np.ndarray: ...
    @property
    def period(self) -> float | None: ...
    @property
    def domain(self) -> Box: ...
    @property
    def model(self) -> Model: ...
    @property
    def params(self) -> dict[str, Any]: ...
    @property
    def diffusivity_stderr(self) -> np.ndarray | None: ...
    @property
    def free_energy_stderr(self) -> np.ndarray | None: ...
    @property
    def diffusivity_bound(self) -> float | None: ...
    @property
    def doubts(self) -> tuple[Doubt, ...]: ...
    @property
    def _deviations(self) -> np.ndarray | None: ...


def is_fitted(profile: Table) -> bool:
    """Whether the profile comes straight from a fit, and so knows how its errors are correlated."""
    return profile._deviations is not None and profile._deviations.shape[2] == len(profile.x)


def curves_at(profile: Table, x: np.ndarray) -> np.ndarray:
    """D and F as [curve, draw, position]. Draw 0 is the fitted profile itself."""
    assert profile._deviations is not None
    best = np.stack([np.log(profile.params["diffusivity"]), profile.params["free_energy"]])
    curves = best[:, None] + np.pad(profile._deviations, ((0, 0), (1, 0), (0, 0)))
    curves[0] = np.exp(curves[0])
    shares = [np.interp(x, profile.x, row, period=profile.period) for row in np.eye(len(profile.x))]
    return curves @ np.array(shares)


def half_cells(profile: Table) -> Pieces:
    """The pieces of every draw. The curves are smooth, so the middle of a piece stands for it."""
    n = 2 * _CELLS
    middles = np.linspace(profile.domain.lower, profile.domain.upper, 2 * n + 1)[1::2]
    diffusivity, energy = curves_at(profile, middles)
    # Logarithms need no more than float32, in which the slowest mode takes half the sweeps.
    logs = (np.array([-energy, energy - np.log(diffusivity)]) - np.log(n)).astype(np.float32)
    return Pieces._make([*logs, *np.zeros(logs.shape, bool)])
