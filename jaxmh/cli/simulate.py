"""`jaxmh simulate`: paths in a profile, beside the Fokker-Planck answer."""

import argparse
import functools
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxmh
from jaxmh._support import checks
from jaxmh.analysis import step_choice
from jaxmh.analysis.step_choice import Exact
from jaxmh.calibrate import Profile
from jaxmh.cli import cost, output
from jaxmh.cli import profile as profile_input
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io.positions import positions_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOLERANCE = 0.01


def run(options: argparse.Namespace) -> Report:
    """Read the profile, choose a step, simulate, write any outputs, and return the summary."""
    dt = None if options.dt is None else checks.positive("--dt", options.dt)
    time = checks.positive("--time", options.time)
    tolerance = _TOLERANCE if options.tolerance is None else options.tolerance
    if not 0 < tolerance < 1:
        raise ValueError(
            f"--tolerance must be a share between 0 and 1, not {tolerance:g}. 1% is 0.01."
        )
    n_paths = checks.count("--paths", options.paths, least=1)
    seed = checks.count("--seed", options.seed, 0, 2**32 - 1)
    cost.check_paths(n_paths)
    if dt is None:
        cost.check_tolerance(tolerance)
    else:
        cost.check_run(n_paths, _steps_in(time, dt), "raise --dt")
    output.check_outputs(options, [name for name in (options.profile, options.free_energy) if name])
    profile, head = profile_input.read(options)
    scales = float(np.median(profile.diffusivity)), float(np.abs(profile.x).max())
    precision = functools.partial(step_choice.precision_for, *scales)

    with output.working("solving the Fokker-Planck equation"):
        exact = _exact(profile, options.x0, time, tolerance, needed=dt is None)
    if dt is not None:
        scheme, n_steps = options.scheme or "metropolis", _steps_in(time, dt)
    else:
        assert exact is not None
        scheme, n_steps = _search(exact, tolerance, options.scheme, seed, n_paths, precision)
    chosen = "" if dt is not None else f", chosen for a tolerance of {tolerance:g}"
    if dt is not None and options.tolerance is not None:
        checks.warn("--tolerance did not choose the step, since --dt is given.", UserWarning)
    dt = time / n_steps
    cost.announce_run(n_paths, n_steps)
    with precision(dt):
        paths = jaxmh.simulate(
            getattr(jaxmh, scheme)(profile.model, dt),
            jax.random.key(seed),
            options.x0,
            profile.params,
            n_steps=n_steps,
            n_paths=n_paths,
            progress=sys.stderr.isatty(),
        )
    x, acceptance = np.asarray(paths.x), float(np.asarray(paths.acceptance).mean(dtype=float))
    output.write(
        options,
        lambda path: positions_writer(path, x),
        lambda figure: _draw(figure, x, profile, exact, time),
    )
    values = {"scheme": scheme, "dt": dt, "n_steps": n_steps, "n_paths": n_paths}
    values |= {"acceptance": acceptance, "period": profile.period}
    values["domain"] = [float(profile.domain.lower), float(profile.domain.upper)]
    lines = [
        line("paths", f"{n_paths:,} from x = {options.x0:g}"),
        line(
            "time", f"{with_unit(f'{time:g}', profile.time_unit)}, in {n_steps:,} steps of {dt:g}"
        ),
        line("scheme", scheme + chosen),
        line("acceptance", f"{acceptance:.2%}"),
    ]
    return head.then(Report(values, lines)).then(_moments(x, exact, tolerance, bool(chosen)))


def _search(
    exact: Exact, tolerance: float, scheme: str | None, seed: int, n_paths: int, precision: Callable
) -> tuple[str, int]:
    """The scheme and its steps. The search ends at a step that the run could not afford."""
    cost.check_tolerance(tolerance, exact.spread)
    cost.announce_search(tolerance)

    def before_trial(name: str, n_steps: int) -> None:
        cost.check_run(n_paths, n_steps, "raise --tolerance")
        show(f"trying {name} with {n_steps:,} steps")

    key, schemes = jax.random.key(seed), [scheme] if scheme else list(step_choice.CANDIDATES)
    with output.working("choosing a step") as show:
        best = step_choice.choose(exact, tolerance, key, schemes, precision, before_trial)
    if not best.error <= tolerance:
        raise ValueError(
            f"No step was found that meets the tolerance of {tolerance:g}. The best, {best.scheme} "
            f"with dt = {exact.time / best.n_steps:.3g}, may be off by {best.error:.2g}. Raise "
            "--tolerance, shorten --time, or give --dt."
        )
    return best.scheme, best.n_steps


