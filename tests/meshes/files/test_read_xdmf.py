import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from meshing import WORLD, cell_count, integral, measure, sizes, two_blocks, written

from fetiocp.errors import InputError
from fetiocp.meshes import read_mesh, rectangle

POINTS = np.array([[0.0, 0, 0], [9, 9, 9], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
TRIANGLES = ("triangle", np.array([[0, 2, 3], [0, 3, 4]]))
LINES = ("line", np.array([[2, 0], [2, 3]]))


def by_meshio(path, points, cells, data=None, **options):
    mesh = meshio.Mesh(points, cells, cell_data=data or {})
    return written(path, lambda path: meshio.write(path, mesh, file_format="xdmf", **options))


@pytest.mark.parametrize("data_format", ["HDF", "XML", "Binary"])
def test_meshio_with_tags_in_another_file(shared_path, data_format):
    options = {"data_format": data_format}
    path = by_meshio(shared_path / "a b.XDMF", POINTS, [TRIANGLES], {"m": [[3, 4]]}, **options)
    pruned = [("line", [[1, 2], [0, 1]])]  # with points and numbers of its own
    tags = by_meshio(shared_path / "t.xdmf", POINTS[[3, 2, 0]], pruned, {"f": [[3.0, -1.0]]})
    domain = read_mesh(path, tags=tags)
    assert domain.mesh.geometry.dim == 2
    assert sizes(domain) == {(3, 2): 1, (4, 2): 1, (3, 1): 1, (-1, 1): 1}
    assert (measure(domain.ds(3)), measure(domain.ds(-1))) == pytest.approx((2, 1))


def test_cells_and_facets_in_one_mixed_grid(tmp_path):
    data = {"gmsh:geometrical": [[1, 2], [1, 1]], "gmsh:physical": [[5, 0], [6, 6]]}
    domain = read_mesh(by_meshio(tmp_path / "a.xdmf", POINTS, [LINES, TRIANGLES], data))
    assert sizes(domain) == {(6, 2): 2, (5, 1): 1}


def test_a_number_keeps_its_first_meaning(tmp_path):
    data = {"material": [[1, 1]], "part": [[1, 2]]}
    with pytest.warns(UserWarning, match=r"\[1\] in attribute 'part'"):
        domain = read_mesh(by_meshio(tmp_path / "a.xdmf", POINTS, [TRIANGLES], data))
    assert sizes(domain) == {(1, 2): 2, (2, 2): 1}


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_dolfinx_with_any_grid_names(shared_path, cell_type):
    saved = rectangle((0, 0), (2, 1), (3, 2), cell_type=cell_type)
    saved.mesh.name = "plate"
    with XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(saved.mesh)
        file.write_meshtags(saved.facet_tags, saved.mesh.geometry)
    WORLD.barrier()
    domain = read_mesh(shared_path / "a.xdmf")
    assert cell_count(domain) == cell_count(saved)
    assert sizes(domain) == {(1, 1): 2, (2, 1): 2, (3, 1): 3, (4, 1): 3}
    assert integral(ufl.SpatialCoordinate(domain.mesh)[0] * domain.ds(2)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("dim", "recombine", "incomplete"),
    [(2, (), 0), (2, "all", 0), (2, "all", 1), (3, (), 0), (3, "all", 0), (3, "all", 1)],
)
def test_curved_cells_from_both_writers(tmp_path, dim, recombine, incomplete):
    two_blocks(tmp_path / "a.msh", dim, recombine, 2, SecondOrderIncomplete=incomplete)
    source, original = meshio.read(tmp_path / "a.msh", "gmsh"), read_mesh(tmp_path / "a.msh").mesh
    kind = source.cells[-1].type
    by_meshio(tmp_path / "a.xdmf", source.points, [(kind, source.cells_dict[kind])])
    with XDMFFile(WORLD, tmp_path / "b.xdmf", "w") as file:
        file.write_mesh(original)
    for name in ("a.xdmf", "b.xdmf"):
        assert nodes_by_cell(read_mesh(tmp_path / name).mesh) == pytest.approx(
            nodes_by_cell(original)
        )


def nodes_by_cell(mesh):
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    return np.unique(nodes.reshape(len(nodes), -1).round(7), axis=0)


def test_bad_files_are_refused(shared_path):
    good = by_meshio(shared_path / "a.xdmf", POINTS, [TRIANGLES])
    text = good.read_text()

    def hollow(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("data1", (10**12, 3), "i8", chunks=(100, 3))

    written(shared_path / "hollow.h5", hollow)
    written(shared_path / "cut.h5", (shared_path / "a.h5").read_bytes()[:900])
    faults = {
        "not well-formed": text[:-40],
        "kind <svg>": "<svg/>",
        "gone.h5 is missing": text.replace("a.h5", "gone.h5"),
        "not readable as HDF5": text.replace("a.h5", "cut.h5"),
        "more numbers than the file can hold": text.replace("a.h5", "hollow.h5"),
        "claims 6000 numbers": text.replace('"2 3"', '"2000 3"'),
        "no array of numbers": text.replace("data1", "data7"),
    }
    for message, content in faults.items():
        with pytest.raises(InputError, match=message):
            read_mesh(written(shared_path / "bad.xdmf", content))
    elsewhere = by_meshio(shared_path / "t.xdmf", POINTS + 1, [LINES], {"f": [[1, 2]]})
    with pytest.raises(InputError, match=r"t\.xdmf.*points that the mesh lacks"):
        read_mesh(good, tags=[elsewhere])
