"""From measured trajectories to D(x) and F(x)."""

from jaxmh.calibrate.profile import Profile

__all__ = ["Profile"]
