"""Rewrites forms on submeshes as forms on the whole mesh.

An integral gets the root's cells or facets as its region. Each field gives way to its twin, on the
side of the facet where it lives.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fetiocp.assembly.fields import Field
from fetiocp.assembly.integrals import region_ids, tags_of
from fetiocp.assembly.places import Patch, Place, patches
from fetiocp.compat import constant_on, rebuilt
from fetiocp.errors import InputError
from fetiocp.meshes.lifting import lifted, seen_on
from fetiocp.meshes.locating import Region
from fetiocp.meshes.placement import is_within, placement_of, root_of
from fetiocp.meshes.regions import Regions, cells_at_facets


class Lifter:
    """One problem's forms on its `mesh`, with one twin for each `Function` and `Constant`."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._fields: dict[fem.Function, Field] = {}
        self._constants: dict[fem.Constant, fem.Constant] = {}
        self._parameters: dict[fem.Constant, fem.Function] = {}
        self._regions: dict[str, Regions] = defaultdict(Regions)
        self._numbers: dict[Hashable, int] = {}

    def parameter(self, constant: fem.Constant) -> Field:
        """Make a `Constant` an unknown. A field then stands for it in all that is lifted."""
        field = Field.for_parameter(self.mesh, constant)
        self._parameters[self.constant(constant)] = field.twin
        return field

    def field(self, function: fem.Function) -> Field:
        if function not in self._fields:
            self._fields[function] = Field.on(self.mesh, function)
        return self._fields[function]

    def constant(self, constant: fem.Constant) -> fem.Constant:
        if constant.ufl_domain() == self.mesh.ufl_domain():
            return constant
        if constant not in self._constants:
            self._constants[constant] = constant_on(self.mesh, constant)
        return self._constants[constant]

    def form(self, name: str, form: ufl.Form) -> ufl.Form:
        """The same form on the whole mesh. `name` is for errors. Collective."""
        on_interfaces = any(
            isinstance(integral.subdomain_data(), Regions)
            for integral in form.integrals_by_type("interior_facet")
        )
        if domains_of(form) != {self.mesh.ufl_domain()} or on_interfaces:
            form = ufl.Form(
                [
                    part
                    for integral in form.integrals()
                    for part in self._integrals(name, integral, tags_of(form, integral))
                ]
            )
        if self._parameters:
            return ufl.Form(list(map(self._with_parameters, form.integrals())))
        return form

    def expression(self, name: str, expression: Expr) -> tuple[Expr, Region]:
        """The same for an expression, with the region in which it has values. Collective."""
        mesh, expression = self.mesh, expand_derivatives(expression)
        if placement_of(mesh):  # a boundary or an initial value may hold data of the whole mesh
            expression = seen_on(mesh, expression, name)
        places = [Place(mesh, domain, user) for domain, user in _users(expression).items()]
        cells = Place(mesh, mesh.ufl_domain()).inside
        cells = np.logical_and.reduce([cells, *(p.inside for p in places if not p.of_facets)])
        facets = [place.inside for place in places if place.of_facets]
        if not facets and extract_type(expression, classes.GeometricFacetQuantity):
            facets = [cells_at_facets(mesh, cells) == 1]
        lifted = _Rewriter(self, Patch("cell", np.zeros(0, int)), name).visit(expression, None)
        if any(
            f.function_space.element.needs_dof_transformations for f in extract_coefficients(lifted)
        ):
            mesh.topology.create_entity_permutations()
        region = Region(mesh, cells, np.logical_and.reduce(facets) if facets else None)
        return ufl.replace(lifted, self._parameters), region

    def _with_parameters(self, integral: ufl.Integral) -> ufl.Integral:
        """Unlike a `Constant`, a field needs a side on interior facets."""
        integrand, fields = integral.integrand(), self._parameters
        if integral.integral_type() == "interior_facet":
            nodes = unique_pre_traversal(integrand := expand_derivatives(integrand))
            sided = {n: ufl.replace(n, fields) for n in nodes if isinstance(n, classes.Restricted)}
            fields = {constant: field("+") for constant, field in fields.items()} | sided
        return integral.reconstruct(ufl.replace(integrand, fields))

    def _integrals(self, name: str, integral: ufl.Integral, tags: object) -> Iterator[ufl.Integral]:
        """Terms under one measure share a region, and with that a kernel and its rule."""
        integrand = expand_derivatives(integral.integrand())
        users = _users(integrand)
        places = [Place(self.mesh, domain, user) for domain, user in users.items()]
        measure = (integral.integral_type(), integral.ufl_domain(), id(tags), region_ids(integral))
        for patch in patches(name, self.mesh, integral, tags, places):
            regions, sides = self._regions[patch.kind], () if patch.kind == "cell" else tuple(users)
            if (key := (measure, patch.kind, sides)) not in self._numbers:
                self._numbers[key] = regions.enter(patch.entities)
            yield ufl.Integral(
                _Rewriter(self, patch, name).visit(integrand, None),
                patch.kind,
                self.mesh.ufl_domain(),
                self._numbers[key],
                integral.metadata(),
                regions,
            )


def domains_of(thing: ufl.Form | Expr) -> set[ufl.Mesh]:
    """The meshes of an expression, or of a form's measures and of all that is under them."""
    if isinstance(thing, ufl.Form):
        return {d for i in thing.integrals() for d in (i.ufl_domain(), *domains_of(i.integrand()))}
    terminals = traverse_unique_terminals(thing)
    return {domain for each in terminals for domain in ufl.domain.extract_domains(each)}


