"""The commands' options. This module imports no JAX, so that help comes at once."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

import jaxmh

SCHEMES = (
    *("metropolis", "adjusted_milstein", "barker", "mala", "bou_rabee"),
    *("euler_maruyama", "milstein", "labolle"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options of a command line. It exits for `--help`, `--version` or a mistake."""
    parser = _Parser(prog="jaxmh", description="Diffusion whose speed varies from place to place.")
    parser.add_argument("--version", action="version", version=f"jaxmh {jaxmh.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, about, add_options in (
        ("fit", "Fit D(x) and F(x) to trajectories or counts, in the files' own units.", _fit),
        ("map", "Map D(x, y) and F(x, y) from tracks in a plane, in the files' own units.", _map),
        ("rates", "The permeability, relaxation time and passage time of a profile.", _rates),
        ("simulate", "Simulate a profile, and compare with the Fokker-Planck equation.", _simulate),
    ):
        command = commands.add_parser(name, help=about, description=about)
        # argparse would take a value such as -1e-9 for an option.
        command._negative_number_matcher = re.compile(r"-\.?\d")
        add_options(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser.parse_args(argv)


def _fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="*", metavar="FILE", help="trajectories, or mcdiff's counts")
    add("--column", action="append", metavar="C", help="the position; repeat it for several tracks")
    add("--lag", type=int, metavar="FRAMES", help="the lag (default 1)")
    add("--period", type=float, metavar="P", help="the period of the coordinate")
    add("--symmetric", action="store_true", help="make D and F symmetric about the middle")
    add("--symmetric-about", type=float, metavar="X", help="the same, about this position")
    add("--reference", type=float, metavar="X", help="the bulk, for the permeability")
    add("--plot", metavar="PNG", help="draw D, F, D against the lag, and the displacements")
    add("--out", metavar="PROFILE", help="write the profile, for `jaxmh rates` and `simulate`")
    _tracks(command)
    # This short form of --exposure is the start of --exchange-every too.
    add("--ex", dest="exposure", type=float, help=argparse.SUPPRESS)
    add = command.add_argument_group("biased runs").add_argument
    add("--windows", metavar="METADATA", help="umbrella windows: lines of a file, a centre and k")
    add("--force-column", metavar="C", help="the applied force, in --energy-unit per length")
    add("--bias-column", action="append", metavar="C", help="the bias's energy; repeat it to add")
    add("--exchange-every", type=int, metavar="FRAMES", help="how often windows may swap")
    add("--energy-unit", metavar="UNIT", help="of k or the bias: kJ/mol, kcal/mol, kT, ...")
    add("--temperature", type=float, metavar="K", help="in kelvin, for a unit other than kT")
    add("--spring-form", choices=("half", "amber"), help="k d^2 / 2 (the default), or k d^2")
    add("--spring-per", metavar="UNIT", help="k is per square radian, nm or the like; x is not")
    add("--spring-width", type=float, metavar="W", help="k is per square width, as in Colvars")


def _map(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="tables of tracks")
    add("--x", metavar="C", help="the first coordinate, if its name is not plain")
    add("--y", metavar="C", help="the second")
    add("--states", type=int, choices=(1, 2), default=1, help="2: tracks are slow or mobile")
    add("--plot", metavar="PNG", help="draw D, F, their errors, the data's density and a check")
    add("--out", metavar="MAP", help="write the map, for jaxmh.io.read_map")
    _tracks(command)


def _tracks(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--track-column", metavar="C", help="the number of the track, or none")
    add("--time-column", metavar="C", help="the time or the frame, or none")
    add("--dt", type=float, help="the time between saved frames, if the files do not fix it")
    add("--no-screen", action="store_true", default=None, help="keep even the longest steps")
    add = command.add_argument_group("tracks from a microscope").add_argument
    add(
        "--noise", type=_noise, metavar="S|fit", help="the standard deviation of a position's error"
    )
    add("--noise-column", metavar="C", help="the same for each spot")
    add("--exposure", type=float, metavar="E", help="the share of a frame with the shutter open")
    add("--drift", choices=("fit",), help="take out the motion that all tracks share")
    add("--d", dest="dt", type=float, help=argparse.SUPPRESS)  # --drift starts as --dt does.
    add("--equilibrium", action="store_true", help="tracks start as draws from rho")
    command.epilog = "A column C is given by its name, or by its number from 1."


def _noise(text: str) -> float | str:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or fit, not {text!r}") from None


def _rates(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--reference", type=float, metavar="X", help="the bulk (default: the lower end)")
    add("--passage", type=float, nargs=2, metavar=("FROM", "TO"), help="a mean first passage time")
    _profile(command)


def _simulate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--x0", type=float, required=True, metavar="X", help="where the paths start")
    add("--time", type=float, required=True, metavar="T", help="how long the paths run")
    add("--paths", type=float, default=1e5, metavar="N", help="how many paths (default 100,000)")
    add("--tolerance", type=float, metavar="REL", help="the step's relative error (default 0.01)")
    add("--dt", type=float, help="a time step of your own; shortened to divide T")
    add("--scheme", choices=SCHEMES, metavar="NAME", help=f"one of {', '.join(SCHEMES)}")
    add("--seed", type=int, default=0, metavar="S", help="the random seed (default 0)")
    add("--plot", metavar="PNG", help="draw the final density, sampled and exact, and D")
    add("--out", metavar="FILE", help="write the final positions, as text or .npy")
    # These two short forms of --dt and --seed are the start of other options too.
    add("--d", dest="dt", type=float, help=argparse.SUPPRESS)
    add("--s", dest="seed", type=int, default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    _profile(command)


def _profile(command: argparse.ArgumentParser) -> None:
    command.add_argument("profile", metavar="PROFILE", help="a table of position, D, and F or rho")
    about = "A column C is given by its name, or by its number from 1."
    add = command.add_argument_group("how to read the profile", about).add_argument
    add("--free-energy", metavar="FILE", help="take F from this file, which has its own grid")
    add("--periodic", action="store_true", help="the period is the span plus one spacing")
    add("--period", type=float, metavar="P", help="the period; without either, the ends reflect")
    add("--energy-unit", metavar="UNIT", help="of F: kT (the default), kJ/mol, kcal/mol, eV, ...")
    add("--temperature", type=float, metavar="K", help="in kelvin, for a unit other than kT")
    add("--position-unit", metavar="UNIT", help="such as nm, if the header does not say")
    add("--diffusivity-unit", metavar="UNIT", help="such as cm^2/s, if the header does not say")
    add("--free-energy-position-unit", metavar="UNIT", help="of the positions in F's own file")
    add("--position-column", metavar="C", help="the position")
    add("--diffusivity-column", metavar="C", help="D")
    add("--free-energy-column", metavar="C", help="F, in its own file if it has one; or none")
    add("--density-column", metavar="C", help="rho, or none")
