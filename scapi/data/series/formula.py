"""Arithmetic on columns. The text is parsed and never compiled, so only the operations listed here can happen."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.problem.messages import BadKeyError, shown, suggestion

MAX_LENGTH, MAX_DEPTH, MAX_STEPS, MAX_WINDOW = 1_000, 40, 200, 10_000

_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_OF_ONE: dict[str, Any] = {"log": np.log, "ln": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_OF_SEVERAL: dict[str, Any] = {"min": np.minimum, "max": np.maximum}
_BACKWARD = ("lag", "diff", "mean", "sum")
_FUNCTIONS = (*_OF_ONE, *_OF_SEVERAL, *_BACKWARD)
_ALLOWED = f"A formula has columns, numbers, + - * / ** and the functions {', '.join(_FUNCTIONS)}."
_BACKTICKS = "Put backticks round a name with spaces or punctuation, as in `b/m`."
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)")
_TYPOGRAPHIC = str.maketrans({"−": "-", "–": "-", "×": "*", "÷": "/"})


class _Result(NamedTuple):
    """The result of a formula, or of a part of one, with a row for each period."""

    numbers: Array  # NaN where an input is missing, or the arithmetic failed
    failed_at: Array  # the row at which the arithmetic behind this row failed; NaN if it did not


class Formula:
    """A parsed `formula`. Text that is not plain arithmetic raises `BadKeyError` at `key`."""

    def __init__(self, text: str, key: str) -> None:
        self.text, self.key = text, key
        if len(text) > MAX_LENGTH:
            raise BadKeyError(key, f"has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten it.")
        self.words: list[str] = []
        self.names: list[str] = []  # of the columns that it reads
        # Every name is replaced, so that a column may be called `yield` and Python's keywords mean nothing.
        plain = " ".join(_NAME.sub(self._placeholder, text).translate(_TYPOGRAPHIC).split())
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(plain.replace("#", "$"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(f"is not arithmetic. {_ALLOWED} {_BACKTICKS}") from None
        self.steps = 0
        self._run = self._build(tree, 0)
        if not self.names:
            raise self._error(f"uses no column. {_BACKTICKS}")

    def evaluate(self, columns: Mapping[str, Array]) -> _Result:
        """The result on one array for each of `names`, with a row for each period."""
        with np.errstate(all="ignore"):
            return self._run(columns)

    def _placeholder(self, match: re.Match[str]) -> str:
        self.words.append((match[1] or match[2]).strip())
        return f" _{len(self.words) - 1} "

    def _word(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id) or int(node.id[1:]) >= len(self.words):
            raise self._error(f"is not arithmetic. {_BACKTICKS}")
        return self.words[int(node.id[1:])]

    def _build(self, node: ast.expr, depth: int) -> Callable[[Mapping[str, Array]], _Result]:
        self.steps += 1
        if depth > MAX_DEPTH or self.steps > MAX_STEPS:
            raise self._error(f"passes the limit of {MAX_STEPS} terms, nested {MAX_DEPTH} deep. Simplify it.")
        operation: Callable[..., Array]
        match node:
            case ast.Name():
                name = self._word(node)
                self.names += [] if name in self.names else [name]
                return lambda columns: _given(columns[name])
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return lambda columns: _given(np.full(len(columns[self.names[0]]), float(number)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                operation, arguments = np.negative if isinstance(node.op, ast.USub) else np.positive, [node.operand]
            case ast.BinOp() if type(node.op) in _OPERATORS:
                operation, arguments = _OPERATORS[type(node.op)], [node.left, node.right]
            case ast.BinOp(op=ast.BitXor()):
                raise self._error("has ^. Write a power with **.")
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                called = self._word(function).casefold().removeprefix("rolling_")
                if called in _BACKWARD:
                    window = self._window(called, arguments)
                    inner = self._build(arguments[0], depth + 1)
                    return lambda columns: _look_back(called, inner(columns), window)
                operation = self._function(called, len(arguments))
            case _:
                raise self._error(f"is more than arithmetic. {_ALLOWED} {_BACKTICKS}")
        parts = [self._build(argument, depth + 1) for argument in arguments]
        return lambda columns: _apply(operation, [part(columns) for part in parts])

    def _function(self, name: str, count: int) -> Callable[..., Array]:
        if name not in _FUNCTIONS:
            raise self._error(f"has the unknown function {shown(name)}. {suggestion(name, _FUNCTIONS, 'functions')}")
        if name in _OF_ONE and count == 1:
            return _OF_ONE[name]
        if name in _OF_SEVERAL and count > 1:
            return lambda *arrays: reduce(_OF_SEVERAL[name], arrays)
        raise self._error(f"misuses {name}. Write {name}({'x' if name in _OF_ONE else 'x, y'}).")

    def _window(self, name: str, arguments: list[ast.expr]) -> int:
        least = 0 if name in ("lag", "diff") else 1
        match arguments:
            case [_] if least == 0:
                return 1
            case [_, ast.Constant(value=int() | float() as size)] if least <= size <= MAX_WINDOW and size % 1 == 0:
                return int(size)
        rule = f"a whole number from {least} to {MAX_WINDOW:,}"
        raise self._error(f"misuses {name}, which only looks back. Write {name}(x, n), where n is {rule}.")

    def _error(self, reason: str) -> BadKeyError:
        return BadKeyError(self.key, f"{shown(self.text)} {reason}")


def _given(numbers: Array) -> _Result:
    return _Result(numbers, np.full(len(numbers), np.nan))


def _apply(operation: Callable[..., Array], parts: list[_Result]) -> _Result:
    numbers = operation(*(part.numbers for part in parts))
    known = ~np.isnan([part.numbers for part in parts]).any(axis=0)
    fails = known & ~np.isfinite(numbers)
    inherited = np.fmax.reduce([part.failed_at for part in parts])
    return _Result(np.where(known & ~fails, numbers, np.nan), np.where(fails, np.arange(len(numbers)), inherited))


def _look_back(name: str, values: _Result, window: int) -> _Result:
    numbers, failed_at = map(pd.Series, values)
    if name in ("mean", "sum"):
        total = getattr(numbers.rolling(window), name)()
        return _Result(total.to_numpy(), failed_at.rolling(window, min_periods=1).max().to_numpy())
    earlier = _Result(numbers.shift(window).to_numpy(), failed_at.shift(window).to_numpy())
    return earlier if name == "lag" else _apply(np.subtract, [values, earlier])
