"""Helpers that know nothing of diffusion: checks of input, pytrees, derivatives, small matrices."""
