"""The meaning of expressions. Their syntax tree is walked; nothing in them is ever run."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from oed import limits
from oed.errors import InputError, at, brief, suggest
from oed.geometry.correlation import matern
from oed.study.read.parser import Node, parse

_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_DERIVATIVES = ("grad", "div", "curl", "rot", "nabla_grad", "nabla_div", "Dx", "Dn")
_SHORT_CHAIN = 32


def _equal(a: Any, b: Any) -> Any:
    """Coordinates that should be equal often differ in their last digits."""
    sizes = [np.abs(side)[np.isfinite(side)].max(initial=0) for side in map(np.asarray, (a, b))]
    return np.abs(a - b) <= 1e-13 * max(sizes)


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*arguments)

    return function


_UNARY: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "exp": np.exp, "ln": np.log, "log": np.log, "erf": _special("erf"),
    "abs": np.abs, "sign": np.sign, "sin": np.sin, "cos": np.cos, "tan": np.tan, "sinh": np.sinh,
    "cosh": np.cosh, "tanh": np.tanh, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "Not": np.logical_not,
}  # fmt: skip
_BINARY: dict[str, Callable[..., Any]] = {
    "atan2": np.arctan2, "min": np.minimum, "max": np.maximum, "min_value": np.minimum,
    "max_value": np.maximum, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "eq": _equal, "ne": lambda a, b: ~_equal(a, b), "And": np.logical_and,
    "Or": np.logical_or, "bessel_J": _special("jv"), "bessel_Y": _special("yv"),
    "bessel_I": _special("iv"), "bessel_K": _special("kv"), "matern": matern,
}  # fmt: skip
NUMERIC: dict[str, Callable[..., Any]] = {
    **_UNARY,
    **_BINARY,
    "conditional": lambda test, yes, no: np.where(test, yes, no),
}


def is_plain(value: Any) -> bool:
    return isinstance(value, int | float)


class Algebra:
    """What expressions are evaluated in: here, NumPy arrays whose last axes have `points`."""

    functions: Mapping[str, Callable[..., Any]] = NUMERIC

    def __init__(self, points: tuple[int, ...] = ()) -> None:
        self._points = points

    def shape(self, value: Any) -> tuple[int, ...]:
        """Of the value at one point."""
        return np.shape(value)[: max(np.ndim(value) - len(self._points), 0)]

    def number(self, value: Any) -> Any:
        """A comparison as 0 or 1."""
        return np.asarray(value, float) if isinstance(value, np.ndarray | np.bool_) else value

    def argument(self, function: str, place: int, value: Any) -> Any:
        return self.number(value)

    def arithmetic(self, sign: str, left: Any, right: Any) -> Any:
        if sign in "*/**" and self.shape(left) and (sign == "**" or self.shape(right)):
            raise InputError(f"{sign} of a list is ambiguous; write it with entries, such as w[0]")
        if sign in "+-" and self.shape(left) != self.shape(right):
            raise InputError("a sum needs terms of one shape; write it with entries, such as w[0]")
        return _ARITHMETIC[sign](left, right)

    def vector(self, entries: list[Any]) -> Any:
        if len({self.shape(entry) for entry in entries}) != 1:
            raise InputError("a list needs entries, all of one shape; check its brackets")
        entries = list(np.broadcast_arrays(*entries, np.zeros((1,) * len(self._points)))[:-1])
        limits.at_most("entries of a list", sum(map(np.size, entries)), 10**8, "simplify")
        return np.array(entries, float)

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
        self._terms = self._derivatives = self._depth = 0

    def evaluate(self, source: Any) -> Any:
        """The value of a number, an expression, a list of those, or a syntax tree."""
        try:
            if isinstance(source, list):
                return self._algebra.vector([self.evaluate(entry) for entry in source])
            with np.errstate(all="ignore"):
                tree = parse(source) if isinstance(source, str) else source
                return self._value(tree) if isinstance(tree, Node) else _finite(source)
        except InputError:
            raise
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
        with at(f"coefficients.{name}" if len(self._open) < 5 else "..."):
            if self._load is not None and isinstance(definition, dict | float):
                value = self._load(name, definition)
            elif isinstance(definition, dict):
                raise InputError("a field cannot be used here; use numbers and coordinates")
            else:
                value = self.evaluate(definition)
        self._open.pop()
        return value

    def _value(self, node: Node) -> Any:
        return self._algebra.number(self._walk(node))

    def _walk(self, node: Node) -> Any:
        self._terms, self._depth = self._terms + 1, self._depth + 1
        limits.at_most("terms, written out", self._terms, limits.EXPRESSION_TERMS, "simplify")
        limits.at_most("nesting, written out", self._depth, limits.WRITTEN_DEPTH, "simplify")
        value = self._meaning(node)
        self._depth -= 1
        return value

    def _meaning(self, node: Node) -> Any:
        children = node.children
        match node.kind:
            case "number":
                return _finite(node.value)
            case "name":
                return self._named(node.value)
            case "sum" | "product":
                return self._chain(node.value, [self._value(child) for child in children])
            case "power":
                return self._arithmetic("**", *map(self._value, children))
            case "minus":
                return -self._value(children[0])
            case "plus":
                return self._value(children[0])
            case "not":
                return self._apply("Not", [self._walk(children[0])])
            case "and" | "or":
                return self._fold(node.kind.title(), [self._walk(child) for child in children])
            case "compare":
                tests = zip(node.value, itertools.pairwise(map(self._walk, children)), strict=True)
                return self._fold("And", [self._apply(_COMPARISONS[s], [*p]) for s, p in tests])
            case "if":
                return self._apply("conditional", [self._walk(child) for child in children])
            case "list":
                return self._algebra.vector([self._value(child) for child in children])
            case "index":
                return self._entry(self._value(children[0]), self._label(children[1]))
            case "attribute" if node.value == "T":
                return self._apply("transpose", [self._walk(children[0])])
            case "call":
                derives = children[0].kind == "attribute" or children[0].value in _DERIVATIVES
                self._derivatives += derives
                limits.at_most(
                    "nested derivatives", self._derivatives, limits.DERIVATIVES, "simplify"
                )
                value = self._call(node)
                self._derivatives -= derives
                return value
        raise InputError(f"{brief(node.value)} has no value here; remove it")

    def _chain(self, signs: Sequence[str], values: list[Any]) -> Any:
        """From left to right. A long one becomes a balanced tree, as UFL recurses on depth."""
        join, unit = ("+", 0) if signs[0] in "+-" else ("*", 1)
        if len(values) <= _SHORT_CHAIN:
            result = values[0]
            for sign, value in zip(signs, values[1:], strict=True):
                result = self._arithmetic(sign, result, value)
            return result
        pairs = zip([join, *signs], values, strict=True)
        terms = [v if s == join else self._arithmetic(s, unit, v) if unit else -v for s, v in pairs]
        return _balanced(functools.partial(self._arithmetic, join), terms)

    def _arithmetic(self, sign: str, left: Any, right: Any) -> Any:
        if sign == "**" and is_plain(right):
            limits.at_most("an exponent", abs(right), limits.EXPONENT, "use a smaller one")
        if sign == "/" and is_plain(right) and right == 0:
            raise InputError("it divides by zero; change the divisor")
        if not (is_plain(left) and is_plain(right)):
            return self._algebra.arithmetic(sign, left, right)
        try:
            return _finite(_ARITHMETIC[sign](left, right))
        except (OverflowError, ZeroDivisionError):
            return _finite(math.inf)

    def _entry(self, owner: Any, index: Any) -> Any:
        shape, indices = self._algebra.shape(owner), index if isinstance(index, tuple) else (index,)
        if len(indices) > len(shape):
            raise InputError(
                f"there is no entry {brief(list(indices))} in a scalar; drop the index (the "
                "coordinates are x, y and z)"
            )
        for place, size in zip(indices, shape, strict=False):
            if type(place) is not int or not 0 <= place < size:
                raise InputError(f"an index must be from 0 to {size - 1} here, not {brief(place)}")
        return owner[index]

    def _label(self, node: Node) -> Any:
        """An index or a tag, or several."""
        if node.kind == "list":
            return tuple(map(self._label, node.children))
        return node.value if node.kind in ("text", "number") else self._walk(node)

    def _call(self, node: Node) -> Any:
        (called, *given), name = node.children, None
        if called.kind == "name" and called.value not in {*self._names, *self._definitions}:
            if any(node.value):
                raise InputError(f"{called.value} takes no degree; give it to dx or ds")
            arguments = [self._walk(argument) for argument in given]
            many = called.value in ("min", "max") and len(arguments) > 2
            return (self._fold if many else self._apply)(called.value, arguments)
        if called.kind == "attribute":
            name, called = called.value, called.children[0]
        labels = [(keyword, self._label(a)) for keyword, a in zip(node.value, given, strict=True)]
        options = {keyword: label for keyword, label in labels if keyword}
        arguments = [label for keyword, label in labels if not keyword]
        return self._algebra.method(self._value(called), name, arguments, **options)

    def _fold(self, name: str, values: list[Any]) -> Any:
        return _balanced(lambda a, b: self._apply(name, [a, b]), values)

    def _apply(self, name: str, arguments: list[Any]) -> Any:
        algebra, wanted = self._algebra, 1 if name in _UNARY else 2 if name in _BINARY else 3
        if name in NUMERIC and len(arguments) != wanted:
            raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}")
        if name in NUMERIC and all(map(is_plain, arguments)):
            return _finite(float(NUMERIC[name](*map(np.float64, arguments))))
        if name not in algebra.functions:
            hint = suggest(name, algebra.functions)
            raise InputError(f"the function {brief(name)} is not allowed here; {hint}")
        return algebra.functions[name](*(algebra.argument(name, *a) for a in enumerate(arguments)))


def _balanced(join: Callable[[Any, Any], Any], values: list[Any]) -> Any:
    if len(values) == 1:
        return values[0]
    half = (len(values) + 1) // 2
    return join(_balanced(join, values[:half]), _balanced(join, values[half:]))


def _finite(number: Any) -> int | float:
    """Small whole numbers stay whole, as they may serve as indices and exponents."""
    if isinstance(number, complex) or not abs(number) < 1.7e308:
        raise InputError("a number in it is too large or undefined; check its powers and roots")
    return int(number) if isinstance(number, int) and abs(number) < 2**31 else float(number)


def on_coordinates(
    source: Any, definitions: Mapping[str, Any], place: str, axes: str = "xyz"
) -> Callable[..., Any]:
    """An expression as a function of x, (dimension, ...); for a kernel, of two such arrays."""

    def function(first: Any, second: Any = None) -> Any:
        names = dict(zip(axes, first, strict=False))
        if second is not None:
            names |= {f"{axis}2": values for axis, values in zip(axes, second, strict=False)}
            names["r"] = np.sqrt(sum((a - b) ** 2 for a, b in zip(first, second, strict=True)))
        shape = np.shape(names.get("r", first[0]))
        names = {key: np.array(value, float, ndmin=len(shape)) for key, value in names.items()}
        with at(place):
            value = Scope(names, definitions, algebra := Algebra(shape)).evaluate(source)
            if algebra.shape(value):
                raise InputError("it must be one number at each point, not a list")
            if second is None and np.isnan(value).any():
                raise InputError("it is undefined at some points; check its roots and divisions")
            return np.broadcast_to(value, shape)

    return function


def alternatives(source: str) -> list[Node]:
    """The conditions that `source` joins by `or`, or itself."""
    tree = parse(source)
    return list(tree.children) if tree.kind == "or" else [tree]
