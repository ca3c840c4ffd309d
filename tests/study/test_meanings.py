"""Expressions mean what they mean on paper, and what has no meaning is noticed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import MPI, lagrange
from scipy import special
from studies import CONSTANT, FAULTS, designed, loaded, outputs, written

import oed
from oed.fem.domain import box
from oed.fem.interpolation import Interpolant, field_space
from oed.fem.pointwise import AtPoints, Points
from oed.study.build.forms import Vocabulary
from oed.study.read.expressions import on_coordinates
from oed.study.read.settings import Settings


@pytest.fixture(scope="module")
def square():
    domain = box(MPI.COMM_SELF, [[0.11, 0.07], [0.93, 0.89]], [3, 3])
    coefficients = {"A": [["1 + x", "y"], ["x*y", 2]], "w": ["x**2", "x*y"], "p": ["y", 2]}
    words = Vocabulary(Settings(None, {"coefficients": coefficients}), domain, None, MPI.COMM_SELF)
    return domain.mesh, words, oed.node_coordinates(lagrange(domain.mesh)).T


def compiled(square, texts):
    """The values of all the expressions at the nodes, from one compilation."""
    from dolfinx import fem

    mesh, words, _ = square
    space = field_space(fem.functionspace(mesh, ("P", 1, (len(texts),))))
    values = Interpolant(space, [words.value("it", text) for text in texts]).values()
    return space.gather(values).reshape(-1, len(texts)).T


def walked(square, text):
    mesh, words, x = square
    points = Points.at(mesh, x.T, [""] * x.shape[1])
    return np.bincount(points.point, AtPoints(words.value("it", text))(points).ravel())


def scalars(x, y):
    found = {
        f"{name}(x)": getattr(np, name)(x)
        for name in ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    }
    found |= {f"a{name}(x)": getattr(np, f"arc{name}")(x) for name in ("sin", "cos", "tan")}
    kinds = {"J": special.jv, "Y": special.yv, "I": special.iv, "K": special.kv}
    found |= {f"bessel_{k}({n}, 9*x**3)": f(n, 9 * x**3) for k, f in kinds.items() for n in (0, 2)}
    return found | {
        "ln(x) + erf(y) - abs(x - y)": np.log(x) + special.erf(y) - abs(x - y),
        "atan2(y - 0.5, x - 0.5)": np.arctan2(y - 0.5, x - 0.5),
        "sign(x - y)/2": np.sign(x - y) / 2,
        "min(x, y, 0.5) + max_value(x, y)": np.minimum(np.minimum(x, y), 0.5) + np.maximum(x, y),
        "(5 if x > 0.5 else 3)/2": np.where(x > 0.5, 2.5, 1.5),
        "(x > 0.5)/(2 + (y > 0.5))": (x > 0.5) / (2 + (y > 0.5)),
        "(2 if x > 0.5 else 3)**-1": np.where(x > 0.5, 1 / 2, 1 / 3),
        "(70000 if x > 0.5 else 1)*(70000 if y > 0.5 else 1)": 7e4 ** (1 * (x > 0.5) + (y > 0.5)),
        "x < 0.5 & y > 0.5": (x < 0.5) & (y > 0.5),
        "x < 0.5 | y > 0.5 & x > 0.8": (x < 0.5) | ((y > 0.5) & (x > 0.8)),
        "~x < 0.5": x >= 0.5,
        "-x**2 + 2**3**x - 1/2*y": -(x**2) + 2 ** (3**x) - y / 2,
        "x == 0.11 + 0.82/3": np.isclose(x, 0.11 + 0.82 / 3),
        "x != 0.93 and y <= 0.5 or x >= 0.9": (x > 0.9) | (y <= 0.5),
    }


def test_every_scalar_function_is_that_of_numpy_and_scipy(square):
    expected = scalars(*square[2])
    for (text, right), values in zip(
        expected.items(), compiled(square, list(expected)), strict=True
    ):
        numeric = on_coordinates(text, {}, "it")(square[2])
        for found in (values, numeric, walked(square, text)):
            np.testing.assert_allclose(found, right, rtol=1e-10, atol=1e-13, err_msg=text)


def test_every_tensor_function_is_that_of_numpy(square):
    x, y = square[2]
    A, w, p = (
        np.array([[1 + x, y], [x * y, 2 + 0 * x]]),
        np.array([x**2, x * y]),
        np.array([y, 2 + 0 * x]),
    )
    inverse, trace = np.linalg.inv(A.transpose(2, 0, 1)).transpose(1, 2, 0), A[0, 0] + A[1, 1]
    expected = {
        "grad(w)[1, 0] + 3*div(w) + 7*curl(w) + w[0].dx(0)": y + 9 * x + 7 * y + 2 * x,
        "nabla_grad(w)[0, 1] + Dx(w[1], 1) + rot(w) + nabla_div(w)": 2 * y + 4 * x,
        "dot(w, p) + inner(A, A.T)": (w * p).sum(0) + (A * A.transpose(1, 0, 2)).sum((0, 1)),
        "dot(A, w)[1] + (A*p)[0] + outer(w, p)[0, 1]": (A[1] * w + A[0] * p).sum(0) + w[0] * p[1],
        "cross([x, y, 1], as_vector([1, x, y]))[0] + perp(w)[0]": y * y - x - w[1],
        "sym(A)[0, 1] + 3*skew(A)[0, 1] + tr(A)": 2 * A[0, 1] - A[1, 0] + trace,
        "dev(A)[0, 0] + det(A)": A[0, 0] - trace / 2 + A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0],
        "inv(A)[0, 1] + cofac(A)[0, 1] + Identity(2)[1, 1]/2": inverse[0, 1] - A[1, 0] + 0.5,
        "elem_mult(w, p)[1] + elem_div(w, p)[0] + elem_pow(w, p)[1]": 2 * w[1]
        + w[0] / y
        + w[1] ** 2,
        "diag(p)[0, 0] + diag_vector(A)[0] + transpose(A)[0, 1]": y + A[0, 0] + A[1, 0],
    }
    for (text, right), values in zip(
        expected.items(), compiled(square, list(expected)), strict=True
    ):
        for found in (values, walked(square, text)):
            np.testing.assert_allclose(found, right, rtol=1e-11, err_msg=text)


def _joined(pattern, function):
    return lambda *parts: (
        pattern.format(*(text for text, _ in parts)),
        lambda x, y: function(*(f(x, y) for _, f in parts)),
    )


LEAVES = [("x", lambda x, y: x), ("y", lambda x, y: y)]
LEAVES += [(str(n), lambda x, y, n=n: n + 0 * x) for n in (1, 2, 5, 0.31)]
OPERATIONS = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (2 + ({} > 0.437)))": lambda a, b: a / (2 + (b > 0.437)),
    "({} if {} < 0.437 else 3)": lambda a, b: np.where(b < 0.437, a, 3),
    "(({} < 0.437 & {} > 0.437)/2)": lambda a, b: ((a < 0.437) & (b > 0.437)) / 2,
    "((1 + abs({})) ** -tanh({}))": lambda a, b: (1 + abs(a)) ** -np.tanh(b),
    "max({}, sin({}))": lambda a, b: np.maximum(a, np.sin(b)),
}
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda part: st.one_of([st.builds(_joined(*pair), part, part) for pair in OPERATIONS.items()]),
    max_leaves=8,
)


@settings(max_examples=2)
@given(st.lists(EXPRESSIONS, min_size=30, max_size=30))
def test_random_expressions_are_those_of_numpy(square, expressions):
    texts, x = [f"{text} + x" for text, _ in expressions], square[2]
    for text, (_, meaning), values in zip(texts, expressions, compiled(square, texts), strict=True):
        for found in (values, on_coordinates(text, {}, "it")(x), walked(square, text)):
            np.testing.assert_allclose(
                found, meaning(*x) + x[0], rtol=1e-11, atol=1e-12, err_msg=text
            )


@settings(max_examples=600)
@given(st.text("xy01.e+-*/()[],<>=&|~ '#\nifansorlt_\u2212", max_size=14) | st.text(max_size=6))
def test_any_text_gives_a_value_or_a_message(text):
    try:
        assert on_coordinates(text, {}, "it")(np.ones((2, 3))).shape == (3,)
    except oed.InputError as error:
        assert str(error).startswith("it: ")


def test_the_longest_and_the_deepest_expressions(square):
    x, y = square[2]
    deep = "x"
    for _ in range(120):
        deep = f"y + sin({deep})"
    expected = {"+".join(["x*y"] * 2400): 2400 * x * y, "(" * 249 + "x" + ")" * 249: x, deep: x}
    for _ in range(120):
        expected[deep] = y + np.sin(expected[deep])
    np.testing.assert_allclose(
        compiled(square, list(expected)), list(expected.values()), rtol=1e-11
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x[0] < 0.5", "the coordinates are x, y and z"),
        ("x == 0 or 1", "write each comparison in full"),
        ("sqrt(x - 2)", "undefined at some points"),
        ("[1, 2]**2 > x", "ambiguous"),
    ],
)
def test_slips_in_a_condition(text, message):
    with pytest.raises(oed.InputError, match=message):
        on_coordinates(text, {}, "where")(np.ones((2, 2)))


@pytest.mark.parametrize(
    ("fault", "key", "right"),
    [
        ("time-switch", "goal_mean", 0.3),
        ("whole-numbers", "goal_mean", 0.0625),
        ("divided-integral", "goal_mean", 1.0),
        ("long-sum", "goal_mean", 1.0),
        ("zero-rate", "value", 1.21189632e-4),
        ("interior-values", "goal_mean", 1.0),
        ("interior-values/well", "goal_mean", 1.0),
        ("interior-values/wells", "goal_mean", 0.0),
    ],
)
def test_the_right_value_and_no_warning(fault, key, right):
    result = designed(FAULTS / fault)
    assert np.ravel(result[key])[0] == pytest.approx(right, rel=1e-8, abs=1e-12)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("test", "steps"),
    [("t < 0.1 + 0.2", 2), ("t == 3*0.1", 1), ("t - 0.2 >= 0.1", 5), ("sin(10*pi*t) > 0", 0)],
)
def test_rounding_does_not_flip_a_comparison_of_time(test, steps):
    result = designed(FAULTS / "time-switch", f'model.residual="(u_t - m[0]*({test}))*v*dx"')
    assert result["goal_mean"][0] == pytest.approx(0.1 * steps, abs=1e-12)


def test_factors_and_ratios_of_integrals(tmp_path):
    integrals = '["x*u*dx/(1*dx)", "2*(u*ds)/3 - dx*u", "u*(x < 1)*dx/((x < 1)*dx)"]'
    result = designed(written(tmp_path, CONSTANT), f"goal.integrals={integrals}")
    assert result["goal_mean"] == pytest.approx([1, 2, 1])
    with pytest.raises(oed.InputError, match="only an integral of given data"):
        designed(tmp_path, 'goal.integrals=["u*dx/(m[0]*dx)"]')


@pytest.mark.parametrize(
    ("fault", "overrides", "words"),
    [
        ("frequency-list", [], "[experiments]"),
        ("moving-edge", [], "smooth form"),
        ("thin-domain", [], "typical std of 0.655"),
        ("whole-numbers", ["coefficients.k=1 + abs(m - 1)"], "cannot be differentiated"),
        ("whole-numbers", ['goal={integrals=["(u + (u > 0.03))*dx"]}'], "integral 1 jumps"),
        ("whole-numbers", ['goal={integrals=["u*dx + u*(x > 2)*dx"]}'], "empty set"),
        ("whole-numbers", ['goal={integrals=["(m - 1)**2*dx"]}'], "seems certain"),
        (
            "whole-numbers",
            ["coefficients.k=1 + 3*(x < 0.5) & (x > 0.2)", "model.residual=((1 + k)*u - m)*v*dx"],
            "brackets",
        ),
    ],
)
def test_what_may_be_meant_is_warned_of(fault, overrides, words):
    (warning,) = designed(FAULTS / fault, *overrides).warnings
    assert words in warning


def test_a_missing_derivative_is_never_trusted_or_approved(tmp_path):
    first, again = (designed(FAULTS / "moving-edge", out=tmp_path, report=True) for _ in range(2))
    assert (again["solves"], again.warnings) == (0, first.warnings)
    assert again.accuracy["trusted"] is False
    assert "smooth form" in (tmp_path / "report.html").read_text()
    with pytest.raises(oed.InputError, match="no derivative"):
        oed.run_check(FAULTS / "moving-edge", out=None)


@pytest.mark.parametrize(
    "k", ["1 + (m - 0.5 if m > 0.5 else 0)", "1 if m > -3 else 2", "1 + abs(m - 0.5)*(m - 0.5)"]
)
def test_a_condition_without_a_jump_or_far_from_it_is_sound(k):
    overrides = f"coefficients.k={k}", "unknown.value=x"
    assert designed(FAULTS / "whole-numbers", *overrides).warnings == []


def test_the_cures_that_are_named_work():
    smooth = designed(
        FAULTS / "moving-edge",
        "coefficients.edge=(1 + tanh((m[0] - x)/0.0005))/2",
        "mesh.cells=[4000]",
    )
    assert smooth["prior_value"] == pytest.approx(1.04e-4, rel=1e-3)
    cure = designed(FAULTS / "thin-domain").warnings[0].partition("covariance = ")[2]
    kernel = designed(
        FAULTS / "thin-domain", f'prior={{kind="kernel", covariance={cure}}}', "mesh.cells=[100, 2]"
    )
    assert kernel["goal_prior_std"] == pytest.approx([1, 1])
    assert np.sqrt(1 - kernel["goal_std"][1] ** 2) == pytest.approx(0.80, abs=0.005)
    assert smooth.warnings == kernel.warnings == []


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["model.initial=m", 'goal={integrals=["sqrt(u)*dx"]}'],
        ["model.initial=m", "sensors.reads=sqrt(u)"],
        ["model.initial=1", "model.residual=(u_t + u - sqrt(m))*v*dx"],
        ["model.initial=1", 'model.dirichlet=[{where="x == 0", value="m**0.3"}]'],
    ],
)
def test_an_infinite_derivative_is_refused(overrides):
    with pytest.raises(oed.InputError, match="infinite or undefined"):
        designed(FAULTS / "infinite-slope", *overrides)


def fixed(*conditions, goal="[[0.5, 0.5], [0.25, 0.5]]"):
    text = ", ".join(f'{{value = "m[0]", {condition}}}' for condition in conditions)
    dirichlet = f'model.dirichlet=[{{where = "x == 0", value = 0}}, {text}]'
    return designed(FAULTS / "interior-values", dirichlet, f"goal.points={goal}")


def test_values_are_fixed_where_a_condition_means_them():
    assert fixed('where = "x == 1 or abs(x - 0.5) < 1e-9"')["goal_mean"] == pytest.approx([1, 0.5])
    assert fixed('where = "x == 0.5 and y == 0.5"')["goal_mean"][0] == pytest.approx(1)
    assert fixed('where = "x > 0.4", inside = true')["goal_mean"] == pytest.approx([1, 0.5])
    assert 0.5 < (region := fixed('where = "x > 0.4"'))["goal_mean"][0] < 0.9
    assert region.warnings == []
    with pytest.raises(oed.InputError, match="inside = true"):
        fixed('where = "(x - 0.5)**2 + (y - 0.5)**2 < 0.05"')


def test_a_point_source_is_exact(tmp_path):
    """-u'' = delta(a) has the solution (1 - a) x up to a, which P1 elements meet at the nodes."""
    path = written(tmp_path, CONSTANT)
    overrides = ["mesh={box=[[0], [1]], cells=[5]}", "coefficients.a=0.47", "goal.points=[[0.2]]"]
    overrides += ["model.residual=(u.dx(0)*v.dx(0) - exp(m[0]*x)*delta(a)*v)*dx"]
    overrides += ['model.dirichlet=[{where="boundary", value=0}]']
    problem = loaded(path, *overrides)
    assert outputs(problem)[1] == pytest.approx(np.exp(0.47) * 0.53 * 0.2, rel=1e-12)
    assert designed(path, *overrides)["goal_prior_std"] == pytest.approx(0.47 * outputs(problem)[1])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("delta(3, 0.5)*v*dx", "outside the mesh"),
        ("delta(1)*v*dx", "need y"),
        ("delta(m[0], 0.5)*v*dx", "fixed point"),
        ("delta(t, 0.5)*v*dx", "fixed point"),
        ("delta(1, 0)*v*ds", "under a plain dx"),
        ("delta(1, 0.5)**2*v*dx", "plain factor"),
        ("delta(1, 0.5).dx(0)*v*dx", "plain factor"),
    ],
)
def test_a_point_source_without_meaning_is_refused(tmp_path, term, message):
    with pytest.raises(oed.InputError, match=message):
        designed(written(tmp_path, CONSTANT), f"model.residual=(u - m[0])*v*dx + {term}")


def test_a_fixed_line_that_no_edges_follow_is_warned_of(tmp_path):
    text = """
    mesh = { box = [[0, 0], [1, 1]], cells = [4, 4] }
    prior = { kind = "normal", std = 1 }
    sensors = { grid = 2, noise_std = 0.1 }
    design = { budget = 1 }
    [model]
    residual = "(dot(grad(u), grad(v)) + (u - m)*v) * dx"
    dirichlet = [{ where = "abs(y - 0.5) < 1e-9", value = "0" }]
    """
    assert designed(path := written(tmp_path, text)).warnings == []
    slanted = "model.dirichlet=[{where='abs(2*y - x - 0.5) < 1e-9', value='0'}]"
    assert "no edges of the mesh follow" in designed(path, slanted).warnings[0]
