"""The labels of axes, with their units."""


def labelled(quantity: str, unit: str | None) -> str:
    """A quantity's name, followed by its unit if that is known."""
    return f"{quantity} ({unit.replace('^2/', '²/')})" if unit else quantity


def labelled_density(quantity: str, length_unit: str | None) -> str:
    """The label of a density on a line."""
    return labelled(quantity, length_unit and f"per {length_unit}")
