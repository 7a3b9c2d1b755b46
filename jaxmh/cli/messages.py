"""Lines for the terminal. This module imports no JAX."""

import sys


def printable(text: str) -> str:
    """The text without control characters, and with what the terminal cannot encode escaped."""
    plain = "".join(c if c.isprintable() else " " for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return plain.encode(encoding, "backslashreplace").decode(encoding)


def say(kind: str, message: str) -> None:
    """Print an error, a warning or a note at once, as one line on standard error."""
    print(f"jaxmh: {kind}: {printable(message)}", file=sys.stderr)
