"""The expressions that a saved formula may hold. This grammar is the allow-list.

They are parsed and worked out here, so no text from a file is ever compiled or run as Python.
"""

import ast
import keyword
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

LONGEST_TEXT = 20_000  # characters
DEEPEST = 100  # brackets and operations within one another
MOST_TERMS = 2000
MOST_FACTORS = 8  # in one term; the work of finding a full-rank coding doubles with each
MOST_COLUMNS = 10_000  # once levels and splines are expanded
MOST_KNOTS = 500
HIGHEST_DEGREE = 50
ELEMENTARY = {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "tanh", "exp", "expm1", "log", "log1p", "log2", "log10"),
        *("sqrt", "abs", "sign", "minimum", "maximum"),
    )
}
CONTRASTS = (
    *("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly"),
    *("Treatment", "Sum", "Helmert"),
)
CURVES = "bs", "cr", "cs", "cc", "poly"
TRANSFORMS = "C", "I", "Q", *CURVES, "center", "scale", "standardize"
CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e}
FUNCTIONS = {*ELEMENTARY, *(f"np.{name}" for name in ELEMENTARY), *CONTRASTS, *TRANSFORMS}

STRING = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_TOKEN = re.compile(
    rf"\s*(?:(?P<string>{STRING})|(?P<quoted>`[^`]+`)"
    r"|(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)|(?P<sign>\*\*|//|[<>=!]=|\S))"
)
_WORDS = {"True": True, "False": False, "None": None}
# Python's operators, with its order of precedence.
_Operation = tuple[int, Callable[[], Any], Callable[..., object]]
_BINARY: dict[str, _Operation] = {
    "<": (1, ast.Lt, operator.lt),
    "<=": (1, ast.LtE, operator.le),
    ">": (1, ast.Gt, operator.gt),
    ">=": (1, ast.GtE, operator.ge),
    "==": (1, ast.Eq, operator.eq),
    "!=": (1, ast.NotEq, operator.ne),
    "|": (2, ast.BitOr, operator.or_),
    "&": (3, ast.BitAnd, operator.and_),
    "+": (4, ast.Add, operator.add),
    "-": (4, ast.Sub, operator.sub),
    "*": (5, ast.Mult, operator.mul),
    "/": (5, ast.Div, operator.truediv),
    "//": (5, ast.FloorDiv, operator.floordiv),
    "%": (5, ast.Mod, operator.mod),
    "**": (7, ast.Pow, operator.pow),
}
_UNARY: dict[str, _Operation] = {
    "-": (6, ast.USub, operator.neg),
    "+": (6, ast.UAdd, operator.pos),
    "~": (6, ast.Invert, operator.invert),
}
_OPERATIONS = {node: apply for _, node, apply in (*_BINARY.values(), *_UNARY.values())}
_POSITIONAL = {"bs": ("df", "knots", "degree"), "poly": ("degree",)}


class LimitError(ValueError):
    """A formula exceeds one of the bounds."""


class UnlistedError(ValueError):
    """An expression holds something beyond the allow-list, which the message quotes."""


def parse_expression(text: str) -> ast.expr:
    """Give the tree of an allowed expression. A name in backticks keeps them in its `id`."""
    parser = _Parser(text.strip())
    tree = parser.expression()
    parser.expect("")
    _check(tree, 0)
    return tree


