"""Expressions from a problem file. Their syntax tree is walked; nothing in them is ever run."""

import ast
import functools
import itertools
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from oed import limits
from oed.errors import InputError, at, brief, suggest

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
# Operators that stand for a function of the algebra.
_CALLED = {
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
    ast.And: "And", ast.BitAnd: "And", ast.Or: "Or", ast.BitOr: "Or",
    ast.Not: "Not", ast.Invert: "Not",
}  # fmt: skip
_DERIVATIVES = ("grad", "div", "curl", "rot", "nabla_grad", "nabla_div", "Dx", "Dn")
_ALLOWED = (
    *_ARITHMETIC, *_CALLED, ast.UAdd, ast.USub, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare,
    ast.IfExp, ast.Call, ast.keyword, ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Subscript,
    ast.Attribute, ast.Load,
)  # fmt: skip


def _equal(a: Any, b: Any) -> Any:
    """Coordinates that should be equal often differ in their last digits."""
    return np.abs(a - b) <= 1e-13 * max(np.abs(a).max(initial=0), np.abs(b).max(initial=0))


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


NUMERIC: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "exp": np.exp, "ln": np.log, "log": np.log, "erf": _erf, "abs": np.abs,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "sign": np.sign,
    "min": np.minimum, "max": np.maximum, "min_value": np.minimum, "max_value": np.maximum,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b), "And": np.logical_and, "Or": np.logical_or,
    "Not": np.logical_not, "conditional": lambda test, yes, no: np.where(test, yes, no),
}  # fmt: skip


def parse(text: str) -> ast.expr:
    """The syntax tree of `text`, if it holds nothing but mathematics."""
    limits.at_most("characters", len(text), limits.EXPRESSION_LENGTH, "name parts as coefficients")
    lines = (line.partition("#")[0].strip() for line in text.replace("\u2212", "-").split("\n"))
    source = " ".join(lines).replace("\u00a0", " ").strip()
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        why = getattr(error, "msg", "it is nested too deeply")
        column = f" at character {error.offset}" if getattr(error, "offset", 0) else ""  # type: ignore[union-attr]
        raise InputError(
            f"{brief(source)} is not an expression ({why}{column}); check its brackets and "
            "operators"
        ) from None
    level: list[ast.AST] = [tree]
    for depth in itertools.count(1):
        limits.at_most("nesting", depth, limits.EXPRESSION_DEPTH, "name parts as coefficients")
        for node in level:
            _check(node, source)
        if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
            break
    return tree


def _check(node: ast.AST, source: str) -> None:
    if isinstance(node, ast.BitXor):
        raise InputError("^ is not allowed; write a power as **")
    allowed = isinstance(node, _ALLOWED)
    if isinstance(node, ast.Attribute):
        allowed = node.attr in ("dx", "T")
    elif isinstance(node, ast.Constant):
        allowed = isinstance(node.value, int | float | str)
    elif isinstance(node, ast.keyword):
        allowed = node.arg == "degree"
    elif isinstance(node, ast.Name):
        allowed = not node.id.startswith("__")
    if not allowed:
        raise InputError(
            f"{brief(ast.get_source_segment(source, node) or source)} is not allowed; an "
            "expression holds numbers, names, + - * / **, comparisons and mathematical functions"
        )


def names_in(text: str) -> set[str]:
    return {node.id for node in ast.walk(parse(text)) if isinstance(node, ast.Name)}


def is_plain(value: Any) -> bool:
    return isinstance(value, int | float)


class Algebra:
    """What expressions are evaluated in: here, NumPy arrays."""

    functions: Mapping[str, Callable[..., Any]] = NUMERIC

    def number(self, value: Any) -> Any:
        """A comparison as 0 or 1."""
        return 1.0 * value if isinstance(value, np.ndarray | np.bool_) else value

    def argument(self, function: str, place: int, value: Any) -> Any:
        return self.number(value)

    def vector(self, entries: list[Any]) -> Any:
        entries = list(np.broadcast_arrays(*entries))
        limits.at_most("entries of a list", sum(map(np.size, entries)), 10**8, "simplify")
        return np.array(entries)

    def method(self, owner: Any, name: str | None, arguments: list[Any], **options: Any) -> Any:
        """`owner.name(arguments)`, or with no name `owner(arguments)`."""
        raise InputError("only a function can be called here; write a product with *")


