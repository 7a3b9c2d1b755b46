"""Every choice that depends on the hardware."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_inside_trace
from jaxmh.engine.cpu import rewriting

_CPU_BLOCK = 2048  # Paths whose state and noise stay in a core's cache.
# Path-steps of noise that are drawn ahead. XLA would split a larger draw over cores that are
# already busy.
_CPU_NOISE = 8192
_CPU_SHARED = 2**16  # From so many paths on, it pays to let XLA split a kernel over the cores.
_WIDE = 16  # With so many numbers for each path, a few thousand paths are worth splitting.
_ACCELERATOR_BLOCK = 2**20  # Paths enough to fill a device.
_CPU_BLOCK_BYTES = 2**28  # Each core runs a block of its own.
_ACCELERATOR_BLOCK_BYTES = 2**31
_RESULT_BYTES = 2**25  # Bytes of results that one call hands back.
MIN_BLOCK = 16  # A 512-bit vector holds so many float32 numbers, so fewer paths are no faster.


class Plan(NamedTuple):
    """How the paths are divided over the hardware. No path depends on it."""

    block_size: int  # Paths that move in step, as one vector.
    window: int  # Steps of noise drawn at a time.
    capacity: int  # The most blocks in one call.
    threads: int
    platform: str


def platform_of(mesh: Any = None) -> str:
    if mesh is not None:
        return mesh.devices.flat[0].platform
    device = jax.config.jax_default_device  # pyright: ignore
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(
    platform: str,
    n_paths: int,
    *,
    workers: int = 1,
    sweep_size: int = 0,
    path_bytes: int = 0,
    working_bytes: int = 0,
    max_block_size: float = math.inf,
    block_multiple: int = 1,
    reverse_width: int = 0,
) -> Plan:
    """Choose the block size and the other sizes for `n_paths` that `workers` share.

    Args:
        platform: JAX's name for the kind of device.
        n_paths: The number of paths.
        workers: The number of threads or devices.
        sweep_size: Inside a trace, how many runs `vmap` advances together. Otherwise 0.
        path_bytes: The size of one path's results.
        working_bytes: The memory that one path needs while its block runs.
        max_block_size: A further limit on the block size.
        block_multiple: The block size is rounded up to a multiple of this.
        reverse_width: In reverse mode, the numbers of one path in a step's largest array.
    """
    cpu = platform == "cpu"
    fitting = _block_bytes(platform) // max(1, working_bytes * max(1, sweep_size))
    max_block_size = min(max_block_size, max(MIN_BLOCK, fitting))
    reverse_block = _reverse_block(reverse_width, sweep_size > 0) if cpu and reverse_width else 0
    max_block_size = min(max_block_size, reverse_block or math.inf)
    shared = cpu and n_cores() > 1 and sweep_size * min(n_paths, max_block_size) >= _CPU_SHARED
    lanes = _CPU_SHARED if shared else max(_CPU_BLOCK, reverse_block) if cpu else _ACCELERATOR_BLOCK
    largest = int(min(max(MIN_BLOCK, lanes // max(1, sweep_size)), max_block_size))
    n_blocks = -(-n_paths // largest)
    if n_blocks >= 8 * workers:  # One block size for all large runs, so that they share code.
        block, most_blocks = largest, 64
    else:
        # A call zeroes its whole result buffer, even the blocks it does not use.
        most_blocks = 8 if path_bytes else 64
        if n_paths >= MIN_BLOCK * workers:
            n_blocks = -(-n_blocks // workers) * workers
        block = -(-n_paths // n_blocks)
        if block > MIN_BLOCK:
            block = min(largest, -(-block // MIN_BLOCK) * MIN_BLOCK)
    block = -(-block // block_multiple) * block_multiple
    width = block * max(1, sweep_size)
    window = int(np.clip(_CPU_NOISE // width, 4, 4096) if cpu else np.clip(lanes // width, 1, 256))
    window = 8 if shared else window
    capacity = int(np.clip(_RESULT_BYTES // max(1, block * path_bytes), 1, most_blocks))
    return Plan(block, window, capacity, workers if cpu else 1, platform)


def _block_bytes(platform: str) -> float:
    """The memory that one block may work in. On an accelerator most is left to the user."""
    if platform == "cpu":
        return _CPU_BLOCK_BYTES
    return min(_ACCELERATOR_BLOCK_BYTES, _device_bytes() / 4)


def _reverse_block(width: int, in_trace: bool) -> int:
    """On the CPU, reverse mode is fastest if the arrays of a step stay in a core's cache.

    Inside a trace no thread takes a second block, so a wide model gets arrays that XLA will split.
    """
    is_split = in_trace and n_cores() > 1 and width >= _WIDE
    return max(_CPU_BLOCK // 2, 2 * _CPU_SHARED // width if is_split else 0)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Compute in float64: on the default device, or on the CPU if that device lacks the type."""
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        if not has_float64(platform_of()):
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def has_float64(platform: str) -> bool:
    return platform != "tpu"


def compiler_options(platform: str) -> dict[str, Any] | None:
    """Options for the outermost `jit`.

    XLA's default leaves half of an AVX-512 unit idle, and drops the barriers of `kernels`.
    """
    if platform != "cpu":
        return None
    barriers = {"xla_disable_hlo_passes": "cse_barrier_expander"} if rewriting.is_on() else {}
    return {"xla_cpu_prefer_vector_width": 512} | barriers


def outermost_jit(
    function: Callable[..., Any], platform: str | None, static: tuple[int, ...]
) -> Any:
    """`function`, jitted with the platform's options. Inside another `jit`, pass no platform."""
    return compiled(function, static, compiler_options(platform) if platform else None)


def compiled_quickly(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Any:
    """`compiled`, for a solver of many small kernels, which compiles for longer than it runs.

    On the CPU, XLA's older emitters take half the time for such a program, and it runs no slower.
    JAX takes that option only where nothing is traced.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_outermost = platform_of() == "cpu" and not is_inside_trace(arguments)
        return compiled(function, static, _older_emitters() if is_outermost else None)(*arguments)

    return call


@functools.cache
def _older_emitters() -> dict[str, Any]:
    """The option that selects them, or none if this version of XLA does not know it."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _device_bytes() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def memory_bytes(mesh: Any) -> float:
    """The memory that results live in, or infinity if the system does not say."""
    if platform_of(mesh) != "cpu":
        return _device_bytes() * (1 if mesh is None else mesh.size)
    try:
        each = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return each * (1 if mesh is None else jax.process_count())
