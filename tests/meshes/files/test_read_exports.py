"""What Gmsh saves with its export options, and scripts as editors save them."""

import gmsh
import numpy as np
import pytest
from meshing import gmsh_session, measure, read_quietly, sizes, two_blocks, written

from fetiocp.errors import InputError
from fetiocp.meshes import read_mesh


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_only_a_part_of_a_partitioned_mesh_is_reported(tmp_path, version, binary, ghosts):
    options = {"MshFileVersion": version, "Binary": binary, "PartitionCreateGhostCells": ghosts}
    two_blocks(tmp_path / "a.msh", partitions=3, PartitionSplitMeshFiles=1, **options)
    for part in (1, 2, 3):
        with pytest.warns(UserWarning) as heard:
            read_mesh(tmp_path / f"a_{part}.msh")
        assert f"only part {part} of a partitioned mesh" in str(heard[0].message)
    for partitions in (1, 3):
        two_blocks(tmp_path / "a.msh", partitions=partitions, **options)
        assert measure(read_quietly(tmp_path / "a.msh").dx()) == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "advice", "remedy"),
    [
        ({"SaveAll": 1}, "MSH 4.1", {"MshFileVersion": 4.1}),
        ({"SaveAll": 1}, "Mesh.SaveAll = 0", {"SaveAll": 0}),
        ({"partitions": 2, "PartitionOldStyleMsh2": 0}, "Msh2 = 1", {"PartitionOldStyleMsh2": 1}),
    ],
)
def test_empty_groups_are_reported_with_a_remedy_that_works(tmp_path, options, advice, remedy):
    options = {"MshFileVersion": 2.2} | options
    two_blocks(tmp_path / "a.msh", **options)
    with pytest.warns(UserWarning, match=f"are empty.*{advice}") as heard:
        read_mesh(tmp_path / "a.msh")
    assert "'inlet', 'ends'" in str(heard[-1].message)
    two_blocks(tmp_path / "a.msh", **options | remedy)
    assert sizes(read_quietly(tmp_path / "a.msh"))["inlet", 1] == 2


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(("dim", "version"), [(2, 2.2), (3, 2.2), (3, 4.1)])
def test_parametric_nodes(tmp_path, dim, version, binary):
    meshes = []
    for parametric in (0, 1):
        options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": parametric}
        two_blocks(tmp_path / "a.msh", dim, order=2, **options)
        meshes.append(read_quietly(tmp_path / "a.msh"))
    assert np.array_equal(meshes[0].mesh.geometry.x, meshes[1].mesh.geometry.x)
    assert sizes(meshes[0]) == sizes(meshes[1])


@pytest.mark.parametrize("version", [1.0, 3.0, 4.0])
def test_other_versions(tmp_path, version):
    two_blocks(tmp_path / "a.msh", MshFileVersion=version)
    domain = read_quietly(tmp_path / "a.msh")
    found = [domain.dx(1), domain.dx(2), domain.ds(1), domain.ds(2), domain.dS(7)]
    assert list(map(measure, found)) == pytest.approx([1, 2, 1, 2, 1])


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_a_model_saved_before_meshing_is_not_called_damaged(tmp_path, version, binary):
    with gmsh_session(MshFileVersion=version, Binary=binary) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        gmsh.write(str(tmp_path / "a.msh"))
    with pytest.raises(InputError, match=r"a\.msh\. It holds no .* Generate the mesh"):
        read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize(
    ("first", "include"),
    [
        ("utf-8-sig", 'Include "../lib/shape.geo";'),
        ("utf-8", '// old line ends\rInclude "../lib/shape.geo";'),
        ("utf-8", 'Merge "{folder}/lib/shape.geo";'),
        ("utf-16", 'Include StrCat("../lib/", "shape", ".geo");'),
    ],
)
def test_scripts_with_marks_find_their_files(tmp_path, first, include):
    with gmsh_session() as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        for folder in ("lib", "my model"):
            (tmp_path / folder).mkdir()
        gmsh.write(str(tmp_path / "lib/plate.brep"))
    shape = 'SetFactory("OpenCASCADE");\nMerge "plate.brep";\nInclude "groups.txt";\n'
    written(tmp_path / "lib/shape.geo", shape.encode("utf-8-sig"))
    written(tmp_path / "lib/groups.txt", 'Physical Curve("côté") = {1};\n'.encode("utf-16"))
    script = (include.format(folder=tmp_path) + "\r").encode(first)
    written(tmp_path / "my model/part.geo", script)
    look = lambda: {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    before, domain = look(), read_mesh(tmp_path / "my model/part.geo")
    assert (measure(domain.dx()), measure(domain.ds("côté"))) == pytest.approx((2, 2))
    assert look() == before