class Scope:
    """Evaluates expressions with these `names`, and with `definitions` made of them.

    A definition is a number, an expression, a list of those, or a table for `load` to make.
    """

    def __init__(
        self,
        names: Mapping[str, Any],
        definitions: Mapping[str, Any],
        algebra: Algebra | None = None,
        load: Callable[[str, Any], Any] | None = None,
    ) -> None:
        self._names, self._definitions = {"pi": math.pi, **names}, definitions
        self._algebra, self._load = algebra or Algebra(), load
        self._open: list[str] = []
        self._terms = self._derivatives = 0

    def evaluate(self, source: Any) -> Any:
        """The value of a number, an expression or a list of those."""
        if isinstance(source, list):
            return self._algebra.vector([self.evaluate(entry) for entry in source])
        if not isinstance(source, str):
            return source
        try:
            with np.errstate(all="ignore"):
                return self._value(parse(source))
        except InputError:
            raise
        except RecursionError:
            raise InputError("the coefficients are nested too deeply; use fewer levels") from None
        except Exception as error:  # each library has its own ways to refuse an operation
            why = str(error).strip().split("\n")[0][:150] or type(error).__name__
            raise InputError(
                f"{brief(source)} cannot be evaluated ({why}); check the shapes of its terms and "
                "the arguments of its functions"
            ) from None

    def _named(self, name: str) -> Any:
        if name in self._names:
            return self._names[name]
        if name not in self._definitions:
            known = [*self._names, *self._definitions]
            raise InputError(f"the name {brief(name)} has no meaning here; {suggest(name, known)}")
        if name in self._open:
            raise InputError(f"{name} is defined by way of itself; break the circle")
        self._open.append(name)
        definition = self._definitions[name]
        with at(f"coefficients.{name}"):
            if self._load is not None and isinstance(definition, dict | float):
                value = self._load(name, definition)
            elif isinstance(definition, dict):
                raise InputError("a field cannot be used here; use numbers and coordinates")
            else:
                value = self.evaluate(definition)
        self._open.pop()
        return value

    def _value(self, node: ast.AST) -> Any:
        return self._algebra.number(self._walk(node))

    def _walk(self, node: ast.AST) -> Any:
        self._terms += 1
        limits.at_most("terms, written out", self._terms, limits.EXPRESSION_TERMS, "simplify")
        match node:
            case ast.Constant(value=int() | float() as number):
                return _finite(number)
            case ast.Name(id=name):
                return self._named(name)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _arithmetic(op, self._value(left), self._value(right))
            case ast.BinOp(left, op, right):
                return self._apply(_CALLED[type(op)], [self._walk(left), self._walk(right)])
            case ast.UnaryOp(ast.USub(), operand):
                return -self._value(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._value(operand)
            case ast.UnaryOp(_, operand):
                return self._apply("Not", [self._walk(operand)])
            case ast.BoolOp(op, values):
                return self._fold(_CALLED[type(op)], [self._walk(value) for value in values])
            case ast.Compare(left, ops, others):
                pairs = itertools.pairwise(map(self._walk, [left, *others]))
                tests = zip(ops, pairs, strict=True)
                return self._fold("And", [self._apply(_CALLED[type(o)], [*p]) for o, p in tests])
            case ast.IfExp(test, yes, no):
                return self._apply("conditional", [self._walk(part) for part in (test, yes, no)])
            case ast.List(entries) | ast.Tuple(entries):
                return self._algebra.vector([self._value(entry) for entry in entries])
            case ast.Subscript(owner, index):
                return _entry(self._value(owner), self._label(index))
            case ast.Attribute(owner, "T"):
                return self._apply("transpose", [self._walk(owner)])
            case ast.Call(called):
                derives = (
                    isinstance(called, ast.Attribute) or getattr(called, "id", "") in _DERIVATIVES
                )
                self._derivatives += derives
                limits.at_most(
                    "nested derivatives", self._derivatives, limits.DERIVATIVES, "simplify"
                )
                value = self._call(node)
                self._derivatives -= derives
                return value
        raise InputError(f"{brief(ast.unparse(node))} has no value here; remove it")

    def _label(self, node: ast.AST) -> Any:
        """An index or a tag, or several."""
        if isinstance(node, ast.Tuple | ast.List):
            return tuple(map(self._label, node.elts))
        return node.value if isinstance(node, ast.Constant) else self._walk(node)

    def _call(self, node: ast.Call) -> Any:
        called, name = node.func, None
        if isinstance(called, ast.Name) and called.id not in {*self._names, *self._definitions}:
            if node.keywords:
                raise InputError(f"{called.id} takes no degree; give it to dx or ds")
            arguments = [self._walk(argument) for argument in node.args]
            many = called.id in ("min", "max") and len(arguments) > 2
            return (self._fold if many else self._apply)(called.id, arguments)
        if isinstance(called, ast.Attribute):
            name, called = called.attr, called.value
        options = {str(keyword.arg): self._label(keyword.value) for keyword in node.keywords}
        labels = [self._label(argument) for argument in node.args]
        return self._algebra.method(self._value(called), name, labels, **options)

    def _fold(self, name: str, values: list[Any]) -> Any:
        return functools.reduce(lambda a, b: self._apply(name, [a, b]), values)

    def _apply(self, name: str, arguments: list[Any]) -> Any:
        algebra = self._algebra
        if name not in algebra.functions:
            hint = suggest(name, algebra.functions)
            raise InputError(f"the function {brief(name)} is not allowed here; {hint}")
        # NumPy would take an argument too many as the place for the result.
        if len(arguments) != (wanted := getattr(NUMERIC.get(name), "nin", len(arguments))):
            raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}")
        if name in NUMERIC and all(map(is_plain, arguments)):
            return _finite(float(NUMERIC[name](*map(np.float64, arguments))))
        return algebra.functions[name](*(algebra.argument(name, *a) for a in enumerate(arguments)))


