"""A column with the error of each spot's position."""

from jaxmh._support import checks
from jaxmh.io import units
from jaxmh.io.bias_units import Stated
from jaxmh.io.extras import Extra
from jaxmh.io.table import Column


def errors_in(column: Column) -> Extra:
    """They are converted to the unit of the positions. A spot with a bad one is left out."""
    return Extra("noise", [column], _to_length_unit, is_valid=lambda errors: errors >= 0)


def _to_length_unit(stated: Stated) -> float:
    where, unit, length = stated
    if unit is None:
        return 1.0
    if length is None and units.kind(unit) in ("length", "angle", "count"):
        checks.warn(
            f"{where}: is in {unit}, and the positions, which state no unit, are taken to be so "
            "too.",
            UserWarning,
        )
        return 1.0
    if (factor := length and units.ratio(unit, length)) is None:
        raise ValueError(
            f"{where}: is in {unit}, which cannot be converted to the positions' "
            f"{length or 'length'}. Give a standard deviation in their unit."
        )
    return float(factor)
