"""Arithmetic from the command line, translated into UFL. It is parsed and never run."""

import ast
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import ufl

from ddtree._errors import InputError

_ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_COMPARISONS = {
    ast.Lt: (operator.lt, ufl.lt),
    ast.LtE: (operator.le, ufl.le),
    ast.Gt: (operator.gt, ufl.gt),
    ast.GtE: (operator.ge, ufl.ge),
}
_OF_ONE = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "erf")
# name: (for numbers, for UFL, the number of arguments)
_FUNCTIONS: dict[str, tuple[Callable, Callable, int]] = {
    **{name: (getattr(math, name), getattr(ufl, name), 1) for name in _OF_ONE},
    "log": (math.log, ufl.ln, 1),
    "ln": (math.log, ufl.ln, 1),
    "abs": (abs, abs, 1),
    "atan2": (math.atan2, ufl.atan2, 2),
    "min": (min, ufl.min_value, 2),
    "max": (max, ufl.max_value, 2),
}
_LONGEST = 2000


def parse_formula(text: str, mesh: Any, option: str) -> Any:
    """A float if the formula is constant, and otherwise a UFL expression. On a 2D mesh, z is 0."""
    return _Formula(text, mesh, option).value()


class _Formula:
    def __init__(self, text: str, mesh: Any, option: str) -> None:
        self._text, self._option = " ".join(text.replace("^", "**").split()), option
        x = ufl.SpatialCoordinate(mesh)
        self._names = {"x": x[0], "y": x[1], "z": x[2] if len(x) > 2 else 0.0, "pi": math.pi, "e": math.e}

    def value(self) -> Any:
        if not 0 < len(self._text) <= _LONGEST:
            raise InputError(f"{self._option} needs a formula of 1 to {_LONGEST} characters, such as 'sin(pi*x)'")
        if "#" in self._text:
            raise self._error("'#' has no meaning here", self._text.index("#"))
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._translate(ast.parse(self._text, mode="eval").body)
        except SyntaxError as error:
            start = (error.offset or len(self._text) + 1) - 1
            raise self._error("cannot read this; is an operator or a bracket missing?", start) from None
        except (RecursionError, MemoryError, UnicodeError):
            raise InputError(f"{self._option}: the formula is nested too deeply, or is not text") from None

    def _translate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return self._applied(node, float, float, [number])
            case ast.Name(id=name) if name in self._names:
                return self._names[name]
            case ast.Name(id=name):
                raise self._error_at(node, f"unknown name {name!r}; use x, y, z, pi and e")
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                return self._applied(node, _ARITHMETIC[type(op)], _ARITHMETIC[type(op)], [self._translate(operand)])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                first, second = self._translate(left), self._translate(right)
                if isinstance(op, ast.Pow) and isinstance(second, float) and second.is_integer() and abs(second) <= 12:
                    second = int(second)  # so that UFL knows a polynomial, and picks an exact quadrature rule
                return self._applied(node, _ARITHMETIC[type(op)], _ARITHMETIC[type(op)], [first, second])
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _COMPARISONS for op in ops):
                sides = [self._translate(side) for side in (left, *others)]
                return math.prod(_indicator(type(op), sides[i], sides[i + 1]) for i, op in enumerate(ops))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
                on_numbers, on_ufl, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error_at(node, f"{name} takes {'one argument' if count == 1 else 'two arguments'}")
                return self._applied(node, on_numbers, on_ufl, [self._translate(argument) for argument in arguments])
            case ast.Call(func=ast.Name(id=name) as function) if name not in _FUNCTIONS:
                raise self._error_at(function, f"unknown function {name!r}; use one of {', '.join(sorted(_FUNCTIONS))}")
        raise self._error_at(
            node, "this is not arithmetic; use numbers, + - * / **, < and >, and functions such as sin"
        )

    def _applied(self, node: ast.expr, on_numbers: Callable, on_ufl: Callable, arguments: list[Any]) -> Any:
        is_constant = all(isinstance(argument, int | float) for argument in arguments)
        try:
            value = (on_numbers if is_constant else on_ufl)(*arguments)
            if isinstance(value, ufl.classes.Zero | ufl.classes.ScalarValue):
                value = float(value)
            if isinstance(value, ufl.core.expr.Expr) or math.isfinite(value):
                return value
        except (ArithmeticError, ValueError, TypeError):
            pass
        raise self._error_at(node, "this has no finite real value")

    def _error_at(self, node: ast.expr, problem: str) -> InputError:
        start, end = (len(self._text.encode()[:offset].decode()) for offset in (node.col_offset, node.end_col_offset))
        return self._error(problem, start, end - start)

    def _error(self, problem: str, start: int, length: int = 1) -> InputError:
        return InputError(f"{self._option}: {problem}\n    {self._text}\n    {' ' * start}{'^' * length}")


def _indicator(comparison: Any, left: Any, right: Any) -> Any:
    on_numbers, on_ufl = _COMPARISONS[comparison]
    if isinstance(left, float) and isinstance(right, float):
        return float(on_numbers(left, right))
    return ufl.conditional(on_ufl(left, right), 1.0, 0.0)
