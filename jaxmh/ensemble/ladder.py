"""One expectation at several time steps."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmh._support import checks
from jaxmh.engine import noise
from jaxmh.ensemble.expectation import Estimate, expectation
from jaxmh.integrators.step import Step
from jaxmh.model import Model

Scheme = Callable[[Model, Any], Step]


class Ladder:
    """`E f(X(t))`, for any division of `t` into steps."""

    def __init__(
        self,
        f: Callable[[Any], Any],
        scheme: Scheme,
        model: Model,
        key: Any,
        x0: Any,
        params: Any,
        t: Any,
        options: dict[str, Any],
        n_times: int | None = None,
    ) -> None:
        if isinstance(scheme, Step):
            raise TypeError(f"scheme must be a scheme, such as jaxmh.metropolis, not {scheme!r}.")
        self.scheme, self.time = (
            checks.function("scheme", scheme, "model", "dt"),
            checks.positive("t", t),
        )
        if "save_every" in options:
            raise TypeError("save_every would mean other times in each run. Pass n_times instead.")
        self.n_times = None if n_times is None else checks.count("n_times", n_times, least=1)
        self.key = jax.random.wrap_key_data(noise.key_words(key), impl="threefry2x32")
        self.f, self.model, self.x0, self.params, self.options = f, model, x0, params, options

    def counts(self, n_steps: Sequence[int]) -> list[int]:
        """Check that `n_steps` lists two or more different counts, and return them sorted."""
        given = list(n_steps) if np.ndim(n_steps) == 1 else []
        counts = sorted({checks.count("n_steps", n, least=1) for n in given})
        if len(counts) < max(2, len(given)):
            raise ValueError(f"n_steps must list two or more different counts, not {n_steps!r}.")
        if any(n % (self.n_times or 1) for n in counts):
            raise ValueError(f"n_steps = {n_steps} must be multiples of n_times = {self.n_times}.")
        return counts

    def step(self, n_steps: int) -> Step:
        return self.scheme(self.model, self.time / n_steps)

    def run(self, n_steps: int, n_paths: int | None, repeat: int = 0, **more: Any) -> Estimate:
        """Estimate the expectation. Each `n_steps` and each `repeat` gets independent paths."""
        key = jax.random.fold_in(jax.random.fold_in(self.key, n_steps), repeat)
        sizes: dict[str, Any] = {"n_steps": n_steps, "n_paths": n_paths, **more}
        if self.n_times:
            sizes["save_every"] = n_steps // self.n_times
        return expectation(
            self.f, self.step(n_steps), key, self.x0, self.params, **sizes, **self.options
        )
