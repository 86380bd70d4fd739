"""The unit square or cube from Gmsh, with the sides of `unit_domain` and about as many vertices."""

import functools
import tempfile
from pathlib import Path

import fetiocp as oc

import gmsh
import numpy as np

SIDES = ("left", "right"), ("bottom", "top"), ("back", "front")


def unstructured(dim, n):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "unit.msh")
        path.write_bytes(meshed(dim, n))
        return oc.read_mesh(path)


@functools.lru_cache(8)
def meshed(dim, n):
    """The file's content."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for end in ("Min", "Max"):
            gmsh.option.setNumber(f"Mesh.MeshSize{end}", 1.05 / n)
        model = gmsh.model
        if dim == 2:
            model.occ.addRectangle(0, 0, 0, 1, 1)
        else:
            model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(dim, [1])
        for _, side in model.getEntities(dim - 1):
            centre = np.array(model.occ.getCenterOfMass(dim - 1, side)[:dim])
            axis = np.argmax(abs(centre - 0.5))
            model.addPhysicalGroup(dim - 1, [side], name=SIDES[axis][round(centre[axis])])
        model.mesh.generate(dim)
        with tempfile.TemporaryDirectory() as folder:
            gmsh.write(str(path := Path(folder, "unit.msh")))
            return path.read_bytes()
    finally:
        gmsh.finalize()
