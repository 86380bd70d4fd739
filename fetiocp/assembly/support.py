"""Where a control acts: its unknowns, its L2 metric and its facets."""

from collections import defaultdict
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fetiocp.assembly.blocks import Block
from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.fields import Field, Stack, ghost_scatter, global_numbers
from fetiocp.assembly.handout import everywhere
from fetiocp.assembly.integrals import added, region_ids
from fetiocp.assembly.kernels import Watch
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.points.evaluation import Probe
from fetiocp.linalg.blocks import STATE, BlockMatrix
from fetiocp.meshes.locating import one_spot
from fetiocp.meshes.placement import Facets, local_count
from fetiocp.meshes.regions import Regions, facets_at, owned_sides
from fetiocp.parallel import Array, Indices, Mask, anywhere, largest, total

type Reach = dict[str, Indices | None]
"""For each kind of integral its entities, a row for each. None is everywhere."""

_WIDTHS = {"cell": 1, "interior_facet": 4}


def reach_of(forms: Sequence[ufl.Form], control: Field) -> Reach:
    """Where some prepared forms hold the control, each cell or facet once. Collective."""
    found = defaultdict(list)
    for integral in (integral for form in forms for integral in form.integrals()):
        if control.twin in ufl.algorithms.extract_coefficients(integral):
            found[integral.integral_type()].append(integral)
    if found and control.constant is not None:
        return {"cell": None}
    reach = {kind: entities_of(integrals) for kind, integrals in found.items()}
    if "cell" in reach and _covers(control, reach["cell"]):
        return {"cell": reach["cell"]}
    return _from_own_side(reach, control) if control.on_submesh else reach


def entities_of(integrals: list[ufl.Integral]) -> Indices | None:
    """Of prepared integrals of one kind. None is everywhere."""
    if not all(map(region_ids, integrals)):
        return None
    regions = [each.subdomain_data()[i][1] for each in integrals for i in region_ids(each)]
    rows = np.concatenate(regions).reshape(-1, _WIDTHS.get(integrals[0].integral_type(), 2))
    if rows.shape[1] == 1:
        return np.flatnonzero(np.bincount(rows[:, 0]))[:, None]
    if rows.shape[1] == 4:
        rows = np.where(rows[:, :1] < rows[:, 2:3], rows, np.roll(rows, 2, axis=1))
    return np.unique(rows, axis=0)


def _covers(control: Field, cells: Indices | None) -> bool:
    """Whether these are all the cells of the control's mesh, as under a plain `dx`."""
    if cells is None or not control.on_submesh:
        return cells is None
    mesh = control.function.function_space.mesh
    return total(mesh.comm, len(cells)) == mesh.topology.index_map(mesh.topology.dim).size_global


def _from_own_side(reach: Reach, control: Field) -> Reach:
    """The same, with each facet where the control has only one value seen from one side."""
    mesh, lives = control.space.mesh, control.lifted.cells
    pairs, sides = reach.pop("interior_facet", None), reach.pop("exterior_facet", None)
    if pairs is None and sides is None:
        return reach
    pairs = np.zeros((0, 4), np.int32) if pairs is None else pairs
    within = lives[pairs[:, 0]] & lives[pairs[:, 2]] & (not control.on_facets)
    sides = np.vstack([pairs[~within].reshape(-1, 2), *([] if sides is None else [sides])])
    sides = sides[lives[sides[:, 0]]]

    topology, dim = mesh.topology, mesh.topology.dim
    numbers = global_numbers(topology.index_map(dim))
    chosen = np.full(local_count(mesh, dim - 1), -1)
    np.maximum.at(chosen, facets_at(mesh, sides), numbers[sides[:, 0]])
    chosen = ghost_scatter(mesh.comm, topology.index_map(dim - 1)).share(chosen, MPI.MAX, -1)
    sides = owned_sides(mesh, np.flatnonzero(chosen >= 0))
    sides = sides[numbers[sides[:, 0]] == chosen[facets_at(mesh, sides)]]
    parts = {"exterior_facet": sides, "interior_facet": pairs[within]}
    return reach | {kind: rows for kind, rows in parts.items() if anywhere(mesh.comm, rows.size)}