class _Parser:
    """Precedence climbing over the tokens of one expression."""

    def __init__(self, text: str) -> None:
        found = [(str(token.lastgroup), token[0].strip()) for token in _TOKEN.finditer(text)]
        self._tokens, self._depth = [("end", ""), ("end", ""), *reversed(found)], 0

    def _next_is(self, text: str) -> bool:
        return self._tokens[-1][1] == text

    def expect(self, text: str) -> None:
        if not self._next_is(text):
            raise UnlistedError("".join(t for _, t in self._tokens[:-3:-1]) or "an open bracket")
        self._tokens.pop()

    def expression(self, least: int = 1) -> ast.expr:
        self._depth += 1
        _check_depth(self._depth)
        left = self._operand()
        while (sign := self._tokens[-1][1]) in _BINARY and _BINARY[sign][0] >= least:
            precedence, node, _ = _BINARY[self._tokens.pop()[1]]
            right = self.expression(precedence - 1 if sign == "**" else precedence + 1)
            if precedence > 1:
                left = ast.BinOp(left, node(), right)
            elif self._tokens[-1][1] in _BINARY:
                raise UnlistedError("a chain of comparisons")
            else:
                left = ast.Compare(left, [node()], [right])
        self._depth -= 1
        return left

    def _operand(self) -> ast.expr:
        kind, text = self._tokens.pop()
        if kind == "number":
            return ast.Constant(int(text) if text.replace("_", "").isdigit() else float(text))
        if kind == "string":
            return ast.Constant(_unquoted(text))
        if kind == "name" and text in _WORDS:
            return ast.Constant(_WORDS[text])
        if kind == "name" and self._next_is("("):
            return self._call(text)
        plain = "." not in text and not keyword.iskeyword(text)
        if kind == "quoted" or (kind == "name" and (plain or text in (*CONTRASTS, *CONSTANTS))):
            return ast.Name(text)
        if text in _UNARY:
            return ast.UnaryOp(_UNARY[text][1](), self.expression(_UNARY[text][0]))
        if text == "[":
            return ast.List([self.expression() for _ in self._items("]")])
        if text != "(":
            raise UnlistedError(text or "an unfinished expression")
        items, comma = [], False
        for _ in self._items(")"):
            items.append(self.expression())
            comma = comma or self._next_is(",")
        return items[0] if items and not comma else ast.Tuple(items)

    def _items(self, closing: str) -> Iterator[None]:
        """Pause before each item of a list, up to the `closing` bracket."""
        while not self._next_is(closing):
            yield
            if not self._next_is(","):
                break
            self._tokens.pop()
        self.expect(closing)

    def _call(self, name: str) -> ast.expr:
        if name not in FUNCTIONS:
            raise UnlistedError(name)
        self.expect("(")
        call = ast.Call(ast.Name(name), [], [])
        for _ in self._items(")"):
            if self._tokens[-2][1] != "=":
                call.args.append(self.expression())
                continue
            key = self._tokens.pop()[1]
            if not key.isidentifier() or key.startswith("_"):
                raise UnlistedError(f"{key}=")
            self.expect("=")
            call.keywords.append(ast.keyword(key, self.expression()))
        return call


def _unquoted(literal: str) -> str:
    return literal[1:-1].encode("latin-1", "backslashreplace").decode("unicode_escape")


def _check_depth(depth: int) -> None:
    if depth > DEEPEST:
        raise LimitError(f"it nests more than {DEEPEST} brackets or operations")


