"""Searching and rewriting UFL expressions, so that compiled code means what was written."""

from collections.abc import Callable, Iterator
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE)
_TIME_ROUNDING = 1e-10  # relative; a run has at most a million steps


def integrands(expression: Any) -> list[Any]:
    """Those of a form, or the expression itself."""
    if isinstance(expression, ufl.Form):
        return [integral.integrand() for integral in expression.integrals()]
    return [expression]


def nodes(expression: Any, *kinds: Any) -> Iterator[Any]:
    """The operators and terminals of these kinds in a form or an expression, in a fixed order."""
    found = (node for part in integrands(expression) for node in unique_pre_traversal(part))
    return (node for node in found if isinstance(node, kinds))


def rewritten(expression: Any, rule: Callable[[Any, list[Any]], Any]) -> Any:
    """Rebuild from the leaves up. `rule(node, new operands)` gives a replacement, or None."""

    def visit(node: Any, *operands: Any) -> Any:
        if (replacement := rule(node, list(operands))) is not None:
            return replacement
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if same else node._ufl_expr_reconstruct_(*operands)

    if not isinstance(expression, ufl.Form):
        return map_expr_dag(visit, expression)
    parts = (i.reconstruct(map_expr_dag(visit, i.integrand())) for i in expression.integrals())
    return ufl.Form([part for part in parts if not isinstance(part.integrand(), classes.Zero)])


def involves(expression: Any, *terminals: Any) -> bool:
    """Whether any of these coefficients or constants appears."""
    if expression is None:
        return False
    wanted = set(map(id, terminals))
    return any(id(node) in wanted for node in nodes(expression, ufl.Coefficient, ufl.Constant))


def derivative(expression: Any, variable: Any, direction: Any) -> Any:
    """The derivative of a form or an expression; None where it vanishes."""
    if not involves(expression, variable):
        return None
    result = expand_derivatives(ufl.derivative(expression, variable, direction))
    vanishes = result.empty() if isinstance(result, ufl.Form) else isinstance(result, classes.Zero)
    return None if vanishes else result


def switches_on(expression: Any, *terminals: Any) -> bool:
    """Whether a condition looks at these: a nonlinearity that leaves no trace in derivatives."""
    return any(involves(test, *terminals) for test in extract_type(expression, classes.Condition))


def components_in(form: ufl.Form, number: int) -> set[int]:
    """The entries of a form's vector argument with this `number` on which it depends."""
    found = set()
    for part in integrands(form):
        for node in nodes(expand_indices(part), classes.Indexed):
            terminal, indices = node.ufl_operands
            while terminal.ufl_operands:
                terminal = terminal.ufl_operands[0]
            if isinstance(terminal, classes.Argument) and terminal.number() == number:
                found.add(int(indices[0]))
    return found


def in_real_arithmetic(expression: Any) -> Any:
    """FFCx gives a choice between whole numbers the type int, so that 5 / 2 would be 2."""

    def real(value: Any) -> Any:
        return classes.FloatValue(float(value)) if isinstance(value, classes.IntValue) else value

    def rule(node: Any, operands: list[Any]) -> Any:
        if isinstance(node, classes.Conditional):
            return ufl.conditional(operands[0], *map(real, operands[1:]))
        return real(node) if isinstance(node, classes.IntValue) and int(node) > 2**15 else None

    return rewritten(expand_derivatives(expression), rule)


def without_overflow(expression: Any) -> Any:
    """UFL's derivative of tanh divides one cosh by another, which overflows far from zero."""

    def rule(node: Any, operands: list[Any]) -> Any:
        if isinstance(node, classes.Tanh):
            return ufl.tanh(ufl.max_value(ufl.min_value(operands[0], 40.0), -40.0))
        return None

    return rewritten(expression, rule)


def with_exact_times(expression: Any, *times: Any) -> Any:
    """Two sides count as equal if they are so at some time within rounding of the present one."""

    def rule(node: Any, operands: list[Any]) -> Any:
        if not isinstance(node, COMPARISONS) or not involves(node, *times):
            return None
        shifts = [{t: t * (1 + sign * _TIME_ROUNDING) for t in times} for sign in (-1, 1)]
        sides = [[ufl.replace(side, shift) for side in operands] for shift in shifts]
        below, above = (ufl.And(*(test(*pair) for pair in sides)) for test in (ufl.lt, ufl.gt))
        meanings = {
            classes.LT: below,
            classes.GT: above,
            classes.LE: ufl.Not(above),
            classes.GE: ufl.Not(below),
            classes.NE: ufl.Or(below, above),
            classes.EQ: ufl.Not(ufl.Or(below, above)),
        }
        return meanings[type(node)]

    return rewritten(expression, rule)
