"""What a run of `jaxmh simulate` will cost, known before it starts.

The estimates come from a nominal speed and not from a clock, so that a command is not refused
because the machine happens to be busy.
"""

from jaxmh.analysis import step_choice
from jaxmh.cli.messages import say
from jaxmh.engine import backend
from jaxmh.engine.noise import MAX_PATHS, MAX_STEPS

_MINUTE, _HOUR, _DAY, _YEAR = 60, 3600, 86_400, 365 * 86_400  # In seconds.

# On a table, one core of an AMD EPYC takes 0.7e8 to 1.5e8, by the scheme and the float type.
_STEPS_PER_CORE_SECOND = 1e8
# No accelerator was measured. The guess is generous, so that no feasible run is refused on one.
_CORES_PER_ACCELERATOR = 500
_LONG = 10 * _MINUTE  # Longer work is announced, since nobody expects to wait for it.
# A run cannot be resumed, and this is still a month on cores that are three times as fast.
_LONGEST = 100 * _DAY
_BYTES_PER_PATH = 40  # With 1e8 paths, the command peaks at 30 each in float32 and 37 in float64.


def seconds_for(n_steps: float) -> float:
    """The time that so many steps, summed over many paths, take on all cores."""
    cores = backend.n_cores() if backend.platform_of() == "cpu" else _CORES_PER_ACCELERATOR
    return n_steps / (cores * _STEPS_PER_CORE_SECOND)


def in_words(seconds: float) -> str:
    """A duration to two digits, in the largest unit of which it holds two."""
    if seconds > 1e6 * _YEAR:
        return "more than a million years"
    units = {"years": _YEAR, "days": _DAY, "hours": _HOUR, "minutes": _MINUTE, "seconds": 1}
    name = next((name for name, size in units.items() if seconds >= 2 * size), "seconds")
    return f"about {float(f'{seconds / units[name]:.2g}'):,g} {name}"


def check_paths(n_paths: int) -> None:
    """Refuse more paths than the memory holds, or than one seed has random numbers for."""
    remedy = "Lower --paths: a million paths give the mean to 0.1% of the standard deviation."
    needed, memory = float(n_paths) * _BYTES_PER_PATH, backend.memory_bytes(None)
    if needed > memory:
        raise ValueError(
            f"--paths {n_paths:.3g} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{memory / 1e9:.3g} GB. {remedy}"
        )
    if n_paths > MAX_PATHS:
        raise ValueError(f"--paths {n_paths:,} is above the limit of {MAX_PATHS:,}. {remedy}")


def check_run(n_paths: int, n_steps: int, remedy: str) -> None:
    """Refuse a run that plainly cannot finish. `remedy` says how to take fewer steps."""
    if n_steps > MAX_STEPS:
        raise ValueError(
            f"{_forecast(n_paths, n_steps)}, and a path can take at most {MAX_STEPS:,} steps. "
            f"Shorten --time, or {remedy}."
        )
    if _run_seconds(n_paths, n_steps) > _LONGEST:
        raise ValueError(
            f"{_forecast(n_paths, n_steps)}, and the limit is {_LONGEST // _DAY} days. "
            f"Lower --paths, shorten --time, or {remedy}."
        )


def announce_run(n_paths: int, n_steps: int) -> None:
    """Say what a long run will cost."""
    if _run_seconds(n_paths, n_steps) > _LONG:
        say("note", f"{_forecast(n_paths, n_steps)}. Ctrl-C stops it.")


def check_tolerance(tolerance: float, spread: float = 1.0) -> None:
    """Refuse a tolerance that even a perfect step could not be shown to meet.

    `spread` is that of `Exact`. It is at least 1, which serves until the equation is solved.
    """
    finest = step_choice.finest_tolerance(spread)
    if tolerance < finest:
        raise ValueError(
            f"--tolerance {tolerance:g} cannot be met: the largest trial, of "
            f"{step_choice.MOST_PATHS:.2g} paths, shows no error below {finest:.2g}, so the search "
            f"for a step would take {in_words(seconds_for(step_choice.budget(tolerance)))} and "
            "then fail. Raise --tolerance, or give --dt."
        )


def announce_search(tolerance: float) -> None:
    """Say how long the search may take, if that is long."""
    longest = seconds_for(step_choice.budget(tolerance))
    if longest > _LONG:
        say(
            "note",
            f"The search for a step that meets --tolerance {tolerance:g} may take up to "
            f"{in_words(longest)} on this machine. Twice the tolerance takes a quarter of "
            "that, and --dt needs no search.",
        )


def _run_seconds(n_paths: int, n_steps: int) -> float:
    """The steps of a path follow one another, so more cores do not speed up a few paths."""
    one_block = backend.MIN_BLOCK / _STEPS_PER_CORE_SECOND
    return n_steps * max(seconds_for(n_paths), one_block)


def _forecast(n_paths: int, n_steps: int) -> str:
    return (
        f"A run of {n_paths:,} path{'s' * (n_paths > 1)} with {n_steps:.3g} steps takes "
        f"{in_words(_run_seconds(n_paths, n_steps))} on this machine"
    )
