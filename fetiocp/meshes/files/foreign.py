"""Names the format of a file that is not read, and says how to get at its mesh."""

import re
from pathlib import Path

from fetiocp.errors import InputError

_BY_GMSH = "Convert it with `gmsh FILE -save -o new.msh`."
_BY_MESHIO = 'Give read_mesh `meshio.read(file, "{}")`.'
_SURFACE = "For a mesh of the surface itself, give read_mesh `pyvista.read(file)`."
_EXPORT = "Export it for Abaqus or Nastran, or as MSH, VTK, MED, Exodus or Medit."
_UNPACK = "Unpack it first. Only gzip is read as it is."
_LOOK_ALIKES = [  # which may hold what a format that is read would be told by
    (rb"(?i)<!doctype html|<html", "a web page", "Download the raw file, and not its page."),
    (rb"PK\x03\x04|BZh\d|\xfd7zXZ|7z\xbc\xaf|(?s:.{257})ustar", "an archive", _UNPACK),
    (rb"(?i)(\$.*+\s+)*\*KEYWORD", "an LS-DYNA keyword file", _EXPORT),
]
_BY_START = [
    *_LOOK_ALIKES,
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the mesh with `git lfs pull`."),
    (rb"-1\s+\d{1,4}\s*\n", "an I-deas universal file", _BY_GMSH),
    (rb"CONTROL INFO", "a Gambit neutral file", _EXPORT),
    (rb"(%.*+\s+)*NDIME\s*=", "an SU2 mesh", _BY_MESHIO.format("su2")),
    (rb"\(\s*\d{1,2}\s", "an Ansys Fluent mesh", _BY_MESHIO.format("ansys")),
    (rb"(?i)(TITLE|VARIABLES)\s*=", "a Tecplot file", _BY_MESHIO.format("tecplot")),
    (rb"OFF\s", "an OFF surface", _BY_MESHIO.format("off")),
    (rb"ply\s", "a PLY surface", _SURFACE),
    (rb"solid\b", "an STL surface", _SURFACE),
    (rb"(?s).{0,2000}FoamFile", "a part of an OpenFOAM case", _EXPORT),
    (rb"MFEM (NC )?mesh", "an MFEM mesh", _EXPORT),
    (rb"\d+ +\d+ +\d+ *\r?\n\S+ +\S+ +\d+ *\r?\n", "a FreeFem mesh", _EXPORT),
]
_BY_SUFFIX = {
    ".cgns": ("a CGNS file", _BY_GMSH),
    ".stl": ("an STL surface", _SURFACE),
    ".obj": ("a Wavefront surface", _SURFACE),
    ".node": ("a TetGen mesh", _BY_MESHIO.format("tetgen")),
    ".ele": ("a TetGen mesh", _BY_MESHIO.format("tetgen")),
    ".ugrid": ("an AFLR3 grid", _EXPORT),
    ".vtkhdf": ("a VTKHDF file", "Give read_mesh `pyvista.read(file)`."),
    ".cdb": ("an Ansys archive", _EXPORT),
    ".mphtxt": ("a COMSOL mesh", _EXPORT),
}


def is_look_alike(start: bytes) -> bool:
    return any(re.match(pattern, start) for pattern, *_ in _LOOK_ALIKES)


def refusal(path: Path, start: bytes) -> InputError:
    """`start` is the beginning of the file, without blank space."""
    named = (about for pattern, *about in _BY_START if re.match(pattern, start))
    if found := next(named, _BY_SUFFIX.get(suffix_of(path))):
        return InputError("It is {}, which is not read. {}".format(*found))
    if start.startswith(b"\x89HDF"):
        return InputError("It is an HDF5 data file. Give the .xdmf file that refers to it.")
    return InputError(
        f"It starts with {start[:20]!r}, so it is not Gmsh MSH, XDMF, VTK, Abaqus, Nastran, MED, "
        "Exodus, Medit, Netgen, DOLFIN XML or STEP, nor named as a .geo script. Export it as one "
        "of these, or give read_mesh a meshio.Mesh or a PyVista grid."
    )


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
