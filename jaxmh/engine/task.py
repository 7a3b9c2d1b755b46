"""What the engine runs: a task on blocks of paths, and what the host knows of its size."""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmh._support.pytrees import Pytree
from jaxmh.engine import backend
from jaxmh.engine.backend import Plan
from jaxmh.engine.moments import Moments

_COPIES = 4  # Taking the moments of some numbers makes so many arrays of their size.


class Output(NamedTuple):
    """The results of some paths: for each path, or as moments. Either may be `None`."""

    per_path: Any  # A pytree of arrays, whose first axis runs over the paths.
    moments: Moments | None


class Task(Pytree):
    """Work on paths that depend on their index alone, so that any split gives the same result."""

    def bytes_per_path(self, platform: str) -> int:
        """The memory that a path needs while it takes its steps."""
        raise NotImplementedError

    def run_block(self, first: Array, plan: Plan) -> Output:
        """The output of the `plan.block_size` paths from number `first` on."""
        raise NotImplementedError


@runtime_checkable
class Resumable(Protocol):
    """A task that can stop after any step of a block and go on from there, as a walk can."""

    def block(self, first: Array, plan: Plan) -> Any: ...
    def begin(self, block: Any) -> Any: ...
    def advance(self, state: Any, block: Any, first: Any, last: Any) -> Any: ...
    def is_over(self, state: Any) -> Array: ...
    def finish(self, state: Any, block: Any) -> Output: ...


class Job(NamedTuple):
    """The sizes and settings of a run, as plain Python values that are never traced."""

    n_paths: int
    n_steps: int
    progress: bool
    mesh: Mesh | None
    path_bytes: int = 0  # The size of one path's results: 0 if only their moments are kept.
    working_bytes: int = 0  # The memory that one path needs while its block runs.
    max_block_size: float = math.inf
    block_multiple: int = 1  # The size of a block is rounded up to a multiple of this.
    reverse_width: int = 0  # In reverse mode, the numbers of one path in a step's largest array.

    @property
    def platform(self) -> str:
        return backend.platform_of(self.mesh)

    def needing(self, more_bytes: int) -> "Job":
        """The job for paths that each need so much more memory while they run."""
        return self._replace(working_bytes=self.working_bytes + more_bytes)

    def holding(self, n_numbers: int, dtype: Any) -> "Job":
        """The job for paths that each hold so many more numbers, until their moments are taken."""
        return self.needing(_COPIES * n_numbers * np.dtype(dtype).itemsize)

    def plan(self, *, threaded: bool, sweep_size: int = 0) -> Plan:
        workers = backend.n_cores() if threaded and self.platform == "cpu" else 1
        return backend.plan(
            self.platform,
            self.n_paths,
            workers=workers if self.mesh is None else self.mesh.size,
            sweep_size=sweep_size,
            path_bytes=self.path_bytes,
            working_bytes=self.working_bytes,
            max_block_size=self.max_block_size,
            block_multiple=self.block_multiple,
            reverse_width=self.reverse_width,
        )

    def check_memory(self, remedy: str) -> None:
        size, memory = self.n_paths * self.path_bytes, backend.memory_bytes(self.mesh)
        if 2 * size > memory:  # Except in threads on the CPU, joining the chunks takes a copy.
            raise ValueError(
                f"The result would take {size / 1e9:,.1f} GB, and up to twice that while it "
                f"is assembled, but there are {memory / 1e9:,.1f} GB of memory. {remedy}"
            )
