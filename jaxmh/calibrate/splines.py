"""Cubic splines whose knots crowd where the data do, and a measure of their roughness."""

import numpy as np


class Splines:
    """`n` pieces from `low` to `high`. Half of the knots follow the points `x`, if given."""

    def __init__(
        self,
        x: np.ndarray | None,
        weight: np.ndarray | None,
        low: float,
        high: float,
        periodic: bool,
        n: int,
    ) -> None:
        counts, edges = np.histogram([] if x is None else x, 4 * n, (low, high), weights=weight)
        share = np.cumsum(np.append(0, counts / (counts.sum() or 1) + 1 / len(counts)))
        self.low, self.length, self.periodic = low, high - low, periodic
        self.knots = (np.interp(np.linspace(0, share[-1], n + 1), share, edges) - low) / self.length
        self.size = n if periodic else n + 3

    def at(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Each spline at each point. A derivative is in units of the whole length."""
        from scipy.interpolate import BSpline

        knots, n, u = self.knots, len(self.knots) - 1, (x - self.low) / self.length
        if self.periodic:
            outer, u = (knots[-4:-1] - 1, knots[1:4] + 1), u % 1
        else:
            outer = knots[1] * np.arange(-3, 0), 1 + (1 - knots[-2]) * np.arange(1, 4)
        each = np.eye(self.size)[np.arange(n + 3) % self.size]
        return BSpline(np.concatenate([outer[0], knots, outer[1]]), each, 3)(u, derivative)

    def roughness(self, derivative: int) -> np.ndarray:
        """The quadratic form of this derivative's square, each piece in its own length unit."""
        widths = np.repeat(np.diff(self.knots), 2)
        u = np.repeat(self.knots[:-1], 2) + widths * np.resize([0.21, 0.79], len(widths))
        rows = self.at(self.low + self.length * u, derivative) * widths[:, None] ** derivative
        return rows.T @ rows / 2
