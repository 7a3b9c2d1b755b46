"""PLUMED's `COLVAR` and `fes.dat`: `#! FIELDS` names the columns, and `#! SET` gives ranges."""

import ast
import math
import operator
import re
from collections.abc import Collection
from typing import Any

from jaxmh.io.dialects.sections import named, sections, words
from jaxmh.io.table import Table

_FIELDS = re.compile(rb"#![ \t,;|\"]*(?i:fields)[ \t,;|\"]([^\n]*)")
_SETTING = re.compile(
    r"#!\W*set[\s,;|\"]+(min|max|periodic)_([^\s,;|\"]+)[ \t,;|\"]+([^\s;|\"]+)", re.I
)
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
_CONSTANTS = {"pi": math.pi, "e": math.e, "sqrt2": math.sqrt(2)}


def tables(path: object, text: bytes, known: Collection[str]) -> list[Table]:
    """A table for each `#! FIELDS` line; none if the file is not PLUMED's."""
    headers = list(_FIELDS.finditer(text)) if b"#!" in text else []
    found = []
    for header, part, line in sections(path, text, headers) if headers else ():
        table = named(Table(path, part, known, line), words(header[1]), "PLUMED")
        table.periods = _periods(table)
        found.append(table)
    return found


def _periods(table: Table) -> dict[int, float]:
    """The period of each column that has one, from the `#! SET` lines.

    A trajectory states a range only for a periodic variable. A grid always states its range, and
    also says whether it is periodic.
    """
    found = _SETTING.findall("\n".join(table.layout.preamble))
    settings = {(key.lower(), field.lower()): word.lower().strip(",") for key, field, word in found}
    periods = {}
    for column, name in enumerate(table.names or []):
        low, high, periodic = (settings.get((k, name.lower())) for k in ("min", "max", "periodic"))
        if low and high and periodic != "false":
            try:
                periods[column] = _value(high) - _value(low)
            except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
                raise ValueError(
                    f"{table.path}: the range of {name}, {low[:40]!r} to {high[:40]!r}, is not "
                    "plain arithmetic. Write it in numbers."
                ) from None
    return periods


def _value(expression: str) -> float:
    """A bound as the user typed it, such as `-pi/2` or `2pi`. It is parsed, and never run."""
    text = re.sub(r"(?<=[\d.])pi", "*pi", expression.replace(",", ".").replace("^", "**"))

    def evaluate(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return float(number)
            case ast.Name(id=name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](evaluate(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](evaluate(left), evaluate(right))
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
                return getattr(math, name)(evaluate(argument))
        raise ValueError(expression)

    return evaluate(ast.parse(text, mode="eval").body)
