"""Where PLUMED, Colvars and GROMACS keep the names of their columns, one file for each."""

from collections.abc import Collection

from jaxmh.io.dialects import colvars, plumed, xvg
from jaxmh.io.table import Table


def tables(path: object, text: bytes, known: Collection[str]) -> list[Table]:
    """The file's table, or one for each restart or data set. `known` names mark a header."""
    for dialect in (plumed, colvars, xvg):
        if found := dialect.tables(path, text, known):
            return found
    return [Table(path, text, known)]