def names_in(tree: ast.AST) -> list[str]:
    """List the names that an expression looks up, which is all but those of its functions."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    found = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called]
    quoted = [call.args[:1] for call in calls if ast.unparse(call.func) == "Q"]
    return found + [
        f"`{n.value!s}`" for args in quoted for n in args if isinstance(n, ast.Constant)
    ]


def _is_constant(tree: ast.AST) -> bool:
    return all(name in CONSTANTS or name in CONTRASTS for name in names_in(tree))


def _check(node: ast.expr, depth: int) -> None:
    """Refuse numbers that overflow, and calls whose arguments could do more than set options."""
    _check_depth(depth)
    for child in ast.iter_child_nodes(node):
        child = child.value if isinstance(child, ast.keyword) else child
        if isinstance(child, ast.expr):
            _check(child, depth + 1)
    if isinstance(node, ast.Call):
        _check_call(ast.unparse(node.func), node)
    elif isinstance(node, ast.BinOp | ast.Constant) and _is_constant(node):
        _constant(node)


def _check_call(name: str, call: ast.Call) -> None:
    if function := ELEMENTARY.get(name.removeprefix("np.")):
        if call.keywords or len(call.args) != function.nin:  # a further one would be written to
            raise UnlistedError(ast.unparse(call))
        return
    positional = call.args[name not in CONTRASTS :]
    options = [*positional, *(key.value for key in call.keywords)]
    literal = all(isinstance(arg, ast.Constant) for arg in call.args)
    unfit = name in TRANSFORMS and (not call.args or (name == "Q" and not literal))
    if unfit or not all(map(_is_constant, options)):
        raise UnlistedError(ast.unparse(call))
    if name in CURVES:
        named = dict(zip(_POSITIONAL.get(name, ("df", "knots")), positional, strict=False))
        named |= {str(key.arg): key.value for key in call.keywords}
        for option, most in ("df", MOST_KNOTS), ("knots", MOST_KNOTS), ("degree", HIGHEST_DEGREE):
            value = _constant(named[option]) if option in named else None
            size = len(value) if isinstance(value, list | tuple | str) else value
            if size is not None and size > most:
                raise LimitError(f"{name} takes {option} up to {most}")


def _constant(node: ast.expr) -> Any:
    def call(inner: ast.Call, arguments: list[object], options: dict[str, object]) -> object:
        raise UnlistedError(ast.unparse(inner))

    try:
        return evaluate(node, CONSTANTS.__getitem__, call)
    except (TypeError, KeyError, ArithmeticError):
        raise UnlistedError(ast.unparse(node)) from None


def evaluate(
    tree: ast.expr,
    look_up: Callable[[str], object],
    transform: Callable[[ast.Call, list[object], dict[str, object]], object],
) -> Any:
    """Work out a parsed expression. `transform` makes the calls that are not elementary."""

    def value(node: ast.expr) -> object:
        match node:
            case ast.Constant(constant):
                return _bounded(constant)
            case ast.Name(name):
                return look_up(name)
            case ast.List(items) | ast.Tuple(items):
                return [value(item) for item in items]
            case ast.UnaryOp(sign, operand):
                return _apply(_OPERATIONS[type(sign)], value(operand))
            case ast.BinOp(left, sign, right):
                return _apply(_OPERATIONS[type(sign)], value(left), value(right))
            case ast.Compare(left, [comparison], [right]):
                return _apply(_OPERATIONS[type(comparison)], value(left), value(right))
        assert isinstance(node, ast.Call)
        arguments = [value(argument) for argument in node.args]
        if function := ELEMENTARY.get(ast.unparse(node.func).removeprefix("np.")):
            return _apply(function, *arguments)
        return transform(node, arguments, {str(key.arg): value(key.value) for key in node.keywords})

    with np.errstate(all="ignore"):
        return value(tree)


def _bounded(value: object) -> object:
    """Keep Python's integers, which could grow without end, within 64 bits."""
    if type(value) is int and abs(value) >= 2**64:
        value = float(value) if value.bit_length() < 1024 else math.inf
    if isinstance(value, float) and not math.isfinite(value):
        raise LimitError("a constant in it is not a finite floating-point number")
    return value


def _apply(function: Callable[..., object], *operands: Any) -> object:
    """Do one operation, in a way that cannot take more memory than its operands do."""
    if function in (operator.mul, operator.mod, operator.pow):  # which repeat or format text
        kinds = [getattr(getattr(item, "dtype", None), "kind", None) for item in operands]
        for item, kind in zip(operands, kinds, strict=True):
            if not (isinstance(item, int | float) or kind in ("b", "i", "u", "f")):
                raise TypeError("only numbers can be multiplied, or raised to a power")
    if len({np.shape(item) for item in operands} - {()}) > 1:
        raise TypeError("the operands have different shapes")
    if function is operator.pow and all(np.ndim(item) == 0 for item in operands):
        estimate = float(np.float64(operands[0]) ** operands[1])
        if not abs(estimate) < 2**64:
            return _bounded(estimate)
    return _bounded(function(*operands))
