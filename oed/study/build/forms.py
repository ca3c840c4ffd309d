"""The names that a problem file's expressions can use on a mesh: geometry and coefficients."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

from oed import storage
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.fem.domain import Domain
from oed.fem.interpolation import cell_sizes, field_space, lagrange
from oed.fem.unknowns import assign
from oed.models.flow import check_wall, shared_velocity
from oed.parallel import from_first, on_first
from oed.study.build.algebra import Forms
from oed.study.build.fields import field_from_file
from oed.study.read.expressions import Scope, is_plain
from oed.study.read.keys import flow_key
from oed.study.read.settings import Settings


class Vocabulary:
    """Evaluates a problem file's expressions as UFL on a domain.

    A flow is solved only by `settle`, so that mistakes elsewhere are found before that wait.

    Args:
        cache: the folder that keeps flows, if any.
        world: all the ranks, which may hold several copies of the domain.

    Attributes:
        flows: the velocities that are solved for.
    """

    def __init__(self, settings: Settings, domain: Domain, cache: Path | None, world: Any) -> None:
        self.settings, self._domain, self._cache, self._world = settings, domain, cache, world
        self._label, self._made, self.flows = "", dict[str, Any](), list[Any]()
        self._unsolved: list[Callable[[], None]] = []
        self._algebra = Forms(domain, self._is_given, self.settle)

    def in_experiment(self, name: str) -> "Vocabulary":
        """With the experiment's coefficients. What those do not affect is shared."""
        other = object.__new__(Vocabulary)
        vars(other).update(vars(self))
        other.settings = self.settings.changed(**self.settings["experiments"][name])
        other._label = f"-{list(self.settings['experiments']).index(name) + 1}"
        return other

    def _is_given(self, terminal: Any) -> bool:
        return any(terminal is made for made in self._made.values()) or hasattr(terminal, "of_mesh")

    def _geometry(self, used: set[str]) -> dict[str, Any]:
        domain, mesh = self._domain, self._domain.mesh
        names = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
        names |= {"dx": domain.dx(), "ds": domain.ds()}
        straight = mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree == 1
        extras = {
            "dS": domain.dS,
            "n": lambda: ufl.FacetNormal(mesh),
            "h": lambda: ufl.CellDiameter(mesh) if straight else cell_sizes(mesh),
        }
        free = used - self.settings["coefficients"].keys()
        return names | {name: make() for name, make in extras.items() if name in free}

    def evaluate(self, place: str, source: Any, /, **names: Any) -> Any:
        """The value of `source`, which stands at `place`, with these further names."""
        definitions = self.settings["coefficients"]
        with at(place):
            names = {name: value for name, value in names.items() if name not in definitions}
            known = self._geometry(self.settings.uses(source)) | names
            return Scope(known, definitions, self._algebra, self._load).evaluate(source)

    def value(self, place: str, source: Any, size: int | None = None, /, **names: Any) -> Any:
        """One number at each point or, with a `size`, a list of so many. 0 serves for both."""
        value = self.evaluate(place, source, **names)
        shape = () if is_plain(value) else getattr(value, "ufl_shape", None)
        if size is None and shape != ():
            raise InputError(f"{place} must be one number at each point, not a list or an integral")
        if size is None:
            return value
        if shape == (size,):
            return [value[k] for k in range(size)]
        if shape == () and (size == 1 or (is_plain(value) and value == 0)):
            return [value] * size
        raise InputError(f"{place} must be a list of {size}, one for each axis of the mesh")

    def field(self, place: str, table: dict[str, Any]) -> Any:
        """The field in the file that a table names."""
        with at(place):
            return field_from_file(self.settings, table, self._domain, self._world)

    def settle(self) -> None:
        while self._unsolved:
            self._unsolved.pop(0)()

    def _load(self, name: str, definition: Any) -> Any:
        # Experiments share what their coefficients leave as it is.
        coefficients = self.settings["coefficients"]
        key = repr([name, [coefficients.get(k) for k in sorted(self.settings.uses(name))]])
        if key not in self._made:
            if isinstance(definition, float):  # so that another value needs no compilation
                self._made[key] = fem.Constant(self._domain.mesh, definition)
            elif "flow" in definition:
                self._made[key] = self._flow(name, definition)
            else:
                self._made[key] = field_from_file(
                    self.settings, definition, self._domain, self._world
                )
        return self._made[key]

    def _flow(self, name: str, definition: dict[str, Any]) -> Any:
        if name in self.settings.uses(definition):
            raise InputError(f"{brief(name)} is defined by way of itself; break the circle")
        mesh = self._domain.mesh
        with at("viscosity"):
            viscosity = Scope({}, self.settings["coefficients"]).evaluate(definition["viscosity"])
        if len(definition["wall"]) != mesh.geometry.dim:
            raise InputError(f"wall must be a list of {mesh.geometry.dim}, one for each axis")
        wall = [self.value("wall", part) for part in definition["wall"]]
        space = field_space(lagrange(mesh, 2, mesh.geometry.dim))
        self.flows.append(wind := fem.Function(space.function_space))

        def solve() -> Array:
            coarse = getattr(self._domain, "coarse", None)
            return shared_velocity(mesh, viscosity, wall, self._world, coarse)

        def settle() -> None:
            with at(f"coefficients.{name}"):
                check_wall(mesh, wall)  # an earlier version stored flows that cannot be
                assign(wind, self._kept(name, solve)[space.ids])

        self._unsolved.append(settle)
        return wind

    def _kept(self, name: str, solve: Callable[[], Array]) -> Array:
        """The result of `solve`, from the output folder if an earlier run left it there."""
        if self._cache is None:
            return solve()
        path = self._cache / f"flow-{name}{self._label}.h5"
        key = from_first(self._world, lambda: flow_key(self.settings, name))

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
