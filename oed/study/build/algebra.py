"""The operators and functions of expressions, in UFL."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from oed import limits
from oed.errors import InputError
from oed.fem.domain import Domain
from oed.fem.forms import Form, delta
from oed.fem.points import bounding_box
from oed.fem.rewriting import nodes
from oed.progress import log
from oed.study.read.expressions import Algebra, is_plain
from oed.study.read.tables import in_plane

_SAME_AS_UFL = """grad div curl rot nabla_grad nabla_div Dx Dn dot inner outer cross perp det inv
cofac tr dev sym skew transpose diag diag_vector elem_mult elem_div elem_pow Identity as_vector
as_matrix as_tensor avg jump sqrt exp ln erf sin cos tan sinh cosh tanh asin acos atan atan2 sign
min_value max_value conditional lt le gt ge And Or Not"""
_TESTS = {("conditional", 0), ("And", 0), ("And", 1), ("Or", 0), ("Or", 1), ("Not", 0)}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_MEASURES = (ufl.Measure, ufl.measure.MeasureSum)
_NODES = 100  # of the trapezoidal rules below, which converge exponentially


def _identity(size: Any) -> Any:
    if size not in (1, 2, 3):
        raise InputError("Identity takes 1, 2 or 3")
    return ufl.Identity(int(size))


def _of_whole_order(function: Callable[[int, Any], Any]) -> Callable[[Any, Any], Any]:
    def checked(order: Any, x: Any) -> Any:
        if not is_plain(order) or order % 1 or not 0 <= order <= 20:
            raise InputError("a Bessel function in a form needs a whole order from 0 to 20")
        return function(int(order), x)

    return checked


def _bessel_i(order: int, x: Any) -> Any:
    """C has no modified Bessel functions, so these are their integral representations."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    weights = np.sin(angles) ** (2 * order)
    terms = (
        w * ufl.exp(x * c) for w, c in zip(weights / weights.sum(), np.cos(angles), strict=True)
    )
    return (x / 2) ** order / math.factorial(order) * sum(terms)


def _bessel_k(order: int, x: Any) -> Any:
    step = ufl.ln(1 + (y := (40 + 4 * order) / x) + ufl.sqrt(y * (2 + y))) / _NODES
    places = [(k + 0.5) * step for k in range(_NODES)]
    return step * sum(ufl.exp(-x * ufl.cosh(s)) * ufl.cosh(order * s) for s in places)


def _has(value: Any, *kinds: Any) -> bool:
    return not is_plain(value) and any(True for _ in nodes(value, *kinds))


