"""The one switch for rewriting users' traced programs, and the way back if a rewrite fails.

The rewrites are for speed on the CPU. `vector_math` replaces functions that do not vectorise;
`components` and `long_vectors` lay arrays out along the paths; `engine.hashes` writes out a
user's random keys; and `kernels` stores what is used twice, after `ties` has made that safe for
derivatives. They rest on the form of JAX's programs, which may change.
"""

import os
from collections.abc import Callable
from typing import TypeVar

from jaxmh._support import checks

T = TypeVar("T")

SWITCH = "JAXMH_REWRITE"


def is_on() -> bool:
    """Whether to rewrite. It is read at every call, and is part of what keys compiled code."""
    setting = os.environ.get(SWITCH) or "1"
    if setting not in ("0", "1"):
        raise ValueError(f"The environment variable {SWITCH} must be 0 or 1, not {setting!r}.")
    return setting == "1"


def with_fallback(rewritten: Callable[[], T], plain: Callable[[], T]) -> T:
    """Return `rewritten()`. If that raises, warn and return `plain()` instead.

    An error in the user's own code is raised by `plain` too, and so reaches the user.
    """
    try:
        return rewritten()
    except Exception as error:
        cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
    result = plain()
    checks.warn(
        f"jaxmh could not rewrite the model for speed ({cause}), and runs it as it is. The paths "
        f"are the same. Set {SWITCH}=0 in the environment to skip the attempt.",
        RuntimeWarning,
    )
    return result
