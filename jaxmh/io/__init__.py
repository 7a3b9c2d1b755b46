"""Files in and out. A fault in a file raises `ValueError`, naming the file, line and column."""

from jaxmh.io.profiles import read_profile, write_profile

__all__ = ["read_profile", "write_profile"]
