"""One file for each scheme, with its equations: how it proposes a move, and how to invert that."""