def common_mesh(mesh: Mesh, things: Mapping[str, ufl.Form | Expr]) -> Mesh:
    """`mesh` if all these things are on it, and else the one that all meshes were taken from."""
    root, domains = root_of(mesh), {name: domains_of(thing) for name, thing in things.items()}
    for name, own in domains.items():
        if not all(is_within(domain, root) for domain in own):
            raise InputError(
                f"{name} holds data or a measure from another mesh than the state's, with no "
                "common parent. Interpolate the data onto the state's mesh, or take both meshes "
                "from one Domain, with domain.submesh."
            )
    return mesh if {mesh.ufl_domain()}.issuperset(set().union(*domains.values())) else root


def _users(integrand: Expr) -> dict[ufl.Mesh, str]:
    """The meshes that an integrand needs a cell or a facet of, each with something that does."""
    users = {}
    for terminal in traverse_unique_terminals(integrand):
        needs_cell = classes.FormArgument | classes.GeometricQuantity
        if isinstance(terminal, needs_cell) and not isinstance(terminal, ufl.SpatialCoordinate):
            users[ufl.domain.extract_unique_domain(terminal)] = _called(terminal)
    return dict(sorted(users.items(), key=lambda user: user[0].ufl_id()))


def _called(terminal: Expr) -> str:
    if isinstance(terminal, fem.Function):
        return f"the Function {terminal.name!r}"
    return "the test function" if isinstance(terminal, ufl.Argument) else type(terminal).__name__


class _Rewriter:
    """Takes an integrand whose gradients are of terminals, and moves restrictions down to those."""

    def __init__(self, lifter: Lifter, patch: Patch, name: str) -> None:
        self._lifter, self._patch, self._name = lifter, patch, name
        self._asked: dict[Expr, set[str]] = defaultdict(set)
        self.visit: Callable[[Expr, str | None], Expr] = functools.cache(self._visit)

    def _visit(self, node: Expr, side: str | None) -> Expr:
        if isinstance(node, classes.Restricted):
            return self.visit(node.ufl_operands[0], node.side())
        if isinstance(node, fem.Constant):
            return self._lifter.constant(node)
        if isinstance(node, ufl.SpatialCoordinate):
            return ufl.SpatialCoordinate(self._lifter.mesh)
        if isinstance(node, classes.Grad | classes.FormArgument | classes.GeometricQuantity):
            return self._located(node, side)
        if not node.ufl_operands:
            return node
        return rebuilt(node, [self.visit(operand, side) for operand in node.ufl_operands])

    def _located(self, node: Expr, asked: str | None) -> Expr:
        """A terminal or a gradient of one, on its side."""
        terminal, order = node, 0
        while isinstance(terminal, classes.Grad):
            terminal, order = terminal.ufl_operands[0], order + 1
        domain = ufl.domain.extract_unique_domain(terminal)
        place = Place(self._lifter.mesh, domain, _called(terminal))
        value = self._twin(terminal, place)
        for _ in range(order):
            value = ufl.grad(value)
            if place.of_facets:
                normal = ufl.FacetNormal(self._lifter.mesh)
                value = ufl.dot(value, ufl.Identity(len(normal)) - ufl.outer(normal, normal))
        if self._patch.kind != "interior_facet":
            return value
        alike = place.of_facets or (not order and _is_single_valued(terminal))
        return value(self._side(terminal, place, asked, alike))

    def _side(self, terminal: Expr, place: Place, asked: str | None, alike: bool) -> str:
        if only := self._patch.sides.get(place.domain):
            self._asked[terminal].update(asked or "")
            if len(self._asked[terminal]) > 1:
                raise InputError(
                    f"{self._name} takes {place.user} from both sides of facets, as jump and avg "
                    f"do, but it lives on {place.name}, which has only one of them. Write the "
                    "jump between two fields, as in y1 - y2."
                )
            return only
        if asked or self._patch.default or alike:
            return asked or self._patch.default or "+"
        raise InputError(
            f"{self._name} holds {place.user}, or its gradient, on facets where it has two values. "
            'Choose one with ("+") or ("-"), which for domain.interface(a, b) are a and b.'
        )

    def _twin(self, terminal: Expr, place: Place) -> Expr:
        mesh = self._lifter.mesh
        if isinstance(terminal, fem.Function):
            field = self._lifter.field(terminal)
            return field.lifted.value(field.twin)
        if isinstance(terminal, ufl.Argument):
            seen = lifted(terminal.ufl_function_space(), mesh)
            return seen.value(ufl.Argument(seen.space, terminal.number()))
        if not place.of_facets or isinstance(terminal, ufl.SpatialCoordinate):
            return type(terminal)(mesh)
        longest = isinstance(terminal, classes.CellDiameter | classes.MaxCellEdgeLength)
        if isinstance(terminal, classes.CellVolume) or (longest and mesh.topology.dim == 2):
            return ufl.FacetArea(mesh)
        if longest and mesh.ufl_cell().is_simplex:
            return ufl.MaxFacetEdgeLength(mesh)
        raise InputError(
            f"{self._name} holds the {place.user} of {place.name}, which is made of facets. Use a "
            "quantity of the cells beside it, such as the FacetNormal of their mesh."
        )


def _is_single_valued(terminal: Expr) -> bool:
    if isinstance(terminal, classes.FormArgument):
        return bool(terminal.ufl_element().is_real or terminal.ufl_element() in ufl.H1)
    sizes = classes.FacetArea | classes.MinFacetEdgeLength | classes.MaxFacetEdgeLength
    return isinstance(terminal, sizes)
