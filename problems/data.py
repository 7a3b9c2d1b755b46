"""Where the public data sets are. `docs/data.md` says how to get them."""

import os
from pathlib import Path


def data_file(name: str) -> Path | None:
    """A file of the public data sets in `JAXMH_DATA`, or `None` if it is not there."""
    folder = os.environ.get("JAXMH_DATA")
    return path if folder and (path := Path(folder, name)).exists() else None
