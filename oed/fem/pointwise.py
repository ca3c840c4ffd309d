"""UFL expressions at given points of a mesh, exactly and without compiling anything.

DOLFINx evaluates an expression at the same reference points in every cell. Sensors and point
sources are each somewhere else in theirs, so here the expression is walked with NumPy.
"""

import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
import ufl
from scipy import sparse, special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_arguments
from ufl.corealg.traversal import unique_pre_traversal

from oed.arrays import EPSILON, Array
from oed.errors import InputError
from oed.fem.entities import own_cells
from oed.fem.points import locate, refuse_outside
from oed.fem.spaces import is_nodal, parts, space_of
from oed.linalg.matrices import summed

_OPERATORS: dict[Any, Any] = {
    classes.Sum: operator.add, classes.Product: operator.mul, classes.Division: np.divide,
    classes.Power: np.power, classes.Abs: np.abs, classes.Sqrt: np.sqrt, classes.Exp: np.exp,
    classes.Ln: np.log, classes.Sin: np.sin, classes.Cos: np.cos, classes.Tan: np.tan,
    classes.Sinh: np.sinh, classes.Cosh: np.cosh, classes.Tanh: np.tanh, classes.Asin: np.arcsin,
    classes.Acos: np.arccos, classes.Atan: np.arctan, classes.Atan2: np.arctan2,
    classes.Erf: special.erf, classes.BesselJ: special.jv, classes.BesselY: special.yv,
    classes.BesselI: special.iv, classes.BesselK: special.kv, classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum, classes.LT: np.less, classes.LE: np.less_equal,
    classes.GT: np.greater, classes.GE: np.greater_equal, classes.EQ: np.equal,
    classes.NE: np.not_equal, classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or, classes.NotCondition: np.logical_not,
    classes.Conditional: np.where, classes.Conj: np.real, classes.Real: np.real,
}  # fmt: skip


def _components(function_space: Any) -> list[tuple[Any, Array]]:
    """For each entry of a function's value: its scalar element, and its dofs in each cell."""
    if not hasattr(function_space, "_oed_components"):  # collapsing is worth doing only once
        found = []
        for part, dofs, components in parts(function_space):
            if not is_nodal(part):
                raise InputError("values at points need Lagrange elements; use an integral")
            width, element = part.dofmap.index_map_bs, part.element.basix_element
            found += [(element, dofs[part.dofmap.list * width + k]) for k in range(len(components))]
        function_space._oed_components = found
    return function_space._oed_components


