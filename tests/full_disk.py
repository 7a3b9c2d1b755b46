"""Writes that fail in the system itself, as they do on a full disk."""

import contextlib
from unittest import mock

import pytest


@contextlib.contextmanager
def files_limited_to(n_bytes):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, usual[1]))
    try:
        # A module that is imported meanwhile would leave its bytecode cut short.
        with mock.patch("sys.dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
