"""What a fit sees: tracks or counts, the biases under which they ran, and their screening."""

from jaxmh.calibrate.data.transitions import Counted, Pairs, Tracked, Transitions

__all__ = ["Counted", "Pairs", "Tracked", "Transitions"]
