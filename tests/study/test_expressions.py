"""Expressions mean what they say, and can do nothing but mathematics."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import MPI, lagrange

import oed
from oed.errors import InputError
from oed.fem.domain import box
from oed.fem.interpolation import field_space, nodal_values
from oed.study.build.forms import Vocabulary
from oed.study.read.expressions import Scope, on_coordinates
from oed.study.read.settings import Settings

X = np.array([[0.1, 0.45, 0.8], [0.3, 0.9, 0.2]])
DEFINITIONS = {"a": 2.0, "b": "a*x", "w": [1, "y"]}


def words(domain):
    tables = {"coefficients": DEFINITIONS, "model": {"residual": "u"}}
    return Vocabulary(Settings(None, tables), domain, None, MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("(x < 0.5) - (y >= 0.7) + 2**-1", lambda x, y: 1.0 * (x < 0.5) - (y >= 0.7) + 0.5),
        ("b*w[1] - -x**2/4  # a remark\n + pi", lambda x, y: 2 * x * y + x**2 / 4 + np.pi),
        ("0.2 < x < 0.9 and not y > 0.5 or x > 2", lambda x, y: (x > 0.2) & (x < 0.9) & (y <= 0.5)),
        ("max(x, y, 0.4) if (x > 0.5) | (y > 0.5) else ln(a)", lambda x, y: np.where(
            (x > 0.5) | (y > 0.5), np.maximum(x, y), np.log(2))),
        ("conditional(gt(x, y), sqrt(abs(x)), tanh(y))", lambda x, y: np.where(
            x > y, np.sqrt(abs(x)), np.tanh(y))),
    ],
)  # fmt: skip
def test_arrays_and_forms_agree_with_the_meaning(text, meaning):
    domain = box(MPI.COMM_SELF, [[0, 0.01], [1, 1.02]], [3, 3])
    V = lagrange(domain.mesh)
    space, x = field_space(V), oed.node_coordinates(V).T
    np.testing.assert_allclose(on_coordinates(text, DEFINITIONS, "here")(x), meaning(*x))
    nodal = nodal_values("it", space, words(domain).value("here", text))
    np.testing.assert_allclose(space.gather(nodal), meaning(*x), atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("x.__class__", "not allowed"),
        ("open('f', 'w')", "no value|not allowed"),
        ("eval(x)", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[i for i in x]", "not an expression"),
        ("f'{x}'", "not an expression"),
        ("'a' * 10**9", "no value"),
        ("sin(x, x)", "takes 1"),
        ("x ^ 2", r"\*\*"),
        ("9**9**9", "exponent"),
        ("(9**999)**999", "too large"),
        ("(-1)**0.5", "undefined"),
        ("1/(2 - 2)", "divides by zero"),
        ("w[2]", "from 0 to 1"),
        ("(" * 900 + "x" + ")" * 900, "nesting"),
        ("-" * 500 + "x", "nesting"),
        ("x+" * 6000 + "x", "characters"),
        ("[" + "x, " * 999 + "[" + "x, " * 999 + "[x" + ", x" * 99 + "]]]", "all of one shape"),
        ("sinn(x)", "did you mean 'sin'"),
        ("z", "no meaning"),
        ("2x", "not an expression"),
    ],
)
def test_what_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        on_coordinates(text, DEFINITIONS, "here")(X)


def test_coefficients_may_not_loop_or_multiply_without_end():
    with pytest.raises(InputError, match="by way of itself"):
        Scope({}, {"a": "b", "b": "1 + a"}).evaluate("a")
    doubling = {f"c{k}": f"c{k + 1} + c{k + 1}" for k in range(40)} | {"c40": 1}
    with pytest.raises(InputError, match="past the limit"):
        Scope({}, doubling).evaluate("c0")


TOKENS = "x y a b w n h dx ds ( ( ) ) [ ] , + - * / ** < == 0 1 9 1e308 .T .dx 'a' grad dot sin max"


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=9))
def test_any_tokens_give_a_value_or_a_message(vocabulary, tokens):
    with suppress(InputError):
        assert on_coordinates(" ".join(tokens), DEFINITIONS, "here")(X).shape == (3,)
    with suppress(InputError):
        assert vocabulary.evaluate("here", " ".join(tokens)) is not None


@pytest.fixture(scope="module")
def vocabulary():
    return words(box(MPI.COMM_SELF, [[0, 0], [1, 1]], [1, 1]))


TREES = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5"]),
    lambda part: (
        st.builds("({} {} {})".format, part, st.sampled_from("+-*"), part)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "-", "abs"]), part)
    ),
)


@given(TREES)
def test_arithmetic_is_that_of_python(text):
    expected = eval(text, {"x": X[0], "y": X[1], "sin": np.sin, "cos": np.cos})
    np.testing.assert_allclose(on_coordinates(text, {}, "here")(X), expected)
