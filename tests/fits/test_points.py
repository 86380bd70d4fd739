"""`evaluate` and `interpolate`, against formulas and against DOLFINx's own evaluation."""

import fetiocp as oc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from cases import WORLD, layers, unit
from dolfinx import fem, geometry, mesh
from hypothesis import given
from hypothesis import strategies as st
from ufl import grad

pytestmark = pytest.mark.parallel


def function_of(domain, element, formula):
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.interpolate(formula)
    return function


def awkward_points(dim, n, seed=0):
    """Inside cells, and on the vertices, edges and facets of a mesh of n cells a side."""
    rng = np.random.default_rng(seed)
    points, on_grid = rng.uniform(0, 1, (60, dim)), rng.uniform(size=(60, dim)) < 0.5
    return np.where(on_grid, np.round(points * n) / n, points)


def warped(comm=WORLD):
    """The unit square as two cells of degree 2, bent by (x, y) -> (x, y + x (1 - x))."""
    cells = np.array([[0, 2, 8, 5, 4, 1], [0, 6, 8, 7, 4, 3]])[: 2 * (comm.rank == 0)]
    x, y = (each.ravel() for each in np.meshgrid([0, 0.5, 1], [0, 0.5, 1]))
    nodes = np.column_stack([x, y + x * (1 - x)])[: 9 * (comm.rank == 0)]
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    return oc.Domain(mesh.create_mesh(comm, cells, ufl.Mesh(element), nodes))


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_a_polynomial_and_its_derivatives_anywhere(cell):
    domain = unit(cell, 3)
    dim, points = domain.mesh.geometry.dim, awkward_points(domain.mesh.geometry.dim, 3)
    f, s = function_of(domain, ("P", 3), lambda x: x.sum(axis=0) ** 3), points.sum(axis=1)
    assert oc.evaluate(f, points) == pytest.approx(s**3, abs=1e-11)
    assert oc.evaluate(grad(f), points) == pytest.approx(np.outer(3 * s**2, [1] * dim), abs=1e-10)
    assert oc.evaluate(ufl.div(grad(f)), points) == pytest.approx(6 * dim * s, abs=1e-9)


def test_operators_tensors_and_constants():
    domain, points = unit("triangle", 2), awkward_points(2, 2)
    w = function_of(domain, ("P", 2, (2,)), lambda x: [x[0] * x[1], x[0] ** 2])
    c, x = fem.Constant(domain.mesh, [[2.0, 1.0], [0.5, 3.0]]), ufl.SpatialCoordinate(domain.mesh)
    a, b = points.T
    G = np.array([[b, a], [2 * a, 0 * a]]).transpose(2, 0, 1)
    assert oc.evaluate(ufl.inv(c + grad(w)).T * c, points) == pytest.approx(
        np.linalg.inv(c.value + G).swapaxes(1, 2) @ c.value
    )
    scalars = [
        ufl.conditional(x[0] < 0.3, ufl.exp(w[0]), ufl.max_value(w[1], 0.5)),
        ufl.tr(grad(w)),
    ]
    expected = [np.where(a < 0.3, np.exp(a * b), np.maximum(a**2, 0.5)), b]
    assert oc.evaluate(scalars, points) == pytest.approx(np.transpose(expected))
    assert oc.evaluate(ufl.sin(x[1]), points[0]) == pytest.approx([np.sin(b[0])])


P = basix.ufl.element
ELEMENTS = {
    "oriented": P("N1curl", "tetrahedron", 2),
    "symmetric": P("DG", "tetrahedron", 1, shape=(3, 3), symmetry=True),
    "mixed": basix.ufl.mixed_element(
        [P("RT", "tetrahedron", 2), P("P", "tetrahedron", 2, shape=(3,))]
    ),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_other_elements_agree_with_dolfinx(name):
    msh = unit("tetrahedron", 2, MPI.COMM_SELF).mesh
    f, rng = fem.Function(fem.functionspace(msh, ELEMENTS[name])), np.random.default_rng(1)
    f.x.array[:], points = rng.normal(size=len(f.x.array)), rng.uniform(0, 1, (30, 3))
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 3), points)
    cells = geometry.compute_colliding_cells(msh, near, points)
    parts = [f.sub(k).collapse() for k in range(2)] if name == "mixed" else [f]
    expected = np.hstack([part.eval(points, cells.array[cells.offsets[:-1]]) for part in parts])
    assert oc.evaluate(f, points).reshape(30, -1) == pytest.approx(expected, abs=1e-11)


def test_a_jump_is_read_from_the_same_side_on_any_ranks():
    def read(comm):
        domain = unit("tetrahedron", 3, comm)
        steps = function_of(
            domain, ("DG", 0), lambda x: np.sin(7 * x[0] + 11 * x[1] ** 2 + 5 * x[2])
        )
        return oc.evaluate(steps, awkward_points(3, 3))

    assert read(WORLD) == pytest.approx(read(MPI.COMM_SELF), abs=1e-13)


@given(st.floats(0, 1), st.floats(0, 1))
def test_points_in_curved_cells(a, b):
    domain = warped()
    f = function_of(domain, ("P", 2), lambda x: (x[1] - x[0] * (1 - x[0])) ** 2)
    point = [a, b + a * (1 - a)]
    assert oc.evaluate(f, [point]) == pytest.approx([b**2], abs=1e-9)
    assert oc.evaluate(grad(f), [point])[0] == pytest.approx([2 * b * (2 * a - 1), 2 * b], abs=1e-8)


