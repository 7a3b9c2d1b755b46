"""The floats in a user's `params` as one vector, `theta`, which a fit varies."""

from typing import Any

import jax
import numpy as np

from jaxmh._support import checks
from jaxmh._support.pytrees import is_float, take_leaves
from jaxmh.engine.staging import split_params

_NAMES_SHOWN = 6


class ParameterVector:
    """A first guess, and the way from any `theta` back to the user's tree.

    Attributes:
        split: The numbers in `params`.
        floats: Those of them that are fitted.
        put_back: Gives all the numbers, with others in the place of `floats`.
        first_guess: The first `theta`.
        names: The name of each of its entries, for messages.
    """

    def __init__(self, params: Any, dtype: Any) -> None:
        leaves, rebuild = self.split = split_params(params, dtype)
        self.floats, self.put_back = take_leaves(leaves, [is_float(leaf) for leaf in leaves])
        if not self.floats:
            raise ValueError(f"params = {params!r} holds no float to fit. Write 1.0 for 1.")
        _warn_of_integers(params)
        self.first_guess = np.concatenate([np.ravel(np.asarray(f, float)) for f in self.floats])
        self.names = [
            f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, leaf in jax.tree.leaves_with_path(rebuild(leaves))
            if any(leaf is each for each in self.floats)
            for index in np.ndindex(leaf.shape)
        ]

    def leaves(self, theta: Any) -> list[Any]:
        """The numbers in `params`, with the floats taken from `theta`."""
        each = zip(self.floats, np.cumsum([leaf.size for leaf in self.floats]), strict=True)
        return self.put_back([theta[end - f.size : end].reshape(f.shape)[()] for f, end in each])

    def params(self, theta: Any) -> Any:
        """The user's tree, with these numbers in it."""
        return self.split.rebuild(self.leaves(theta))

    def floats_alone(self, theta: Any) -> Any:
        """The same, with `None` for every leaf that is not fitted."""
        leaves = self.leaves(theta)
        fitted = {id(leaf) for leaf in leaves if is_float(leaf)}
        return jax.tree.map(lambda a: a if id(a) in fitted else None, self.split.rebuild(leaves))


def listed(names: list[str], chosen: np.ndarray) -> str:
    """The first few of the chosen names, as text for a message."""
    picked = [name for name, flag in zip(names, chosen, strict=True) if flag]
    more = len(picked) - _NAMES_SHOWN
    return ", ".join(picked[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _warn_of_integers(params: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if type(leaf) is int and isinstance(params, dict | list | tuple):
            checks.warn(
                f"params{jax.tree_util.keystr(path)} = {leaf} is an integer, so it is held fixed. "
                f"To fit it, write {leaf}.0. To keep it fixed without this warning, close over it.",
                UserWarning,
            )
