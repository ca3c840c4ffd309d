"""The syntax of expressions: Python's notation for mathematics, with the precedence of paper.

Python's own parser will not do. It binds `&` tighter than `<`, and it counts each term of a long
sum as one more level of nesting.
"""

import re
import sys
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from oed import limits
from oed.errors import InputError, brief
from oed.progress import log

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>0[xob][0-9a-fA-F_]+|([0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)([eE][+-]?[0-9_]+)?)
    |(?P<name>[^\W\d]\w*)
    |(?P<text>"[^"\n]*"|'[^'\n]*')
    |(?P<sign>\*\*|[<>=!]=|&&?|\|\|?|//|.)""",
    re.VERBOSE,
)
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "\u2212": "-"}
_KEYWORDS = ("if", "else", "and", "or", "not")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SIGNS = {*"+-*/~()[],.=", "**", *_COMPARISONS, *_KEYWORDS}
# Operators that form chains, from the loosest to the tightest.
_CHAINS = {
    "or": ("or",),
    "and": ("and",),
    "compare": _COMPARISONS,
    "sum": ("+", "-"),
    "product": ("*", "/"),
}
_TESTS = ("compare", "and", "or", "not")
_FRAMES = 30_000


class Node(NamedTuple):
    """A node of the syntax tree.

    Attributes:
        value: a leaf's number, name or text; a chain's operators; a call's keywords.
        bracketed: whether it stood in round brackets.
    """

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()
    depth: int = 1
    bracketed: bool = False

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += node.children


def parse(text: str) -> Node:
    """The syntax tree of `text`, if it holds nothing but mathematics."""
    limits.at_most("characters", len(text), limits.EXPRESSION_LENGTH, "name parts as coefficients")
    # This parser and UFL both recurse, through a dozen frames for each level of nesting.
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _FRAMES))
    tree, doubts = _parsed(text)
    for doubt in doubts:
        log.warning(doubt)
    return tree


@lru_cache(maxsize=1024)
def _parsed(text: str) -> tuple[Node, list[str]]:
    parser = _Parser(text)
    return parser.whole(), parser.doubts


def names_in(text: str) -> set[str]:
    return {node.value for node in _parsed(text)[0].walk() if node.kind == "name"}


def _nested(depth: int) -> None:
    limits.at_most("nesting", depth, limits.EXPRESSION_DEPTH, "name parts as coefficients")