@dataclass(frozen=True, eq=False)
class Points:
    """`count` points, as pairs of a point and one of this rank's cells that holds it.

    What jumps at a point, as a gradient may, is the mean over the cells that meet there.

    Attributes:
        point, cell, reference, share: for each pair, the point's number, the cell, the point's
            place in the reference cell, and the pair's share of the mean.
    """

    mesh: Any
    count: int
    point: Array
    cell: Array
    reference: Array
    share: Array
    _tables: dict[Any, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def at(cls, mesh: Any, positions: Array, labels: Sequence[str]) -> "Points":
        """One outside the mesh is refused by its label."""
        found, mine, outside = locate(mesh, positions)
        refuse_outside(positions, outside, labels)
        cells = own_cells(mesh)
        nearest = summed(mesh.comm, np.where(mine, found.distance, 0.0))
        point, cell, reference = np.zeros(0, int), np.zeros(0, int), found.reference[:0]
        if len(cells):
            reach = nearest + 1e-9 * cells.radii[found.cell]
            reach += 16 * EPSILON * np.abs(positions).max(axis=1)
            near = np.flatnonzero(found.distance <= reach)
            corners = cells.connectivity
            starts = np.arange(len(cells) + 1) * corners.shape[1]
            incidence = sparse.csr_array((np.ones(corners.size), corners.ravel(), starts))
            which, cell = (incidence[found.cell[near]] @ incidence.T).nonzero()
            tried = cells.project(cell, positions[point := near[which]])
            holds = (tried.distance <= reach[point]) | (cell == found.cell[point])
            point, cell, reference = point[holds], cell[holds], tried.reference[holds]
        meeting = summed(mesh.comm, np.bincount(point, minlength=len(positions)).astype(float))
        return cls(mesh, len(positions), point, cell, reference, 1 / meeting[point])

    @classmethod
    def at_nodes(cls, function_space: Any, once: bool = False) -> "Points":
        """The nodes of a scalar Lagrange space in canonical order, each in its own cells.

        With `once`, each is in just one of a rank's cells, which will do for what does not jump.
        """
        mesh, count = function_space.mesh, len(own_cells(function_space.mesh))
        space, places = space_of(function_space, mesh.comm), function_space.element.basix_element
        canonical = space.ids_with_ghosts  # type: ignore[attr-defined]
        nodes = function_space.dofmap.list[:count].ravel()
        pairs = np.arange(len(nodes))
        if once:
            of_node = np.full(len(canonical), -1)
            of_node[nodes] = pairs
            pairs = of_node[of_node >= 0]
        point, (cell, corner) = canonical[nodes[pairs]], np.divmod(pairs, places.dim)
        meeting = summed(mesh.comm, np.bincount(point, minlength=space.size).astype(float))
        return cls(mesh, space.size, point, cell, places.points[corner], 1 / meeting[point])

    @classmethod
    def at_centres(cls, mesh: Any) -> "Points":
        """One in each of this rank's cells, numbered as those are."""
        cells = own_cells(mesh)
        numbers, centre = np.arange(len(cells)), cells.reference_nodes.mean(axis=0)
        return cls(
            mesh,
            len(cells),
            numbers,
            numbers,
            np.tile(centre, (len(cells), 1)),
            np.ones(len(cells)),
        )

    def only(self, kept: Array) -> "Points":
        """The points with these distinct numbers, in this order."""
        numbers = np.full(self.count, -1)
        numbers[kept] = np.arange(len(kept))
        own = numbers[self.point] >= 0
        pairs = numbers[self.point[own]], self.cell[own], self.reference[own], self.share[own]
        return Points(self.mesh, len(kept), *pairs)

    def pieces(self, most: int = 50_000) -> Iterator["Points"]:
        """A share of the pairs at a time, so that the tables of a whole mesh are never held."""
        for start in range(0, len(self.point), most):
            pairs = self.point, self.cell, self.reference, self.share
            yield Points(self.mesh, self.count, *(each[start : start + most] for each in pairs))

    def then(self, other: "Points") -> "Points":
        """These points, followed by the `other` ones."""
        ours = self.point, self.cell, self.reference, self.share
        theirs = other.point + self.count, other.cell, other.reference, other.share
        joined = map(np.concatenate, zip(ours, theirs, strict=True))
        return Points(self.mesh, self.count + other.count, *joined)

    def dofs(self, function_space: Any) -> Array:
        """(pairs, k): this rank's numbers of the degrees of freedom in each pair's cell."""
        return np.hstack([dofs[self.cell] for _, dofs in _components(function_space)])

    def table(self, element: Any, axes: tuple[int, ...]) -> Array:
        """(pairs, k): an element's basis functions, differentiated along these axes of space."""
        if (key := (id(element), axes)) not in self._tables:
            cells, top = own_cells(self.mesh), self.reference.shape[1]
            if len(axes) > 1 and not self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
                raise InputError("second derivatives at a point need straight-sided simplices")
            values = element.tabulate(len(axes), np.ascontiguousarray(self.reference))[..., 0]
            table = np.zeros(values.shape[1:])
            inverse = axes and np.linalg.pinv(cells.jacobians(self.cell, self.reference))
            for along in itertools.product(range(top), repeat=len(axes)):
                factors = [inverse[:, a, i, None] for a, i in zip(along, axes, strict=True)]  # type: ignore[call-overload]
                table += (
                    np.prod(factors, axis=0) * values[basix.index(*map(along.count, range(top)))]
                )
            # So that a sensor on a fixed boundary reads exactly the fixed value.
            table[np.abs(table) < 1e-14 * np.abs(table).max(axis=1, keepdims=True)] = 0.0
            self._tables[key] = table
        return self._tables[key]


class AtPoints:
    """A scalar UFL expression with up to two arguments, ready to evaluate at `Points`."""

    def __init__(self, expression: Any) -> None:
        self._expression = expand_indices(expand_derivatives(ufl.as_ufl(expression)))
        self.spaces = [argument.ufl_function_space() for argument in extract_arguments(expression)]
        for node in unique_pre_traversal(self._expression):
            known = classes.SpatialCoordinate | classes.CellDiameter
            geometric = isinstance(node, classes.GeometricQuantity) and not isinstance(node, known)
            if geometric or isinstance(node, classes.Restricted):
                raise InputError("a facet's normal or side has no meaning at a point; remove it")

    @property
    def may_jump(self) -> bool:
        """Whether its value at a point may differ among the cells that meet there."""
        return any(
            isinstance(node, classes.Grad | classes.CellDiameter | classes.Conditional)
            or (
                isinstance(node, classes.Coefficient)
                and any(e.discontinuous for e, _ in _components(node.ufl_function_space()))
            )
            for node in unique_pre_traversal(self._expression)
        )

    def __call__(self, points: Points) -> Array:
        """(pairs, k, l), each pair times its share; k and l are 1 where there is no argument."""
        widths = [points.dofs(space).shape[1] for space in self.spaces]
        shape = len(points.cell), *widths, *[1] * (2 - len(widths))
        if not len(points.cell):
            return np.zeros(shape)
        known: dict[int, Any] = {}

        def value(node: Any) -> Any:
            if id(node) not in known:
                function = _OPERATORS.get(type(node))
                known[id(node)] = (
                    function(*map(value, node.ufl_operands)) if function else _leaf(node, points)
                )
            return known[id(node)]

        with np.errstate(all="ignore"):
            return np.broadcast_to(value(self._expression) * points.share[:, None, None], shape)


def _leaf(node: Any, points: Points) -> Any:
    """An entry of a terminal, or of one of its derivatives."""
    indices: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
    entry, axes = indices[: len(node.ufl_shape)], indices[len(node.ufl_shape) :]
    if isinstance(node, classes.ScalarValue | classes.Zero):
        return np.float64(float(node))
    if isinstance(node, classes.Identity):
        return np.float64(entry[0] == entry[1])
    if isinstance(node, classes.Constant):
        return node.value[entry]
    if isinstance(node, classes.CellDiameter):
        return points.mesh.h(points.mesh.topology.dim, points.cell.astype(np.int32))[:, None, None]
    if isinstance(node, classes.SpatialCoordinate):
        cells = own_cells(points.mesh)
        corners = cells.points[cells.connectivity[points.cell], entry[0]]
        return (cells.basis.values(points.reference) * corners).sum(axis=1)[:, None, None]
    components = _components(node.ufl_function_space())
    place = int(np.ravel_multi_index(entry, node.ufl_shape)) if entry else 0
    table = points.table(components[place][0], axes)
    if isinstance(node, classes.Coefficient):
        return (table * node.x.array[components[place][1][points.cell]]).sum(axis=1)[:, None, None]
    widths = [element.dim for element, _ in components]
    table = np.pad(table, ((0, 0), (sum(widths[:place]), sum(widths[place + 1 :]))))
    return table[:, :, None] if node.number() == 0 else table[:, None, :]
