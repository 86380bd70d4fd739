"""Has Gmsh mesh or convert a file, apart from any Gmsh session of the user's.

Gmsh gets a copy of a mesh or a geometry, as it would run a script `FILE.opt` beside the original.
"""

import tempfile
from pathlib import Path

from fetiocp.errors import InputError
from fetiocp.meshes.files.apart import Failure, copied, output_of
from fetiocp.meshes.files.contents import Contents, damaged
from fetiocp.meshes.files.geo_marks import readable
from fetiocp.meshes.files.msh import parse_msh


def run_script(path: Path) -> Contents:
    """What Gmsh meshes from a `.geo` script."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return _run("script", readable(path, mirror := Path(folder, "mirror")))
        except Failure as failure:
            raise InputError(
                f"Gmsh could not mesh it: {str(failure).replace(str(mirror), '')}. Open the script "
                "in Gmsh to see more, and see that it does not Exit."
            ) from None


def converted(data: bytes, suffix: str) -> Contents:
    """A mesh in the format that Gmsh knows by this suffix."""
    with copied(data, suffix) as copy:
        try:
            return _run("mesh", copy)
        except Failure as failure:
            raise damaged(f"Gmsh cannot read it ({failure})") from None


def meshed(data: bytes, suffix: str, size: float | None) -> Contents:
    """A mesh of CAD geometry, with a group for each region and each of its faces."""
    with copied(data, suffix) as copy:
        try:
            return _run("geometry", copy, repr(float(size or 0)))
        except Failure as failure:
            raise InputError(
                f"Gmsh could not mesh it: {failure}. Open it in Gmsh to see more."
            ) from None


def _run(*arguments: str | Path) -> Contents:
    return parse_msh(output_of("gmsh_program.py", "mesh.msh", *arguments))
