"""The columns by which PLUMED and Colvars report a bias. None of them is a position or a clock.

The names are those of the components that PLUMED 2.10 registers for its biases, and of the labels
that Colvars writes at the head of a trajectory.
"""

import re
from collections.abc import Collection

from jaxmh.calibrate import Doubt
from jaxmh.io.table import Table

ENERGY, FORCE, CENTRE = "the energy of a bias", "the force of a bias", "the centre of a spring"
_WORK, _OTHER = "the work done by a bias", "a report of a bias"

# PLUMED writes `label.component`, where a component may begin with the name of a variable.
_PLUMED = {
    ENERGY: r"(.*[._])?r?bias",
    CENTRE: r".+\..+_cntr",
    _WORK: r".+\.(.+_)?work",
    "the square of a bias's force": r".+\.force2",
    FORCE: r".+\..+_springforce",
    _OTHER: r".+\.(rct|acc|maxbias|transbias|pace|nlker|nlsteps|zed|neff|nker|.+_(kappa|coupling))",
}
# Colvars writes a prefix, and then the name of a variable or of a bias.
_COLVARS = {
    **{"E": ENERGY, "fa": FORCE, "x0": CENTRE, "ref": CENTRE, "W": _WORK},
    **dict.fromkeys(["Ep", "Ek", "ForceConst", "Grad"], _OTHER),
}


def meaning(table: Table, column: int) -> str | None:
    """What the column reports, as a phrase for a message, or `None` if it reports no bias.

    A table that was saved again has lost its program's marks. Its names still count if they can
    hardly be anything else.
    """
    names = [table.name(i).strip() for i in range(table.width)]
    prefix, _, rest = names[column].partition("_")
    if rest and prefix in _COLVARS and (table.program == "Colvars" or rest in names):
        return _COLVARS[prefix]
    if table.program == "PLUMED" or "." in names[column]:
        found = (said for said, form in _PLUMED.items() if re.fullmatch(form, names[column], re.I))
        return next(found, None)
    return None


def check_role(table: Table, column: int, role: str) -> None:
    """Refuse a column whose name says that it cannot be the `"force"` or the `"bias"`."""
    said, name = meaning(table, column), table.name(column)
    if table.program == "Colvars" and name.startswith("ft_"):
        said = "the total force on a variable"
    if said is not None and said != {"force": FORCE, "bias": ENERGY}.get(role):
        option = {ENERGY: " Give it as --bias-column.", FORCE: " Give it as --force-column."}
        wanted = {"force": "the applied force", "bias": ENERGY}.get(role, f"the {role}")
        raise table.question(
            f"{table.label(column)} is {said}, and not {wanted}.{option.get(said, '')}"
        )


def check_position(table: Table, column: int, wanted: object) -> None:
    """Refuse a report of a bias as the position, unless the user has given its number."""
    if (said := meaning(table, column)) and not str(wanted).strip().isdigit():
        raise table.question(
            f"{table.label(column)} is {said}, by its name, and not a position. If it is a "
            "variable of your own, give its number."
        )


def check_distinct(table: Table, columns: Collection[int]) -> None:
    """Refuse to add up two forms of one bias, such as `metad.bias` and `metad.rbias`."""
    if len({_owner(table, column) for column in columns}) < len(columns):
        raise ValueError(f"{table.path}: two of the columns give the same bias. Keep one.")


def _owner(table: Table, column: int) -> str:
    """PLUMED's label of the bias that a column reports, or else the column itself."""
    name = table.name(column)
    is_whole_bias = re.fullmatch(r".+\.r?bias", name)
    return name.rpartition(".")[0] if is_whole_bias else str(column)


def undeclared(table: Table, declared: Collection[int]) -> list[Doubt]:
    """A doubt if the table shows a bias, other than those whose energies are declared."""
    owners = {_owner(table, column).partition(".")[0] for column in declared}
    for column in range(table.width):
        said, name = meaning(table, column), table.name(column)
        is_known = column in declared or name.rpartition(".")[0] in owners
        if said is None or is_known or (declared and said != ENERGY):
            continue
        if said == CENTRE or table.column(column).to_numpy().any():
            option = {ENERGY: "--bias-column", FORCE: "--force-column"}.get(said)
            remedy = f"Give it with {option}" if option else "Give its energy or its force"
            message = (
                f"{table.label(column)} of {table.path} shows that the run was biased. A fitted F "
                f"includes the bias, so rates that follow from it are not the system's own. "
                f"{remedy}, or the springs with --windows."
            )
            return [Doubt("undeclared_bias", message)]
    return []
