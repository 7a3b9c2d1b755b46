"""The command line and the output folder that all experiments share."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Keep to two columns: a page shrinks a wider picture until its text is too small to read."""
    figure = Figure(figsize=(1 + 3.6 * columns, 0.4 + 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def legend_below(ax: Any, n_columns: int = 1) -> None:
    """Put the legend under the axes, where it can cover no curve."""
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=n_columns)


def save(figure: Figure, out: Path, name: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=100)
    print(f"Saved {out / name}.png")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print(flush=True)


def with_errors(values: Any, errors: Any, digits: int = 4) -> str:
    pairs = zip(np.ravel(values), np.ravel(errors), strict=True)
    return ", ".join(f"{value:.{digits}f} ± {error:.{digits}f}" for value, error in pairs)


def main(run: Callable[[Path, bool], Any]) -> None:
    parser = argparse.ArgumentParser(description=run.__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for pictures")
    parser.add_argument("--quick", action="store_true", help="small samples, as in the tests")
    arguments = parser.parse_args()
    run(arguments.out, arguments.quick)