def mass_of(control: Stack, reach: Reach) -> Derivative:
    """The control's L2 product where it acts, from both sides of interior facets.

    A parameter has the Euclidean product.
    """
    (field,), terms = control.fields, []
    product = ufl.inner(field.argument(1), field.argument(0))
    if control.is_parameter:
        return Derivative(
            (control, control), {(0, 0): Probe(one_spot(control.mesh)).sum_of(product)}
        )
    for kind, entities in reach.items():
        regions = Regions()
        number = "everywhere" if entities is None else regions.enter(entities)
        measure = ufl.Measure(kind, control.mesh, number, subdomain_data=regions)
        terms.append((ufl.avg(product) if kind == "interior_facet" else product) * measure)
    return Derivative((control, control), {(0, 0): added(*terms)})


def facets_of(control: Field, reach: Reach) -> Indices | None:
    """This rank's facets, in the control's own mesh, if it acts on its boundary alone."""
    if list(reach) != ["exterior_facet"] or control.on_facets:
        return None
    mesh, sides = control.space.mesh, reach["exterior_facet"]
    sides = everywhere(mesh, "exterior_facet").reshape(-1, 2) if sides is None else sides
    facets = Facets.of(mesh, np.unique(facets_at(mesh, sides)))
    return facets.on(control.function.function_space.mesh)


class Support:
    """The dofs of a control that F depends on, and the L2 product there. Collective.

    `probe` is the derivative of F in the control, with the stand-in `adjoints` as test functions.
    For a random stand-in it is zero exactly on the dofs that F does not depend on. Without a
    probe, as when that derivative changes with the state, the measures alone decide.
    """

    def __init__(self, mass: Derivative, probe: Derivative | None, adjoints: Stack) -> None:
        self._mass, self._probe, self._adjoints = mass, probe, adjoints
        self._mesh = mesh = adjoints.mesh
        self._in_cells = any(each.integral_type() == "cell" for each in mass.integrals())
        self._probed = Watch(mesh, probe, ignored=adjoints.twins)
        self._moved = Watch(mesh)

    def dofs(self, boundary: list[Mask]) -> Mask:
        """The owned dofs, with those in the `boundary` masks of Dirichlet controls."""
        if self._probed.changed():
            self._dofs = self._found(bool(boundary))
        return np.logical_or.reduce([self._dofs, *boundary])

    def mass(self) -> BlockMatrix:
        """The mass matrix, as the block (STATE, STATE) of an undecomposed matrix."""
        if self._moved.changed():
            layout = Layout()
            scatters = {STATE: layout.copies(self._mass.stacks[0]).scatter}
            self._matrix = BlockMatrix(
                {(STATE, STATE): Block(self._mass, layout).matrix()}, scatters
            )
        return self._matrix

    def weights(self) -> Array:
        """The lumped mass: the row sums or, where some are not positive, the scaled diagonal."""
        mass, comm = self.mass(), self._mesh.comm
        diagonal = mass.diagonal(STATE, STATE)
        sums = mass.row(STATE, {STATE: np.ones(len(diagonal))})
        if anywhere(comm, sums < 0.1 * diagonal):
            return diagonal * total(comm, sums) / total(comm, diagonal)
        return sums

    def _found(self, on_boundary: bool) -> Mask:
        if self._probe is None:
            return (self.mass().diagonal(STATE, STATE) > 0) & (not on_boundary or self._in_cells)
        noise = self._adjoints.like("noise")
        noise.assign(np.random.default_rng(0).uniform(1, 2, noise.size))
        return self._probe.vector(dict(zip(self._adjoints.twins, noise.twins))) != 0


def scattered_values(V: fem.FunctionSpace) -> Array:
    """Values on the owned dofs that hold all wavelengths, and depend on position alone."""
    count, comm = V.dofmap.index_map.size_local, V.mesh.comm
    if V.ufl_element().is_real:
        return 1 + 0.7 * np.sin(1 + 2.3 * np.arange(count * V.dofmap.bs))
    try:
        points = V.tabulate_dof_coordinates()[:count]
    except RuntimeError:  # a mixed space has no such table
        return np.random.default_rng(comm.rank).uniform(0, 2, count * V.dofmap.bs)
    size = max(largest(comm, x) + largest(comm, -x) for x in V.mesh.geometry.x.T) or 1.0
    phase = points[:, None, :] @ np.array([[1.0, 0.61, 0.37], [-0.43, 1.0, 0.71]]).T / size
    phase = phase + 0.83 * np.arange(V.dofmap.bs)[:, None]
    waves = [np.sin(3.0**k * phase[..., k % 2] + k) / (1 + k) for k in range(1, 8)]
    return 1 + np.sum(waves, axis=0).ravel()
