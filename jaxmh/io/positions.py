"""The final positions of a simulation, as a column of text or as NumPy's `.npy`."""

import importlib
from typing import IO

import numpy as np

from jaxmh.io import files, writing

# What `numpy.loadtxt` unpacks besides gzip, and the module for each. Some Pythons lack these.
_PACKERS = {".bz2": "bz2", ".xz": "lzma", ".lzma": "lzma"}


def positions_writer(path: files.PathLike, x: np.ndarray) -> writing.Writer:
    """What writes the positions into an open file, in the format that `path` asks for."""
    suffix = writing.suffix_of(path)

    def write(file: IO[bytes]) -> None:
        if suffix == ".npy":
            _write_npy(file, x.astype(float))
        elif suffix in _PACKERS:
            with importlib.import_module(_PACKERS[suffix]).open(file, "wb") as packed:
                _write_text(packed, x)
        else:
            _write_text(file, x)

    return write


def _write_npy(file: IO[bytes], x: np.ndarray) -> None:
    """`numpy.save` goes round Python's file, and then cannot say why a write failed."""
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(x))
    file.write(x.data)


def _write_text(file: IO[bytes], x: np.ndarray) -> None:
    exact = "%.9g" if x.dtype == np.float32 else "%.17g"  # The digits that read back exactly.
    np.savetxt(file, x, exact, header="x", comments="")
