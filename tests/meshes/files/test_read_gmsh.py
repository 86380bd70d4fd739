import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import WORLD, cell_count, gmsh_session, integral, measure, sizes, two_blocks, written

from fetiocp.errors import InputError
from fetiocp.meshes import read_mesh

MESHES = Path(__file__).parents[3] / "meshes"

# Gaps in the node numbers, an unused node, a cell outside all groups and a facet in two.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "côté bas"
1 5 "empty"
$EndPhysicalNames
$Nodes
5
40 0 1 0
10 0 0 0
99 5 5 0
20 1 0 0
3000000000 1 1 0
$EndNodes
$Elements
5
1 1 2 1 1 10 20
2 1 2 2 1 20 10
3 1 2 2 1 20 3000000000
4 2 2 1 1 10 20 3000000000
5 2 0 10 3000000000 40
$EndElements
"""
SQUARE_GROUPS = {(1, 2): 1, ("côté bas", 1): 1, (2, 1): 2, ("empty", 1): 0}

pytestmark = pytest.mark.filterwarnings("ignore:.*groups 'empty' of dimension 1 are empty")


def check_two_blocks(domain, dim, order=1):
    assert domain.mesh.geometry.dim == dim
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert integral(y * domain.dx("pièce gauche")) == pytest.approx(1 / 2 + (order > 1) / 3)
    assert measure(domain.dx(1, "all")) == pytest.approx(2)
    assert measure(domain.ds("inlet", "ends")) == pytest.approx(2)
    assert measure(domain.dS(7)) == pytest.approx(1)
    found = sizes(domain)
    assert found["ends", dim - 1] == 2 * found["inlet", dim - 1]
    assert found["all", dim] == cell_count(domain)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(("version", "partitions"), [(2.2, 0), (4.1, 0), (2.2, 3), (4.1, 3)])
def test_formats(shared_path, version, binary, partitions):
    options = {"MshFileVersion": version, "Binary": binary, "partitions": partitions}
    options["SaveParametric"] = options["SaveAll"] = version > 4
    path = written(shared_path / "a.msh", lambda path: two_blocks(path, **options))
    check_two_blocks(read_mesh(path), 2)


@pytest.mark.parametrize(
    ("dim", "recombine", "order", "incomplete"),
    [(dim, (), order, 0) for dim in (2, 3) for order in (2, 3)]
    + [(dim, "all", 2, incomplete) for dim in (2, 3) for incomplete in (0, 1)]
    + [(2, "all", 3, 0)],
)
def test_curved_cells(tmp_path, dim, recombine, order, incomplete):
    two_blocks(tmp_path / "a.msh", dim, recombine, order, SecondOrderIncomplete=incomplete)
    domain = read_mesh(tmp_path / "a.msh")
    x = domain.mesh.geometry.x
    assert len(np.unique(x.round(9), axis=0)) == len(x)
    if recombine:  # the nodes are a bent grid, each in its own place in its cell
        straight = np.column_stack([x[:, 0], x[:, 1] - x[:, 0] ** 2, x[:, 2]]) * 2 * order
        assert straight == pytest.approx(straight.round(), abs=1e-6)
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert integral(y * domain.dx(1, degree=4)) == pytest.approx(5 / 6)


@pytest.mark.parametrize("order", [1, 2])
def test_mixed_cells_are_split(tmp_path, order):
    two_blocks(tmp_path / "a.msh", 2, [1], order, SecondOrderIncomplete=1)
    with pytest.warns(UserWarning, match="4 quadrilaterals were split"):
        domain = read_mesh(tmp_path / "a.msh")
    check_two_blocks(domain, 2, order)


@pytest.mark.parametrize(
    "encoding", ["utf-8", pytest.param("utf-8-sig", marks=pytest.mark.parallel), "utf-16"]
)
def test_a_file_as_windows_saves_it(shared_path, encoding):
    path = written(shared_path / "my part.MSH", SQUARE.replace("\n", "\r\n").encode(encoding))
    domain = read_mesh(str(path))
    assert sizes(domain) == SQUARE_GROUPS
    assert (cell_count(domain), domain.mesh.geometry.index_map().size_global) == (2, 4)
    assert measure(domain.ds(2, "côté bas", "empty")) == pytest.approx(2)


def test_lines_that_end_in_a_carriage_return(tmp_path):
    assert (
        sizes(read_mesh(written(tmp_path / "a.msh", SQUARE.replace("\n", "\r")))) == SQUARE_GROUPS
    )


def test_elements_that_are_no_facets_are_reported(tmp_path):
    path = written(tmp_path / "a.msh", SQUARE.replace("1 20 3000000000", "1 20 40"))
    with pytest.warns(UserWarning, match=r"1 elements of the facet groups \[2\]"):
        assert sizes(read_mesh(path))[2, 1] == 1


def test_a_forgotten_physical_surface_is_reported(tmp_path):
    lines = SQUARE[: SQUARE.index("4 2 2")].replace("$Elements\n5", "$Elements\n3")
    with pytest.warns(UserWarning, match="add one of dimension 2"):
        domain = read_mesh(written(tmp_path / "a.msh", lines + "$EndElements"))
    assert measure(domain.dx()) == pytest.approx(2)


@pytest.mark.parallel
def test_bad_files_are_refused_on_all_ranks(shared_path):
    faults = {
        "is empty": "",
        "not Gmsh MSH": 'SystemCall "false";',
        r"no \$EndElements": SQUARE[:-30],
        "less than its header": SQUARE.replace("$Nodes\n5", "$Nodes\n999999999999999"),
        "says 6, but it holds 5": SQUARE.replace("$Elements\n5", "$Elements\n6"),
        "node 40": SQUARE.replace("40 0 1 0", "41 0 1 0"),
        "not finite": SQUARE.replace("40 0 1 0", "40 nan 1 0"),
        "not a number": SQUARE.replace("40 0 1 0", "40 0 1,5 0"),
        "vertex twice": SQUARE.replace("3000000000 40", "40 40"),
        "-format msh41": SQUARE.replace("2.2", "5"),
        "cannot be split into tetrahedra": SQUARE.replace("5 2 0 10", "5 7 0 20 99 10"),
    }
    for message, text in faults.items():
        with pytest.raises(InputError, match=f"bad.msh.*{message}"):
            read_mesh(written(shared_path / "bad.msh", text))
    with pytest.raises(InputError, match="does not exist"):
        read_mesh(shared_path / "missing.msh")


@pytest.fixture(scope="module", params=[(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def sound(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "a.msh"
    two_blocks(path, MshFileVersion=request.param[0], Binary=request.param[1])
    return path


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=40)
@given(random=st.randoms(use_true_random=True))
def test_damage_gives_an_input_error_or_a_mesh(sound, random):
    data = bytearray(sound.read_bytes())
    place, path = random.randrange(len(data) - 2), sound.with_name("damaged.msh")
    with pytest.raises(InputError):
        read_mesh(written(path, data[:place]))
    data[place] = random.choice(b"09- \xff\x7f")
    with suppress(InputError):
        assert cell_count(read_mesh(written(path, data))) > 0


def test_a_script_is_meshed_apart_from_the_users_session(shared_path):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};\r\n'
    script += 'Physical Curve("floor") = {1};'
    path = written(shared_path / "a plate.GEO", script.encode("utf-8-sig"))
    with gmsh_session(ElementOrder=2) as model:
        model.add("mine")
        domain = read_mesh(path)
        assert (model.list(), model.getEntities()) == (["", "mine"], [])
    assert domain.mesh.geometry.cmaps[0].degree == 1
    assert (measure(domain.dx()), measure(domain.ds("floor"))) == pytest.approx((2, 2))


def test_a_faulty_script_is_explained(tmp_path):
    with pytest.raises(InputError, match="syntax error"):
        read_mesh(written(tmp_path / "a.geo", "Point(1) = {0, 0, 0;"))


@pytest.mark.parametrize("name", ["bracket.msh", "bracket.geo"])
def test_the_bracket(name):
    domain = read_mesh(MESHES / name, comm=WORLD)
    radii = np.array([0.024, 0.017, 0.011])
    web = 0.175 * 0.1 - 0.16 * 0.065 / 2 - np.pi * radii @ radii
    found = [measure(m) for m in (domain.dx("web"), *map(domain.ds, ("clamp", "holes", "tip")))]
    assert found == pytest.approx([web, 0.1, 2 * np.pi * radii.sum(), 0.035], rel=3e-3)
    with pytest.raises(InputError, match=f"{name} has no facet group 'Clamped'.*mean 'clamp'"):
        domain.ds("Clamped")


def test_reading_msh_loads_no_file_library():
    program = "import sys, fetiocp.meshes as m; m.read_mesh(sys.argv[1]);"
    program += "assert not {'gmsh', 'meshio', 'h5py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program, MESHES / "bracket.msh"], check=True, timeout=60)
