"""Where PLUMED, Colvars, GROMACS and TrackMate keep the names of their columns: a file each."""

from collections.abc import Collection

from jaxmh.io.dialects import colvars, plumed, trackmate, xvg
from jaxmh.io.table import Table


def tables(path: object, text: bytes, known: Collection[str]) -> list[Table]:
    """The file's table, or one for each restart or data set. `known` names mark a header."""
    for dialect in (trackmate, plumed, colvars, xvg):
        if found := dialect.tables(path, text, known):
            return found
    return [Table(path, text, known)]
