"""Rewrites of traced programs that make them faster on a CPU. None changes a result."""
