"""The problems that the benchmark times, each written for jaxmh and for its peers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmh import Box, Model, io
from jaxmh.fields import interpolate, layers
from problems.data import data_file
from problems.models import EXAMPLES


@dataclasses.dataclass(frozen=True)
class Workload:
    """`local(xp, x)` gives D and ln rho (or None) for an array module; axes come first in x.

    For a full tensor, D is the entries xx, xy and yy.
    """

    model: Model
    local: Callable[[Any, Any], tuple[Any, Any]]
    x0: Any = 0.0
    dt: float = 1 / 128
    n_steps: int = 128
    n_paths: int = 2**20
    params: Any = None
    dtype: Any = np.float32
    fold: Callable[[Any, Any], Any] = lambda xp, y: y
    peers: tuple[str, ...] = ("NumPy",)


def rational(square: Any) -> Any:
    return 1 + square / (1 + square)


def _hexadecane() -> dict[str, Workload]:
    path = data_file("hexadecane_water/profile.csv")
    if path is None:
        print("Skipping the table: JAXMH_DATA does not hold hexadecane_water/profile.csv.")
        return {}
    profile = io.read_profile(path, periodic=True)
    period, spacing = float(profile.period), float(profile.period) / len(profile.x)
    origin = float(profile.x[0]) - spacing
    padded = np.pad([profile.diffusivity, -profile.free_energy], ((0, 0), (1, 2)), "wrap")
    values, slopes = padded.astype(np.float32), np.diff(padded).astype(np.float32)

    def local(xp: Any, x: Any) -> Any:  # An O(1) look-up, several times faster than np.interp.
        scaled = (x - origin) * (1 / spacing)
        whole = xp.floor(scaled)
        i, t = whole.astype(int), scaled - whole
        return [xp.take(values[k], i) + t * xp.take(slopes[k], i) for k in (0, 1)]

    def fold(xp: Any, y: Any) -> Any:
        return y - period * xp.rint(y * (1 / period))

    return {"table": Workload(profile.model, local, dt=0.1, params=profile.params, fold=fold)}


def _grid() -> Workload:
    axis = np.linspace(-4, 4, 65)
    table = rational(axis[:, None] ** 2 + 0.5 * axis**2).astype(np.float32)
    padded = np.pad(table, (0, 1), "edge").ravel()

    def local(xp: Any, x: Any) -> Any:
        scaled = (x + 4) * 8
        whole = xp.floor(scaled)
        (s, t), i = scaled - whole, (whole[0] * 66 + whole[1]).astype(int)
        a, b, c, d = (xp.take(padded[shift:], i) for shift in (0, 1, 66, 67))
        low = a + t * (b - a)
        return low + s * (c + t * (d - c) - low), None

    def fold(xp: Any, y: Any) -> Any:  # One reflection is enough at this step.
        return 2 * xp.clip(y, -4, 4) - y

    model = Model(lambda x, p: interpolate(x, (axis, axis), p), domain=Box([-4, -4], 4))
    return Workload(model, local, x0=[0.0] * 2, n_paths=2**18, params=table, fold=fold)


def _tensor() -> Workload:
    def entries(x: Any) -> Any:
        return rational(x[0] * x[0]), x[1] / (2 + x[1] * x[1]), rational(x[1] * x[1])

    def tensor(x: Any, params: Any) -> Any:
        xx, xy, yy = entries(x)
        return jnp.array([[xx, xy], [xy, yy]])

    return Workload(
        Model(tensor, dim=2, anisotropy="full"),
        lambda xp, x: (xp.stack(entries(x)), None),
        x0=[0.0] * 2,
        n_paths=2**18,
    )


def workloads() -> dict[str, Workload]:
    everyone = ("NumPy", "numba", "vmap(scan)", "blackjax", "diffrax", "C")
    base = Workload(Model(lambda x, p: rational(x * x)), lambda xp, x: (rational(x * x), None))
    masked = Model(lambda x, p: layers(x, [0.0], [1.0, 2.0]), EXAMPLES[4].model.log_density)
    return {
        "rational": dataclasses.replace(base, peers=everyone),
        "example 2": Workload(
            EXAMPLES[2].model, lambda xp, x: (2 + xp.sin(x), None), peers=everyone
        ),
        # The peers' mask is D = 0, which costs them less than a log-density.
        "example 4 (layers)": Workload(
            masked,
            lambda xp, x: ((np.float32(1) + (x >= 0)) * (xp.abs(x) < 1), None),
            dt=0.1 / 128,
            peers=("NumPy", "numba", "vmap(scan)"),
        ),
        **_hexadecane(),
        "3-D": Workload(
            Model(lambda x, p: rational(x @ x), lambda x, p: -jnp.sum(x * x) / 2, dim=3),
            lambda xp, x: (rational(square := (x * x).sum(0)), -0.5 * square),
            x0=[0.0] * 3,
            n_paths=2**18,
            peers=("NumPy", "vmap(scan)", "diffrax"),
        ),
        "2-D tensor": _tensor(),
        "2-D grid": _grid(),
        "float64": dataclasses.replace(
            base, dtype=np.float64, n_paths=2**19, peers=("NumPy", "numba", "vmap(scan)")
        ),
    }
