"""Files in and out. A fault in a file raises `ValueError`, naming the file, line and column."""

from jaxmh.io.counts import read_counts
from jaxmh.io.maps import read_map, write_map
from jaxmh.io.profiles import read_profile, write_profile
from jaxmh.io.tracks import Tracks, read_tracks
from jaxmh.io.umbrellas import read_windows

__all__ = [
    "Tracks",
    "read_counts",
    "read_map",
    "read_profile",
    "read_tracks",
    "read_windows",
    "write_map",
    "write_profile",
]
