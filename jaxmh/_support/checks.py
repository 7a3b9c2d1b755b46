"""Checks of user input that several public functions share."""

import contextlib
import contextvars
import inspect
import numbers
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.pytrees import is_traced


class AccuracyWarning(UserWarning):
    """The call ran, but its answer is likely to be poor. The message says what to change."""


Finding = tuple[str, type[Warning]]  # The message and the category of a warning.

_findings = contextvars.ContextVar[list[Finding] | None]("findings", default=None)
is_command = contextvars.ContextVar("is_command", default=False)
is_repeat = contextvars.ContextVar("is_repeat", default=False)


def in_users_terms(python: str, command: str) -> str:
    """One of two wordings: for a caller in Python, or for a user of the command."""
    return command if is_command.get() else python


@contextlib.contextmanager
def trial(repeats_another: bool = False) -> Iterator[list[Finding]]:
    """Make a run that the user did not ask for, whose checks report to the list that is yielded.

    They would otherwise warn of a step or a size that was not the user's choice. A run that
    repeats another with a new key is spared the search for hazards, which would find the same.
    """
    listening, repeating = _findings.set(found := []), is_repeat.set(repeats_another)
    try:
        yield found
    finally:
        _findings.reset(listening)
        is_repeat.reset(repeating)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, so that Python shows the message once for that line."""
    if (found := _findings.get()) is not None:
        return found.append((message, category))
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxmh", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def count(name: str, value: Any, least: int = 0, most: float = np.inf, remedy: str = "") -> int:
    """Check that `value` is a whole number in range, and return it as an int. `1e6` counts."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it sets a size: pass a Python int, static in jit.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(number).is_integer() or float(number) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if float(number) > most:
        raise ValueError(f"{name} = {value!r} is above the limit of {most:,.0f}. {remedy}".strip())
    return int(float(number))


def real(name: str, value: Any) -> Any:
    """`value` as an array of floats: a JAX one if it is traced, else NumPy's float64."""
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "iuf":
        shown = textwrap.shorten(repr(value), 200)
        raise TypeError(f"{name} must be a real number or an array of them, not {shown}.")
    return array.astype(float)


def positive(name: str, value: Any) -> Any:
    """Check that `value` is one positive, finite number. A bad traced value becomes NaN."""
    array = real(name, value)
    if array.shape != ():
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. Sweep over it with jax.vmap."
        )
    if is_traced(array):
        return array * jnp.where((array > 0) & (array < jnp.inf), 1.0, jnp.nan)
    if not 0 < array < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {array}.")
    return float(array)


def non_negative(name: str, value: Any) -> Any:
    """`value` as one number from 0 to infinity. The sign of a traced value is not checked."""
    array = real(name, value)
    if array.shape or not (is_traced(array) or array >= 0):
        raise ValueError(f"{name} must be one number, 0 or more, not {value}.")
    return array


def position(name: str, value: Any) -> Array:
    """`value` as a JAX array: float32 stays, and the rest takes JAX's default float type."""
    dtype = np.float32 if getattr(value, "dtype", None) == np.float32 else jnp.result_type(float)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value if isinstance(value, Array) else real(name, value), dtype)


def needs_params(value: Any) -> bool:
    """Whether a function of x has a second argument that must be given."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return False
    placed = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(placed) > 1 and placed[1].default is placed[1].empty


def function(name: str, value: Any, *arguments: str) -> Callable[..., Any]:
    """Check that `value` can be called with arguments of these names, and return it."""
    form = f"lambda {', '.join(arguments)}: ..."
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {value!r}. Write it as `{form}`.")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):  # Some built-in callables have none.
        return value
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} is called with ({', '.join(arguments)}), but takes {signature}. "
            f"Write it as `{form}`."
        ) from None
    return value