def _finite(number: Any) -> int | float:
    """Small whole numbers stay whole, as they may serve as indices and exponents."""
    if isinstance(number, complex) or not abs(number) < 1.7e308:
        raise InputError("a number in it is too large or undefined; check its powers and roots")
    return int(number) if isinstance(number, int) and abs(number) < 2**31 else float(number)


def _arithmetic(op: ast.operator, left: Any, right: Any) -> Any:
    if isinstance(op, ast.Pow) and is_plain(right):
        limits.at_most("an exponent", abs(right), limits.EXPONENT, "use a smaller one")
    if isinstance(op, ast.Div) and is_plain(right) and right == 0:
        raise InputError("it divides by zero; change the divisor")
    try:
        result = _ARITHMETIC[type(op)](left, right)
    except (OverflowError, ZeroDivisionError):
        result = math.inf
    return _finite(result) if is_plain(left) and is_plain(right) else result


def _entry(owner: Any, index: Any) -> Any:
    shape = owner.ufl_shape if hasattr(owner, "ufl_shape") else np.shape(owner)
    indices = index if isinstance(index, tuple) else (index,)
    if len(indices) > len(shape):
        raise InputError(f"there is no entry {brief(list(indices))} in a scalar; drop the index")
    for place, size in zip(indices, shape, strict=False):
        if type(place) is not int or not 0 <= place < size:
            raise InputError(f"an index must be from 0 to {size - 1} here, not {brief(place)}")
    return owner[index]


def on_coordinates(source: Any, definitions: Mapping[str, Any], place: str) -> Callable[..., Any]:
    """An expression as a function of x, (dimension, ...); for a kernel, of two such arrays."""

    def function(first: Any, second: Any = None) -> Any:
        names = dict(zip("xyz", first, strict=False))
        if second is not None:
            names |= dict(zip(("x2", "y2", "z2"), second, strict=False))
            names["r"] = np.sqrt(sum((a - b) ** 2 for a, b in zip(first, second, strict=True)))
        with at(place):
            value = Scope(names, definitions).evaluate(source)
            shape = np.shape(names.get("r", names["x"]))
            if np.ndim(value) > len(shape) or np.shape(value)[-1:] not in ((), (1,), shape[-1:]):
                raise InputError("it must be one number at each point, not a list")
            return np.broadcast_to(value, shape)

    return function
