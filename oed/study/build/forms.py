"""Expressions as UFL, and the coefficients that they name."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oed import limits, storage
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.fem.domain import Domain
from oed.fem.interpolation import field_space, lagrange
from oed.fem.unknowns import assign
from oed.models.flow import navier_stokes
from oed.parallel import from_first, on_first
from oed.study.build.fields import field_from_file
from oed.study.read.expressions import Algebra, Scope, is_plain
from oed.study.read.mesh import mesh_inputs
from oed.study.read.settings import Settings, fingerprint

_SAME_AS_UFL = """grad div curl rot nabla_grad nabla_div Dx Dn dot inner outer cross perp det inv
cofac tr dev sym skew transpose diag diag_vector elem_mult elem_div elem_pow Identity as_vector
as_matrix as_tensor avg jump sqrt exp ln erf sin cos tan sinh cosh tanh asin acos atan atan2 sign
bessel_J bessel_Y bessel_I bessel_K min_value max_value conditional lt le gt ge eq ne And Or Not"""
_TESTS = {("conditional", 0), ("And", 0), ("And", 1), ("Or", 0), ("Or", 1), ("Not", 0)}


def _identity(size: Any) -> Any:
    if size not in (1, 2, 3):
        raise InputError("Identity takes 1, 2 or 3")
    return ufl.Identity(size)


class _Forms(Algebra):
    functions = {name: getattr(ufl, name) for name in _SAME_AS_UFL.split()} | {
        "abs": abs,
        "log": ufl.ln,
        "min": ufl.min_value,
        "max": ufl.max_value,
        "Identity": _identity,
    }

    def __init__(self, domain: Domain) -> None:
        self._parts = {"cell": domain.dx, "exterior_facet": domain.ds, "interior_facet": domain.dS}

    def number(self, value: Any) -> Any:
        if isinstance(value, ufl.classes.Condition):
            return ufl.conditional(value, 1, 0)
        entries = math.prod(getattr(value, "ufl_shape", ()))
        limits.at_most("entries of a tensor", entries, limits.TENSOR_ENTRIES, "simplify")
        return value

    def argument(self, function: str, place: int, value: Any) -> Any:
        if (function, place) not in _TESTS:
            return self.number(value)
        return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)

    def vector(self, entries: list[Any]) -> Any:
        return ufl.as_tensor(entries)

    def method(self, owner: Any, name: str | None, arguments: list[Any], **options: Any) -> Any:
        if isinstance(owner, ufl.Measure) and name is None:
            tags = [t for part in arguments for t in (part if type(part) is tuple else [part])]
            degree = options.get("degree")
            if not all(type(tag) in (int, str) for tag in tags) or degree not in (None, *range(31)):
                raise InputError("a measure takes tags and a degree to 30, as in ds(3, degree=2)")
            measure = self._parts[owner.integral_type()](*tags) if tags else owner
            return measure if degree is None else measure(measure.subdomain_id(), degree=degree)
        if name == "dx":
            return owner.dx(*arguments)
        if arguments in (["+"], ["-"]):
            return owner(*arguments)
        return super().method(owner, name, arguments)


class Vocabulary:
    """What a problem file's expressions can name on a domain.

    A flow is solved only by `settle`, so that mistakes elsewhere are found before that wait.
    """

    def __init__(self, settings: Settings, domain: Domain, cache: Path | None, world: Any) -> None:
        self._settings, self._domain, self._cache, self._world = settings, domain, cache, world
        mesh = domain.mesh
        self._geometry = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
        self._geometry |= {"dx": domain.dx(), "ds": domain.ds(), "dS": domain.dS()}
        straight = mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree == 1
        extras = {"n": ufl.FacetNormal(mesh), "h": ufl.CellDiameter(mesh)}
        if not straight and "h" in settings.uses(settings["model"]["residual"]):
            extras["h"] = _diameters(mesh)
        self._geometry |= {k: v for k, v in extras.items() if k not in settings["coefficients"]}
        self._made: dict[str, Any] = {}
        self._unsolved: list[Callable[[], None]] = []

    def evaluate(self, place: str, source: Any, **names: Any) -> Any:
        definitions = self._settings["coefficients"]
        with at(place):
            scope = Scope(self._geometry | names, definitions, _Forms(self._domain), self._load)
            return scope.evaluate(source)

    def value(self, place: str, source: Any, **names: Any) -> Any:
        """An expression that gives one number at each point."""
        value = self.evaluate(place, source, **names)
        if not is_plain(value) and getattr(value, "ufl_shape", None) != ():
            raise InputError(f"{place} must be one number at each point, not a list or an integral")
        return value

    def unknown(self, place: str, source: Any) -> Any:
        """A value of the unknown, ready to use: a list of numbers, or a field."""
        if isinstance(source, list):
            with at(place):
                return Scope({}, self._settings["coefficients"]).evaluate(source)
        value = self.value(place, source)
        self.settle()
        return value

    def settle(self) -> None:
        while self._unsolved:
            self._unsolved.pop(0)()

    def _load(self, name: str, definition: Any) -> Any:
        if name not in self._made:
            if isinstance(definition, float):  # so that another value needs no compilation
                self._made[name] = fem.Constant(self._domain.mesh, definition)
            elif "file" in definition:
                self._made[name] = field_from_file(
                    self._settings, definition, self._domain, self._world
                )
            else:
                self._made[name] = self._flow(name, definition)
        return self._made[name]

    def _flow(self, name: str, definition: dict[str, Any]) -> Any:
        if name in self._settings.uses(definition):
            raise InputError(f"{brief(name)} is defined by way of itself; break the circle")
        mesh, definitions = self._domain.mesh, self._settings["coefficients"]
        with at("viscosity"):
            viscosity = Scope({}, definitions).evaluate(definition["viscosity"])
        if len(definition["wall"]) != mesh.geometry.dim:
            raise InputError(f"wall must be a list of {mesh.geometry.dim}, one for each axis")
        wall = [self.value("wall", part) for part in definition["wall"]]
        space = field_space(lagrange(mesh, 2, mesh.geometry.dim))
        wind = fem.Function(space.function_space)

        def solve() -> Array:
            with at(f"coefficients.{name}"):
                velocity = navier_stokes(mesh, viscosity, wall)
            own = field_space(velocity.function_space)
            return own.gather(velocity.x.array[: own.local])

        self._unsolved.append(lambda: assign(wind, self._kept(name, solve)[space.ids]))
        return wind

    def _kept(self, name: str, solve: Callable[[], Array]) -> Array:
        """The result of `solve`, from the output folder if an earlier run left it there."""
        if self._cache is None:
            return solve()
        settings, path = self._settings, self._cache / f"flow-{name}.h5"

        key = from_first(
            self._world, lambda: fingerprint(mesh_inputs(settings), settings.behind(name))
        )

        def read() -> Array | None:
            try:
                if (file := storage.open_for(path, key)) is not None:
                    with file:
                        return file["velocity"][()]
            except storage.DAMAGE:
                storage.report_damage(path)
            return None

        def write() -> None:
            with storage.writing(path, key) as file:
                storage.put(file, "velocity", values)

        if (values := from_first(self._world, read)) is None:
            values = solve()
            on_first(self._world, write)
        return values


def _diameters(mesh: Any) -> Any:
    """UFL has no diameter for a curved cell, so take that of its vertices."""
    sizes = fem.Function(lagrange(mesh, 0))
    sizes.x.array[:] = mesh.h(mesh.topology.dim, np.arange(len(sizes.x.array), dtype=np.int32))
    return sizes
