"""Tells a file's format from what it holds, and hands it to the reader of that format."""

import io
import re
from pathlib import Path

from fetiocp.errors import InputError
from fetiocp.meshes.files import by_gmsh, by_meshio, by_vtk
from fetiocp.meshes.files.abaqus import parse_abaqus
from fetiocp.meshes.files.contents import Contents, damaged
from fetiocp.meshes.files.dolfin_xml import parse_dolfin_xml
from fetiocp.meshes.files.foreign import is_look_alike, refusal, suffix_of
from fetiocp.meshes.files.geo_marks import SCRIPTS
from fetiocp.meshes.files.medit import parse_medit
from fetiocp.meshes.files.msh import parse_msh
from fetiocp.meshes.files.nastran import parse_nastran
from fetiocp.meshes.files.text import plain, unzipped, without_mark
from fetiocp.meshes.files.xdmf import add_tags, parse_xdmf

_START = 2**18  # bytes, which leave room for comments and for Nastran's case control
_SIGNS = {  # in the order in which they are looked for
    "hdf5": rb"\A\x89HDF",
    "exodus": rb"\ACDF[\x01\x02\x05]",
    "binary medit": rb"\A(\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])",
    "xml vtk": rb"(?s)\A(?=<).{0,4096}?<VTKFile",
    "dolfin": rb"(?s)\A(?=<).{0,4096}?<dolfin\b",
    "xdmf": rb"\A<",
    "legacy vtk": rb"(?i)\A# vtk DataFile",
    "old msh": rb"\A\$MeshFormat\s+[34](\.0)?\s",
    "msh": rb"(?s)\A(.{0,4096}?\$MeshFormat|\$Comments|\$NOD\b)",
    ".step": rb"\AISO-10303-21",
    ".brep": rb"\A(DBRep_DrawableShape\s+)?CASCADE Topology",
    ".iges": rb"\A.{0,72}S[ 0]{6}1\s",
    "medit": rb"(?im)^\s*MeshVersionFormatted",
    "netgen": rb"(?m)^\s*mesh3d\s*$",
    "abaqus": rb"(?im)^[ \t]*\*(heading|node|part|include|element)\b",
    "nastran": rb"(?im)^[ \t]*(BEGIN[ \t]+BULK|CEND\b|GRID[ \t*,]+\d|INCLUDE[ \t]+')",
}
_GEOMETRIES = ".step", ".brep", ".iges"


def read_file(path: Path, tag_files: list[Path], size: float | None) -> Contents:
    for file in (path, *tag_files):
        if not file.is_file():
            fault = "is not a file" if file.exists() else "does not exist"
            raise InputError(f"{file.absolute()} {fault}. Check the name and the folder.")
    data = unzipped(path)
    kind = _format(path, data)
    check_size(size, kind in _GEOMETRIES)
    if kind == "xdmf":
        return parse_xdmf(path, tag_files)
    if kind == "dolfin":
        own = [file for file in tag_files if _format(file, unzipped(file)) == "dolfin"]
        contents = parse_dolfin_xml(path, own)
        tag_files = [file for file in tag_files if file not in own]
    else:
        contents = _parsed(kind, path, data, size)
    add_tags(contents, tag_files)
    return contents


def check_size(size: float | None, is_geometry: bool) -> None:
    if size is not None and not is_geometry:
        raise InputError("size= is for STEP, IGES and BREP files only. Leave it out.")


def _format(path: Path, data: bytes) -> str:
    start = without_mark(data[:_START]).lstrip()
    if not start:
        raise InputError("It is empty. Copy or export it again.")
    if path.suffix.lower() in SCRIPTS and not start.startswith(b"<"):
        return "script"
    if is_look_alike(lines := start.replace(b"\r", b"\n")):
        raise refusal(path, lines)
    kind = next((kind for kind, sign in _SIGNS.items() if re.search(sign, lines)), "foreign")
    if kind == "hdf5":
        kind = _within_hdf5(data)
    if kind == "foreign" and suffix_of(path) in (".bdf", ".nas") and b"\nGRID" in data:
        kind = "nastran"
    if kind == "foreign":
        raise refusal(path, start)
    return kind


def _within_hdf5(data: bytes) -> str:
    import h5py

    try:
        with h5py.File(io.BytesIO(data)) as file:
            return "med" if "ENS_MAA" in file else "exodus" if "num_nodes" in file else "foreign"
    except (OSError, RuntimeError, KeyError) as error:
        raise damaged(f"it is not readable as HDF5 ({error})") from None


def _parsed(kind: str, path: Path, data: bytes, size: float | None) -> Contents:
    if kind in _GEOMETRIES:
        return by_gmsh.meshed(plain(data), kind, size)
    readers = {
        "script": lambda: by_gmsh.run_script(path),
        "msh": lambda: parse_msh(without_mark(data)),
        "old msh": lambda: by_gmsh.converted(_for_gmsh(data), ".msh"),
        "med": lambda: by_gmsh.converted(data, ".med"),
        "abaqus": lambda: parse_abaqus(data, path),
        "nastran": lambda: parse_nastran(data, path),
        "medit": lambda: parse_medit(data),
        "binary medit": lambda: by_meshio.parse_binary_medit(data),
        "netgen": lambda: by_meshio.parse_netgen(data),
        "legacy vtk": lambda: by_vtk.parse_legacy_vtk(data),
        "xml vtk": lambda: by_vtk.parse_xml_vtk(data, path),
        "exodus": lambda: by_vtk.parse_exodus(data),
    }
    return readers[kind]()


def _for_gmsh(data: bytes) -> bytes:
    """An MSH file that starts with its header, without which Gmsh would run it as a script."""
    data = without_mark(data).lstrip()
    if b"$EndElements" not in data:
        raise damaged("$Elements has no $EndElements")
    return plain(data) if re.match(rb"\$MeshFormat\s+\S+\s+0", data) else data
