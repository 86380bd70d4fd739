"""Prisms, pyramids and hexahedra among other cells become tetrahedra, in every format."""

import gmsh
import meshio
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from meshing import gmsh_session, integral, measure, written

from fetiocp.errors import InputError
from fetiocp.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("ignore:.*split into tetrahedra")
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)


def hybrid(path, order=1, **options):
    """[0, 2] x [0, 1] x [0, 2]: hexahedra beside prisms, below pyramids and tetrahedra.

    In order 2, y is bent to y + x^2.
    """
    with gmsh_session(MeshSizeMin=0.9, MeshSizeMax=0.9, **options) as model:
        for x in (0, 1):
            model.occ.addRectangle(x, 0, 0, 1, 1)
        model.occ.removeAllDuplicates()
        made = model.occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [2], recombine=True)
        tops = [made[k - 1] for k, (dim, _) in enumerate(made) if dim == 3]
        model.occ.extrude(tops, 0, 0, 1)
        model.occ.synchronize()
        model.mesh.setTransfiniteSurface(1)
        model.mesh.setRecombine(2, 1)
        left = model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 2, 3, 2)
        model.addPhysicalGroup(3, [1, 2], 1, "layer")
        model.addPhysicalGroup(3, [3, 4], 2, "bulk")
        model.addPhysicalGroup(2, [tag for _, tag in left], 3, "left")
        model.mesh.generate(3)
        assert set(model.mesh.getElementTypes(3)) == {4, 5, 6, 7}
        model.mesh.setOrder(order)
        labels, points, _ = model.mesh.getNodes()
        for label, (x, y, z) in zip(labels, points.reshape(-1, 3)) if order > 1 else ():
            model.mesh.setNode(label, [x, y + x * x, z], [])
        gmsh.write(str(path))


def assert_is_the_block(domain, order):
    """A face that did not match would add to the boundary."""
    y, arc = ufl.SpatialCoordinate(domain.mesh)[1], np.sqrt(17) + np.arcsinh(4) / 4
    assert measure(domain.dx()) == pytest.approx(4, rel=1e-5)
    assert integral(y * domain.dx()) == pytest.approx(2 if order == 1 else 2 + 16 / 3, rel=1e-5)
    area = 8 + 4 * (2 if order == 1 else arc)
    assert measure(domain.ds(degree=8)) == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize(
    ("suffix", "order", "incomplete"),
    [(suffix, k, k - 1) for suffix in ("msh", "inp", "bdf", "vtk", "med") for k in (1, 2)]
    + [("msh", 2, 0), ("bdf", 2, 0)],  # the others have no pyramid of 14 nodes
)
def test_what_gmsh_exports(tmp_path, suffix, order, incomplete):
    hybrid(tmp_path / f"a.{suffix}", order, SecondOrderIncomplete=incomplete, SaveElementTagType=2)
    with pytest.warns(UserWarning, match=r"\d+ hexahedra and \d+ prisms and \d+ pyramids were"):
        domain = read_mesh(tmp_path / f"a.{suffix}")
    assert_is_the_block(domain, order)
    layer, left = (1, 3) if suffix in ("bdf", "vtk") else ("layer", "left")
    assert [measure(domain.dx(layer)), measure(domain.ds(left))] == pytest.approx([2, 2], 1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["a.mesh", "a.vol", "a.xdmf"])
def test_what_meshio_writes(shared_path, name):
    source = meshio.read(written(shared_path / "a.msh", hybrid), "gmsh")
    path = written(shared_path / name, meshio.Mesh(source.points, source.cells).write)
    assert_is_the_block(read_mesh(path), 1)


@given(order=st.permutations(range(12)))
def test_faces_match_whatever_the_numbers_of_the_vertices(order):
    points = np.vstack([CUBE, CUBE[[1, 2, 5, 6]] + (1, 0, 0)])
    cells = {"hexahedron": [list(range(8))], "wedge": [[1, 8, 9, 5, 10, 11], [1, 9, 2, 5, 11, 6]]}
    new = np.array(order)
    mesh = meshio.Mesh(points[np.argsort(new)], {kind: new[c] for kind, c in cells.items()})
    domain = read_mesh(mesh)
    assert (measure(domain.dx()), measure(domain.ds())) == pytest.approx((2, 10))


def test_triangles_across_a_square_face_are_refused():
    points = np.vstack([CUBE, [0.5, 0.5, 2]])
    roof = lambda *tetrahedra: meshio.Mesh(points, {"hexahedron": [range(8)], "tetra": tetrahedra})
    assert measure(read_mesh(roof([4, 5, 6, 8], [4, 6, 7, 8])).dx()) == pytest.approx(4 / 3)
    with pytest.raises(InputError, match="lies against triangles"):
        read_mesh(roof([4, 5, 7, 8], [5, 6, 7, 8]))


def test_a_twisted_prism_is_refused():
    with pytest.raises(InputError, match="twisted"):
        read_mesh(meshio.Mesh(CUBE, {"wedge": [[0, 1, 2, 5, 4, 6]]}))
