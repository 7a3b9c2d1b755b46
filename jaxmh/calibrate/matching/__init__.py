"""Least squares against a curve that only a simulation can predict."""