def test_submeshes_facets_and_normals():
    domain = layers("triangle", 4)
    steel, foam, top = map(domain.submesh, ("steel", "foam", "top"))
    f, g = (function_of(part, ("P", 2), lambda x: x[0] ** 2 + x[1]) for part in (steel, top))
    n = ufl.FacetNormal(steel.mesh)
    assert oc.evaluate(ufl.dot(grad(f), n), [[0.5, 0.3], [0.1, 0]]) == pytest.approx([1, -1])
    assert oc.evaluate(f * g, [[0.3, 1]]) == pytest.approx([1.09**2])
    assert oc.evaluate(grad(g)[0], [[0.9, 1]]) == pytest.approx([1.8])
    with pytest.raises(
        oc.InputError, match=r"points\[1\], at \(0.7, 0.5\), is outside .* by 0.2\."
    ):
        oc.evaluate(f, [[0.5, 0.5], [0.7, 0.5]])
    with pytest.raises(oc.InputError, match=r"outside the facets .* by 0.1\."):
        oc.evaluate(f * g, [[0.4, 0.9]])
    with pytest.raises(oc.InputError, match="outside the part of the mesh"):
        oc.evaluate(f * function_of(foam, ("P", 1), lambda x: x[0]), [[0.5, 0.5]])


def test_from_an_unrelated_mesh():
    source = function_of(
        unit("quadrilateral", 5), ("P", 2, (2,)), lambda x: [x[0] * x[1], x[1] ** 2]
    )
    target, points = oc.rectangle((0.1, 0), (1, 0.8), (4, 3)), [[0.2, 0.1], [1, 0.8], [0.55, 0.4]]
    for element in [("P", 2, (2,)), ("BDM", 2)]:
        moved = oc.interpolate(fem.functionspace(target.mesh, element), source)
        assert oc.evaluate(moved, points) == pytest.approx(oc.evaluate(source, points), abs=1e-12)
    wide = fem.functionspace(oc.rectangle((0, 0), (1.1, 1), (3, 3)).mesh, ("P", 1, (2,)))
    with pytest.raises(oc.InputError, match=r"does not cover the mesh.* \(1.1, 1\)"):
        oc.interpolate(wide, source)
    with pytest.raises(oc.InputError, match=r"shape \(2,\), and the space has \(\)"):
        oc.interpolate(fem.functionspace(target.mesh, ("P", 1)), source)


def image(side=1.0):
    grid = pyvista.ImageData(dimensions=(9, 9, 1), spacing=(side / 8, side / 8, 1))
    x, y, _ = np.asarray(grid.points, float).T
    grid["plane"], grid["flow"] = 1 + 2 * x - y, np.column_stack([y, -x, 0 * x])
    grid.cell_data["tag"] = (grid.cell_centers().points[:, 0] > 0.5).astype(np.uint8)
    return grid


def test_from_data_sets_and_files(shared_path):
    msh, points = unit("triangle", 6).mesh, np.random.default_rng(0).uniform(0, 1, (20, 2))
    scalars, vectors, cells = (
        fem.functionspace(msh, e) for e in [("P", 2), ("P", 1, (2,)), ("DG", 0)]
    )
    if WORLD.rank == 0:
        image().save(shared_path / "data.vti")
    cloud, (x, y) = pyvista.PolyData(image().points), points.T
    cloud["plane"] = image()["plane"]
    for source, array in [(image(), "plane"), (shared_path / "data.vti", "plane"), (cloud, None)]:
        assert oc.evaluate(oc.interpolate(scalars, source, array), points) == pytest.approx(
            1 + 2 * x - y
        )
    flow, tag = oc.interpolate(vectors, image(), "flow"), oc.interpolate(cells, image(), "tag")
    assert oc.evaluate(flow, points) == pytest.approx(np.column_stack([y, -x]))
    assert oc.evaluate(tag, points) == pytest.approx(1.0 * (x > 0.5))
    nearly = oc.interpolate(scalars, image(0.995), "plane")
    assert oc.evaluate(nearly, [[1, 1]]) == pytest.approx([1.995])


@pytest.mark.parametrize("binary", [False, True])
def test_a_legacy_file_that_ends_early_and_cells_that_are_hidden(binary, shared_path):
    V, file = fem.functionspace(unit("triangle", 2).mesh, ("P", 1)), shared_path / "data.vtk"
    if WORLD.rank == 0:
        image().cast_to_unstructured_grid().save(file, binary=binary)
        (shared_path / "cut.vtk").write_bytes(file.read_bytes()[:-100])
    assert oc.evaluate(oc.interpolate(V, file, "plane"), [1, 1]) == pytest.approx(2)
    with pytest.raises(oc.InputError, match="cannot read"):
        oc.interpolate(V, shared_path / "cut.vtk", "plane")
    blanked = image().cast_to_structured_grid()
    if binary:
        blanked.hide_points([80])
    else:
        blanked.hide_cells([63], inplace=True)
    with pytest.raises(oc.InputError, match=r"does not cover .* \(1, 1\)"):
        oc.interpolate(V, blanked, "plane")


@pytest.mark.parametrize(
    ("source", "array", "words"),
    [
        (image(0.9), "plane", r"does not cover the mesh.* \(1, 1\)"),
        (image(), "plain", "no array 'plain'.* plane, flow, tag"),
        (image(), None, "no single array"),
        (image(), "flow", "3 component"),
        ("nowhere.vtu", None, "not a file"),
        (__file__, None, "cannot read"),
        (3.0, None, "is a float"),
    ],
)
def test_bad_sources(source, array, words):
    with pytest.raises(oc.InputError, match=words):
        oc.interpolate(fem.functionspace(unit("triangle", 2).mesh, ("P", 1)), source, array)
