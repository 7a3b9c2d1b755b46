"""The results of each path, joined from the chunks in which they were computed."""

import math
import threading
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

_ALIGNMENT = 64  # In bytes. JAX takes over an array that is so aligned without copying it.


class Collector(Protocol):
    """It takes chunks from any thread, and gives all paths' results in their order at the end."""

    def add(self, first: int, chunk: Any, n_rows: int) -> None:
        """Keep the results of `n_rows` paths from number `first` on. The chunk may have more."""

    def result(self) -> Any: ...


def collector_for(platform: str, n_paths: int) -> Collector:
    return _OnHost(n_paths) if platform == "cpu" else _OnDevice()


class _OnDevice:
    """The chunks stay on the device, and are joined there."""

    def __init__(self) -> None:
        self._chunks = dict[int, Any]()

    def add(self, first: int, chunk: Any, n_rows: int) -> None:
        self._chunks[first] = jax.tree.map(lambda a: a[:n_rows], chunk)

    def result(self) -> Any:
        in_order = [self._chunks.pop(first) for first in sorted(self._chunks)]
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *in_order)


class _OnHost:
    """On the CPU each chunk is written straight into the result, with nothing to compile."""

    def __init__(self, n_paths: int) -> None:
        self.n_paths, self._whole, self._lock = n_paths, None, threading.Lock()

    def add(self, first: int, chunk: Any, n_rows: int) -> None:
        with self._lock:
            if self._whole is None:
                self._whole = jax.tree.map(self._room_for, chunk)
        for whole, part in zip(*map(jax.tree.leaves, (self._whole, chunk)), strict=True):
            whole[first : first + n_rows] = np.asarray(part)[:n_rows]

    def result(self) -> Any:
        return jax.device_put(self._whole, may_alias=True)

    def _room_for(self, part: Any) -> np.ndarray:
        shape = (self.n_paths, *part.shape[1:])
        size = math.prod(shape) * part.dtype.itemsize
        room = np.empty(size + _ALIGNMENT, np.uint8)
        start = -room.ctypes.data % _ALIGNMENT
        return room[start : start + size].view(part.dtype).reshape(shape)