def _steps_in(time: float, dt: float) -> int:
    """The fewest equal steps that are no longer than `dt`, but for rounding."""
    return max(1, math.ceil(min(time / dt, sys.float_info.max) * (1 - 1e-9)))


def _exact(
    profile: Profile, x0: float, time: float, tolerance: float, needed: bool
) -> Exact | None:
    """The Fokker-Planck answer. With a step of the user's own, the run goes on without one."""
    try:
        exact = step_choice.solve(profile.model, x0, profile.params, time, tolerance)
        if not np.all(exact.errors < tolerance / 2 * exact.scales):
            raise ValueError(
                "The Fokker-Planck equation did not converge, so nothing checks the time step. Cut "
                f"the profile to the range that the paths reach{', or give --dt' * needed}."
            )
    except ValueError as error:
        if needed:
            raise
        checks.warn(f"There is no exact answer to compare with. {error}")
        return None
    return exact


def _moments(x: np.ndarray, exact: Exact | None, tolerance: float, is_chosen: bool) -> Report:
    """The summary of the final mean and second moment. It warns if they miss the exact ones."""
    values: dict[str, Any] = {}
    lines, excess = [], []
    for i, name in enumerate(("mean", "second_moment")):
        mean, stderr = _moment(x, power=i + 1)
        values |= {name: mean, f"{name}_stderr": stderr, f"{name}_exact": None}
        said = (
            f"{mean:.6g} +- {stderr:.2g}" if x.size > 1 else f"{mean:.6g} (one path has no error)"
        )
        if exact is not None:
            values[f"{name}_exact"] = truth = float(exact.moments[i])
            # An answer of 0 comes out as the solver's rounding error.
            error = max(exact.errors[i], 1e-6 * exact.scales[i])
            said += f"; Fokker-Planck {0 if abs(truth) < error else truth:.6g} +- {error:.1g}"
            noise, allowed = 4 * stderr + error, tolerance * exact.scales[i]
            limit = noise + allowed if is_chosen else max(noise, allowed)
            if x.size >= 100 and abs(mean - truth) > limit:  # Fewer paths misjudge their error.
                excess.append(abs(mean - truth) / exact.scales[i])
        lines.append(line(name.replace("_", " "), said))
    if excess:
        checks.warn(
            f"The paths differ from the Fokker-Planck answer by {max(excess):.1%}, more than their "
            "sampling error: that is the time step's error. "
            + ("Lower --tolerance." if is_chosen else "Lower --dt, or leave it out.")
        )
    return Report(values, lines)


def _moment(x: np.ndarray, power: int) -> tuple[float, float]:
    """The mean of a power of x, and its standard error.

    It makes a single copy of x, since the paths may fill much of the memory.
    """
    samples = np.power(x, power, dtype=float)
    mean = float(samples.mean())
    samples -= mean
    squares = np.square(samples, out=samples).sum()
    return mean, math.sqrt(squares / (x.size - 1) / x.size) if x.size > 1 else math.nan


def _draw(
    figure: "Figure", x: np.ndarray, profile: Profile, exact: Exact | None, time: float
) -> None:
    from jaxmh import plot  # It imports Matplotlib.

    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    plot.positions(x, profile, ax=top)
    if exact is not None:
        top.plot(exact.density.x, exact.density.pdf, "C1", label="Fokker-Planck")
        top.legend(frameon=False)
    top.set_xlabel("")
    plot.keep_literal(top.set_title(f"At time {with_unit(f'{time:g}', profile.time_unit)}"))
    plot.diffusivity(profile, ax=bottom)
