"""Runs that back the manual's figures. Start each with `python -m experiments.<folder>.<name>`."""
