"""The `jaxmh` command: it parses, calls and prints."""

import argparse
import contextlib
import json
import math
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmh
from jaxmh import _checks, analysis, calibrate, io, plot
from jaxmh.io import counts, files

Report = tuple[dict[str, Any], list[str]]  # For `--json`, and for people.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmh", description="Diffusion whose speed varies from place to place.")
    parser.add_argument("--version", action="version", version=f"jaxmh {jaxmh.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    about = "Simulate a profile with the Metropolized integrator, in the table's own units."
    simulate = commands.add_parser("simulate", help=about, description=about)
    simulate.set_defaults(command=_simulate)
    add = simulate.add_argument
    add("profile", metavar="PROFILE", help="a table of position, D, and optionally F or rho")
    add("--x0", type=float, required=True, metavar="X", help="where the paths start")
    add("--dt", type=float, required=True, help="the time step; shortened to divide T")
    add("--time", type=float, required=True, metavar="T", help="how long the paths run")
    add("--paths", type=float, required=True, metavar="N", help="how many paths")
    add("--periodic", action="store_true", help="the period is the span plus one spacing")
    add("--period", type=float, metavar="P", help="the period; without either, the ends reflect")
    add("--energy-unit", metavar="UNIT", help="of F: kT (the default), kJ/mol or kcal/mol")
    add("--temperature", type=float, metavar="K", help="in kelvin, for a unit other than kT")
    add("--seed", type=int, default=0, metavar="S", help="the random seed (default 0)")
    add("--plot", metavar="PNG", help="draw the final density, the equilibrium and D")
    add("--out", metavar="FILE", help="write the final positions, as text or .npy")
    add("--json", action="store_true", help="print one JSON object")

    about = "Fit D(x) and F(x) to trajectories or transition counts, in the files' own units."
    fit = commands.add_parser("fit", help=about, description=about)
    fit.set_defaults(command=_fit)
    add = fit.add_argument
    add("files", nargs="+", metavar="FILE", help="trajectories, or mcdiff's counts")
    add("--column", metavar="NAME", help="the position's name, or its number from 1")
    add("--lag", type=int, metavar="FRAMES", help="the lag (default 1)")
    add("--dt", type=float, help="the time between saved frames, if the files hold no times")
    add("--period", type=float, metavar="P", help="the period of the coordinate")
    add("--reference", type=float, metavar="X", help="the bulk, for the permeability")
    add("--plot", metavar="PNG", help="draw D, F, D against the lag, and the displacements")
    add("--out", metavar="PROFILE", help="write the profile, which `jaxmh simulate` reads")
    add("--json", action="store_true", help="print one JSON object")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        # argparse takes a value such as -1e-9 for an option.
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    arguments = _parser().parse_args(words)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are both kinds.
            summary, lines = arguments.command(arguments)
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return 1
    except (ValueError, TypeError, MemoryError) as error:
        _say("error", str(error) or repr(error))
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted.")
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    print(json.dumps(_plain(summary)) if arguments.json else "\n".join(lines))
    return 0


def _say(kind: str, message: str) -> None:
    printable = "".join(c if c.isprintable() else " " for c in message)
    print(f"jaxmh: {kind}: {printable}", file=sys.stderr)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _check_outputs(arguments: argparse.Namespace, inputs: list[str]) -> None:
    files.check_outputs([path for path in (arguments.out, arguments.plot) if path], inputs)
    if arguments.plot and Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {arguments.plot}: the name must end in .png, .pdf or .svg.")


def _write(
    arguments: argparse.Namespace, out: Callable[[Path], Any], draw: Callable[[Figure], Any]
) -> None:
    """Both outputs, or neither."""
    with contextlib.ExitStack() as stack:
        if arguments.out:
            out(stack.enter_context(files.atomic_write(arguments.out)))
        if arguments.plot:
            figure = Figure(layout="constrained")
            draw(figure)
            figure.savefig(stack.enter_context(files.atomic_write(arguments.plot)), dpi=130)


def _simulate(arguments: argparse.Namespace) -> Report:
    dt, time = _checks.positive("--dt", arguments.dt), _checks.positive("--time", arguments.time)
    n_paths = _checks.count("--paths", arguments.paths, least=1)
    seed = _checks.count("--seed", arguments.seed, 0, 2**32 - 1)
    n_steps = math.ceil(min(time / dt, 1e18) * (1 - 1e-9))
    dt = time / n_steps
    _check_outputs(arguments, [arguments.profile])
    profile = io.read_profile(
        arguments.profile,
        periodic=arguments.periodic,
        period=arguments.period,
        energy_unit=arguments.energy_unit,
        temperature=arguments.temperature,
    )
    # float32 is faster, where it holds the numbers and resolves a step.
    typical, reach = float(np.median(profile.diffusivity)), np.abs(profile.x).max()
    in_range = all(1e-30 < value < 1e30 for value in (typical, dt, typical * dt))
    with jax.enable_x64(not (in_range and math.sqrt(typical * dt) > 1e-4 * reach)):
        paths = jaxmh.simulate(
            jaxmh.metropolis(profile.model, dt),
            jax.random.key(seed),
            arguments.x0,
            profile.params,
            n_steps=n_steps,
            n_paths=n_paths,
            progress=sys.stderr.isatty(),
        )
    x = np.asarray(paths.x, float)
    summary: dict[str, Any] = {}
    for name, values in (("mean", x), ("second_moment", x * x)):
        summary[name] = float(values.mean())
        summary[f"{name}_stderr"] = (
            math.sqrt(values.var(ddof=1) / x.size) if x.size > 1 else math.nan
        )
    summary["acceptance"] = float(np.mean(np.asarray(paths.acceptance, float)))
    summary |= {"period": profile.period, "dt": dt, "n_steps": n_steps, "n_paths": n_paths}

    def out(path: Path) -> None:
        if path.suffix == ".npy":
            np.save(path, x)
        else:
            digits = "%.9g" if paths.x.dtype == np.float32 else "%.17g"
            np.savetxt(path, x, digits, header="x", comments="")

    def draw(figure: Figure) -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        plot.positions(x, profile, ax=top).set(xlabel="", title=f"At time {time:g}")
        plot.diffusivity(profile, ax=bottom)

    _write(arguments, out, draw)
    return summary, [
        _domain(profile),
        f"paths          {n_paths:,} from x = {arguments.x0:g}",
        f"time           {time:g}, in {n_steps:,} steps of {dt:g}",
        f"mean           {summary['mean']:.6g} +- {summary['mean_stderr']:.2g}",
        f"second moment  {summary['second_moment']:.6g} +- {summary['second_moment_stderr']:.2g}",
        f"acceptance     {summary['acceptance']:.2%}",
    ]


def _transitions(arguments: argparse.Namespace) -> tuple[calibrate.Transitions, str]:
    """The data, and what their error bars rest on."""
    if len({Path(name).resolve() for name in arguments.files}) < len(arguments.files):
        raise ValueError("A file is named twice, which would make the errors too small.")
    if not counts.is_counts(arguments.files[0]):
        lag = _checks.count("--lag", 1 if arguments.lag is None else arguments.lag, least=1)
        tracks = io.read_tracks(*arguments.files, column=arguments.column, dt=arguments.dt)
        period = tracks.period if arguments.period is None else arguments.period
        data = calibrate.transitions(tracks.positions, dt=tracks.dt, lag=lag, period=period)
        return data, "from the scatter between blocks of the data"
    data = io.read_counts(*arguments.files)
    own = {"column": None, "lag": data.lag, "dt": data.lag_time / data.lag, "period": data.period}
    for name, value in own.items():
        if (given := getattr(arguments, name)) is not None and not (
            value and math.isclose(given, value, rel_tol=1e-4)
        ):
            raise ValueError(f"--{name} does not apply: counts bring their own bins and lag.")
    if len(arguments.files) > 1:
        return data, f"from only {len(arguments.files)} replicas, so themselves uncertain"
    return data, "leave out memory and the scatter between replicas, which counts do not show"


def _fit(arguments: argparse.Namespace) -> Report:
    _check_outputs(arguments, arguments.files)
    data, errors = _transitions(arguments)
    profile = calibrate.fit_profile(data)
    names = ("x", "diffusivity", "diffusivity_stderr", "free_energy", "free_energy_stderr")
    summary = {name: getattr(profile, name) for name in (*names, "diffusivity_bound", "period")}
    summary |= {"lag_time": data.lag_time, "errors": errors}
    summary |= dict.fromkeys(
        ["relaxation_time", "permeability", "reference", "lag_times", "lag_factor"]
    )
    lines = [_domain(profile), f"lag            {data.lag_time:.6g}", f"errors         {errors}"]
    check = None
    if profile.diffusivity_bound is None:
        check = calibrate.check_fit(profile, data)
        summary |= {"lag_times": check.lag_times, "lag_factor": check.factor}
        ratios = [f"{f:.2f} at {t:.3g}" for t, f in zip(*check[:2], strict=True) if f > 0]
        lines.append(
            f"D against lag  {', '.join(ratios) or 'unknown'} (1 throughout for a diffusion)"
        )
    else:
        lines.append(f"D              unknown: at least {profile.diffusivity_bound:.2g}")
    if np.isfinite(summary["diffusivity_stderr"]).all():
        found, said = _kinetics(profile, arguments.reference)
        summary, lines = summary | found, lines + said
    lines += ["", "".join(f"{name:>12}" for name in ("x", "D", "+-", "F (kT)", "+-"))]
    for i in np.linspace(0, len(profile.x) - 1, 11).astype(int):
        x, d, d_error, f, f_error = (summary[name][i] for name in names)
        cells = (
            f"{v:12.4g}{e:12.2g}" if e < np.inf else f"{'unknown':>12}{'':12}"
            for v, e in ((d, d_error), (f, f_error))
        )
        lines.append(f"{x:12.5g}{''.join(cells)}".rstrip())

    def draw(figure: Figure) -> None:
        figure.set_size_inches(9, 6.5 if check else 3.5)
        axes = figure.subplots(2 if check else 1, 2).ravel()
        plot.diffusivity(profile, ax=axes[0])
        plot.free_energy(profile, ax=axes[1])
        if check:
            plot.lags(check, ax=axes[2])
            plot.displacements(check, ax=axes[3])

    _write(arguments, lambda path: io.write_profile(path, profile), draw)
    return summary, lines


def _kinetics(profile: calibrate.Profile, reference: float | None) -> Report:
    bulk = float(profile.domain.lower if reference is None else reference)
    with jax.enable_x64(True):
        time = 1 / float(analysis.spectral_gap(profile.model, profile.params, n_cells=1024))
        speed = float(analysis.permeability(profile.model, profile.params, reference=bulk))
    said = f"{speed:.4g}, from x = {bulk:.6g}"
    # Where the data end up a wall of F, the sample's size sets the integral.
    energy, edge = profile.free_energy, len(profile.x) // 10
    if (
        profile.period is None
        and reference is None
        and (energy[[0, -1]] - energy[[edge, -edge]]).max() > 1
    ):
        speed, said = math.nan, "undefined: F rises at an end, so it is no bulk (see --reference)"
    summary = {"relaxation_time": time, "permeability": speed, "reference": bulk}
    return summary, [f"relaxation     {time:.4g}", f"permeability   {said}"]


def _domain(profile: calibrate.Profile) -> str:
    box, period = profile.domain, profile.period
    ends = "reflecting walls" if period is None else f"periodic, period {period:.6g}"
    return f"domain         {box.lower:.6g} to {box.upper:.6g}, {ends}"