class Forms(Algebra):
    """Expressions on a domain.

    Args:
        is_given: whether a terminal holds data, rather than a state, an unknown or the time.
        settle: makes that data ready to use.
    """

    def __init__(
        self, domain: Domain, is_given: Callable[[Any], bool], settle: Callable[[], None]
    ) -> None:
        self._domain, self._is_given, self._settle = domain, is_given, settle
        self._parts = {"cell": domain.dx, "exterior_facet": domain.ds, "interior_facet": domain.dS}
        self._extent = float(np.abs(bounding_box(domain.mesh)).max())
        self._deltas: dict[tuple[float, ...], Any] = {}
        bessel = {"J": ufl.bessel_J, "Y": ufl.bessel_Y, "I": _bessel_i, "K": _bessel_k}
        self.functions = {
            **{name: getattr(ufl, name) for name in _SAME_AS_UFL.split()},
            **{f"bessel_{kind}": _of_whole_order(function) for kind, function in bessel.items()},
            "abs": abs, "log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value,
            "Identity": _identity, "delta": self._delta, "eq": self._equal,
            "ne": lambda a, b: ufl.Not(self._equal(a, b)),
        }  # fmt: skip

    def _is_data(self, value: Any) -> bool:
        terminals = () if is_plain(value) else nodes(value, classes.FormArgument, ufl.Constant)
        return all(map(self._is_given, terminals))

    def _equal(self, a: Any, b: Any) -> Any:
        """Coordinates that should be equal often differ in their last digits."""
        if not all(map(self._is_data, (a, b))):
            return ufl.eq(a, b)
        bare = any(
            isinstance(s, classes.Indexed) and _has(s, classes.SpatialCoordinate) for s in (a, b)
        )
        return ufl.le(abs(a - b), 1e-13 * (ufl.max_value(abs(a), abs(b)) + bare * self._extent))

    def _delta(self, *coordinates: Any) -> Any:
        mesh = self._domain.mesh
        entries = [
            c[k] if getattr(c, "ufl_shape", ()) else c
            for c in coordinates
            for k in range(math.prod(getattr(c, "ufl_shape", ())))
        ]
        varying = classes.GeometricQuantity, classes.FormArgument
        if not entries or any(
            _has(entry, *varying) or not self._is_data(entry) for entry in entries
        ):
            raise InputError(
                "delta takes a fixed point, as in delta(900, 400): numbers or constant "
                "coefficients; for a source that moves, use a narrow Gaussian"
            )
        point = np.array([[_value_of(entry) for entry in entries]])
        key = tuple(in_plane(point, mesh.geometry.dim, self._domain.plane)[0])
        if key not in self._deltas:
            self._deltas[key] = delta(mesh, key)
        return self._deltas[key]

    def shape(self, value: Any) -> tuple[int, ...]:
        return tuple(getattr(value, "ufl_shape", ()))

    def number(self, value: Any) -> Any:
        if isinstance(value, classes.Condition):
            return ufl.conditional(value, 1, 0)
        limits.at_most(
            "entries of a tensor", math.prod(self.shape(value)), limits.TENSOR_ENTRIES, "simplify"
        )
        return value

    def argument(self, function: str, place: int, value: Any) -> Any:
        if isinstance(value, (ufl.Form, *_MEASURES)):
            raise InputError(f"{function} cannot take an integral; put it inside the integral")
        if (function, place) not in _TESTS:
            return self.number(value)
        return value if isinstance(value, classes.Condition) else ufl.ne(value, 0)

    def arithmetic(self, sign: str, left: Any, right: Any) -> Any:
        if sign == "**":
            return self._power(left, right)
        if sign == "*" and isinstance(left, _MEASURES):
            left, right = right, left
        if sign in "*/" and ufl.Form in (type(left), type(right)):
            return self._scaled(sign, left, right)
        return _OPERATORS[sign](left, right)

    def _power(self, base: Any, exponent: Any) -> Any:
        if isinstance(base, ufl.Form):
            raise InputError("a power of an integral is not supported; predict the integral itself")
        spatial = classes.CompoundDerivative, classes.FacetNormal, classes.FormArgument
        is_field = any(
            getattr(n, "x", None) is not None for n in nodes(ufl.as_ufl(base), ufl.Coefficient)
        )
        if self.shape(base) and not (is_field or _has(base, *spatial[:2])):
            log.warning(
                "the square of a list is taken as one number, the sum of its entries' squares. If "
                "that is meant, write it as inner(w, w); if each entry is a case of its own, such "
                "as a frequency, use [experiments]"
            )
        return base**exponent

    def _scaled(self, sign: str, left: Any, right: Any) -> Any:
        """A factor beside an integral goes inside it."""
        if isinstance(right, ufl.Form) and (sign == "/" or isinstance(left, ufl.Form)):
            left, right = (right, left) if sign == "*" and self._is_data(left) else (left, right)
            right = self._integrated(right)
        elif isinstance(right, ufl.Form):
            left, right = right, left
        if not isinstance(left, ufl.Form):
            return _OPERATORS[sign](left, right)
        if isinstance(right, _MEASURES) or self.shape(right):
            raise InputError("an integral can be multiplied only by a number; check its brackets")
        parts = [i.reconstruct(_OPERATORS[sign](i.integrand(), right)) for i in left.integrals()]
        return ufl.Form(parts)

    def _integrated(self, form: ufl.Form) -> Any:
        if not self._is_data(form):
            raise InputError(
                "only an integral of given data, such as 1*dx, can multiply or divide another; "
                "predict the two integrals as components of the goal"
            )
        self._settle()
        mesh = self._domain.mesh
        value = mesh.comm.allreduce(Form(form).scalar()) if not form.empty() else 0.0
        if not value or not math.isfinite(value):
            raise InputError(
                "an integral that multiplies or divides is zero or undefined; check its set"
            )
        return fem.Constant(mesh, value)

    def vector(self, entries: list[Any]) -> Any:
        return ufl.as_tensor(entries)

    def method(self, owner: Any, name: str | None, arguments: list[Any], **options: Any) -> Any:
        if isinstance(owner, ufl.Measure) and name is None:
            tags = [t for part in arguments for t in (part if type(part) is tuple else [part])]
            degree = options.get("degree")
            if not all(type(tag) in (int, str) for tag in tags) or degree not in (None, *range(31)):
                raise InputError("a measure takes tags and a degree to 30, as in ds(3, degree=2)")
            measure = self._parts[owner.integral_type()](*tags) if tags else owner
            return (
                measure if degree is None else measure(measure.subdomain_id(), degree=int(degree))
            )
        if name == "dx":
            return owner.dx(*arguments)
        if arguments in (["+"], ["-"]):
            return owner(*arguments)
        return super().method(owner, name, arguments)


def _value_of(constant: Any) -> float:
    """Of an expression in numbers and constants alone."""
    if is_plain(constant):
        return float(constant)
    values = {node: ufl.as_ufl(float(node.value)) for node in nodes(constant, ufl.Constant)}
    return float(ufl.replace(constant, values)(()))