def _node(kind: str, value: Any, *children: Node) -> Node:
    _nested(depth := 1 + max((child.depth for child in children), default=0))
    return Node(kind, value, children, depth)


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self._source, self._place, self._level = " ".join(text.split()), 0, 0
        self._tokens = [
            (*self._token(found), found.start() + 1)
            for found in _TOKEN.finditer(text)
            if found.lastgroup != "space"
        ]
        self._tokens.append(("end", "", len(text) + 1))
        self.doubts: list[str] = []

    def _token(self, found: re.Match[str]) -> tuple[str, Any]:
        word = _SPELLINGS.get(found[0], found[0])
        if word in _SIGNS:
            return word, word
        if found.lastgroup == "text":
            return "text", word[1:-1]
        if word in ("True", "False"):
            return "number", int(word == "True")
        if found.lastgroup == "number":
            try:
                whole = word[1:2] in ("x", "o", "b") or (word.isdigit() and len(word) < 19)
                return "number", int(word, 10 * word.isdigit()) if whole else float(word)
            except ValueError:
                self._fail(f"{brief(word)} is no number", found.start() + 1)
        if found.lastgroup == "name" and not word.startswith("__") and word != "lambda":
            return "name", unicodedata.normalize("NFKC", word)
        if word == "^":
            raise InputError("^ is not allowed; write a power as **")
        return self._refuse(word)

    def _refuse(self, word: str) -> NoReturn:
        raise InputError(
            f"{brief(word)} is not allowed in {brief(self._source)}; an expression holds numbers, "
            "names, + - * / **, comparisons and mathematical functions"
        )

    def _fail(self, why: str, column: int | None = None) -> NoReturn:
        column = column or self._tokens[self._place][2]
        raise InputError(
            f"{brief(self._source)} is not an expression ({why} at character {column}); check its "
            "brackets and operators"
        )

    def _sees(self, *kinds: str, ahead: int = 0) -> bool:
        return self._tokens[min(self._place + ahead, len(self._tokens) - 1)][0] in kinds

    def _take(self, *kinds: str) -> Any:
        if not self._sees(*kinds):
            wanted = "an operator" if kinds == ("end",) else " or ".join(kinds)
            self._fail(f"{wanted} is missing")
        self._place += 1
        return self._tokens[self._place - 1][1]

    def whole(self) -> Node:
        tree = self._group("end")
        self._take("end")
        return tree

    def _group(self, end: str) -> Node:
        """One expression, or a list if it has commas."""
        first = self._choice()
        if not self._sees(","):
            return first
        self._take(",")
        return _node("list", None, first, *self._entries(end))

    def _entries(self, end: str, keywords: list[str | None] | None = None) -> list[Node]:
        entries = []
        while not self._sees(end):
            if keywords is not None:
                named = self._sees("name") and self._sees("=", ahead=1)
                keywords.append(self._take("name") if named else None)
                if named and (self._take("=") and keywords[-1] != "degree"):
                    self._refuse(f"{keywords[-1]}=")
            entries.append(self._choice())
            if not self._sees(end):
                self._take(",", end)
        return entries

    def _deeper(self, rule: Any, *arguments: Any) -> Node:
        self._level += 1
        _nested(self._level // 3)
        node: Node = rule(*arguments)
        self._level -= 1
        return node

    def _choice(self) -> Node:
        yes = self._deeper(self._chain, 0)
        if not self._sees("if"):
            return yes
        self._take("if")
        test = self._chain(0)
        self._take("else")
        return _node("if", None, test, yes, self._deeper(self._choice))

    def _chain(self, level: int) -> Node:
        if level == len(_CHAINS):
            return self._signed()
        kind = list(_CHAINS)[level]
        if kind == "compare" and self._sees("not"):
            return _node(self._take("not"), None, self._deeper(self._chain, level))
        operands, operators = [self._chain(level + 1)], []
        while self._sees(*_CHAINS[kind]):
            operators.append(self._take(*_CHAINS[kind]))
            operands.append(self._chain(level + 1))
        if not operators:
            return operands[0]
        first = operands[0]
        if kind in ("and", "or"):
            self._check_joined(kind, operands)
        elif kind == "compare" and first.kind == "not" and not first.bracketed:
            # On paper, ~x < 1 denies the comparison.
            return _node("not", None, _node(kind, operators, *first.children, *operands[1:]))
        return _node(kind, operators, *operands)

    def _check_joined(self, word: str, operands: list[Node]) -> None:
        for operand in operands:
            bare = operand.children[0] if operand.kind == "minus" else operand
            if bare.kind == "number" and any(other.kind != "number" for other in operands):
                raise InputError(
                    f"in {brief(self._source)}, '{word}' joins a plain number; write each "
                    f"comparison in full, as in x == 0 {word} x == 1"
                )
            arithmetic = operand.kind in ("sum", "product") and not operand.bracketed
            parts = [n for n in operand.children if n.kind not in _TESTS]
            if arithmetic and parts and any(n.kind in _TESTS for n in operand.walk()):
                self.doubts.append(
                    f"in {brief(self._source)}, '{word}' takes a whole {operand.kind} as true or "
                    f"false; put brackets around what it joins, as in 3*(x < 1 {word} y < 1)"
                )

    def _signed(self) -> Node:
        if self._sees("+", "-", "~"):
            kind = {"+": "plus", "-": "minus", "~": "not"}[self._take("+", "-", "~")]
            return _node(kind, None, self._deeper(self._signed))
        base = self._postfixed(self._atom())
        if not self._sees("**"):
            return base
        return _node("power", self._take("**"), base, self._deeper(self._signed))

    def _postfixed(self, node: Node) -> Node:
        while self._sees("(", "[", "."):
            opening = self._take("(", "[", ".")
            if opening == ".":
                if (name := self._take("name")) not in ("dx", "T"):
                    self._refuse(f".{name}")
                node = _node("attribute", name, node)
            elif opening == "[":
                node = _node("index", None, node, self._group("]"))
                self._take("]")
            else:
                keywords: list[str | None] = []
                node = _node("call", keywords, node, *self._entries(")", keywords))
                self._take(")")
        return node

    def _atom(self) -> Node:
        for kind in ("number", "name", "text"):
            if self._sees(kind):
                return Node(kind, self._take(kind))
        if not self._sees("(", "["):
            self._fail("a number or a name is missing")
        if self._take("(", "[") == "[":
            node, _ = _node("list", None, *self._entries("]")), self._take("]")
            return node
        node, _ = self._group(")"), self._take(")")
        return node._replace(bracketed=True)
