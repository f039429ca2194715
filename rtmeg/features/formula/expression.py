"""Formulas on channels, from a text to a function of arrays.

Python's parser only builds the tree. What may stand in it is listed here, and nothing is run.
"""

import ast
import re
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import suggest

MOST_DEPTH = 100
"""Far below Python's limit on recursion."""
Operation = Callable[..., Any]


def _test(function: Operation) -> Operation:
    """1 for true and 0 for false, but NaN for NaN, which must not pass for false."""
    return lambda *x: np.where(reduce(np.logical_or, map(np.isnan, x)), np.nan, function(*x))


def _where(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


SIMPLE = "abs sqrt exp log log2 log10 sin cos tan tanh sign floor"
FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    **{name: (getattr(np, name), 1) for name in SIMPLE.split()},
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "clip": (np.clip, 3),
    "where": (_where, 3),
    "min": (lambda *x: reduce(np.minimum, x), None),
    "max": (lambda *x: reduce(np.maximum, x), None),
    "mean": (lambda *x: sum(x) / len(x), None),
}
"""Each with the count of its arguments; None stands for two or more."""
OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: _test(np.less),
    ast.LtE: _test(np.less_equal),
    ast.Gt: _test(np.greater),
    ast.GtE: _test(np.greater_equal),
    ast.Eq: _test(np.equal),
    ast.NotEq: _test(np.not_equal),
    ast.Not: _test(np.logical_not),
    ast.And: _test(lambda *x: reduce(np.logical_and, x)),
    ast.Or: _test(lambda *x: reduce(np.logical_or, x)),
}
KEEPING: set[Callable[..., Any]] = {np.add, np.subtract, np.positive, np.negative}
KEEPING |= {FUNCTIONS[name][0] for name in ("abs", "hypot", "clip", "min", "max", "mean")}
"""Their result has the unit that their arguments share."""
QUOTED = r""""[^"]*"|'[^']*'"""
TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
    r"|(?:and|or|not|if|else|pi)\b(?!\.)"
    r"|(?P<function>\w+)(?=\s*\()"
    rf"|(?P<first>\w+|{QUOTED})(?:\.(?P<second>\w+|{QUOTED}))?"
)


class FormulaError(Exception):
    """The message names the fault and the fix."""


class Reference(NamedTuple):
    stream: str | None
    """None where the channel's name stands alone."""
    channel: str


class Term(NamedTuple):
    """An operation on other terms."""

    operation: Operation
    operands: "tuple[Operand, ...]"


Operand = Term | Reference | float


def evaluate(term: Operand, values: Callable[[Reference], Array]) -> Any:
    """`values` gives each channel's samples."""
    if isinstance(term, Term):
        return term.operation(*(evaluate(each, values) for each in term.operands))
    return values(term) if isinstance(term, Reference) else term


def references(term: Operand) -> list[Reference]:
    if isinstance(term, Term):
        return [found for each in term.operands for found in references(each)]
    return [term] if isinstance(term, Reference) else []


def unit(term: Operand, units: Callable[[Reference], str]) -> str:
    """That of sums and multiples of channels with one unit. Anything else has none."""
    if not isinstance(term, Term):
        return units(term) if isinstance(term, Reference) else ""
    varying = [each for each in term.operands if references(each)]
    scaled = term.operation is np.multiply and len(varying) == 1
    scaled |= term.operation is np.divide and not references(term.operands[1])
    found = {unit(each, units) for each in varying}
    return found.pop() if len(found) == 1 and (scaled or term.operation in KEEPING) else ""


@lru_cache(256)
def parse(text: str) -> Operand:
    """Raises `FormulaError` for anything but arithmetic."""
    named: list[Reference] = []

    def numbered(token: re.Match[str]) -> str:
        """Channels have names that Python's have not, such as `raw."MEG 0113"` or `classes.1`."""
        if token["number"]:
            return f" {min(float(token[0]), 1e308)!r} "
        if not token["first"]:
            return token[0]
        *stream, channel = (each.strip("\"'") for each in token.group("first", "second") if each)
        named.append(Reference(stream[0] if stream else None, channel))
        return f" _{len(named) - 1} "

    if not text.strip():
        raise FormulaError("is no formula, but empty. Give a name, '=' and the formula.")
    if "#" in (plain := " ".join(TOKEN.sub(numbered, text).split())):
        raise FormulaError("has a '#'. Put comments outside the quotes.")
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            tree = ast.parse(plain, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            "is no formula. Check its brackets and operators, and put a name with a space or a "
            "sign in quotes, as in raw.'MEG 0113'."
        ) from error
    return _term(tree.body, named, 0)


def _term(node: ast.expr, named: Sequence[Reference], depth: int) -> Operand:
    def of(operation: Operation, *parts: ast.expr) -> Term:
        return Term(operation, tuple(_term(part, named, depth + 1) for part in parts))

    if depth > MOST_DEPTH:
        raise FormulaError("is nested too deeply. Use mean() for a long sum.")
    match node:
        case ast.Constant(value=float(number)):
            return number
        case ast.Name(id="pi"):
            return np.pi
        case ast.Name(id=name) if name[1:].isdecimal() and int(name[1:]) < len(named):
            return named[int(name[1:])]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return of(OPERATORS[type(op)], operand)
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return of(OPERATORS[type(op)], left, right)
        case ast.BoolOp(op, values):
            return of(OPERATORS[type(op)], *values)
        case ast.IfExp(test, yes, no):
            return of(_where, test, yes, no)
        case ast.Compare(left, ops, rest) if all(type(op) in OPERATORS for op in ops):
            return of(_chained([OPERATORS[type(op)] for op in ops]), left, *rest)
        case ast.Call(ast.Name(id=name)) if name[1:].isdecimal() and name[0] == "_":
            raise FormulaError("calls a function by a dotted name. Write log(x), not np.log(x).")
        case ast.Call(ast.Name(id=name), arguments, []):
            return of(_function(name, len(arguments)), *arguments)
        case ast.BinOp(op=ast.BitXor()):
            raise FormulaError("has a '^'. Write a power as x ** 2.")
    raise FormulaError(
        "may hold only numbers, STREAM.CHANNEL, + - * / % **, comparisons, and, or, not and "
        "functions such as log()."
    )


def _chained(tests: Sequence[Operation]) -> Operation:
    """As in `a < b < c`."""
    return lambda *x: reduce(
        np.multiply, (test(*pair) for test, pair in zip(tests, pairwise(x), strict=True))
    )


def _function(name: str, given: int) -> Operation:
    if name not in FUNCTIONS:
        hint = suggest(name.lower(), FUNCTIONS)
        raise FormulaError(f"calls the unknown function '{name}'. {hint}")
    operation, count = FUNCTIONS[name]
    if given != count if count else given < 2:
        raise FormulaError(
            f"gives {name}() the wrong number of values. It takes {count or '2 or more'}."
        )
    return operation
