"""What the tests of the mesh layer share."""

import warnings
from contextlib import contextmanager

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem

from fetiocp.meshes import read_mesh
from fetiocp.parallel import on_root

WORLD = MPI.COMM_WORLD


def integral(form, comm=WORLD):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def measure(dx):
    """The length, area or volume that a measure covers."""
    return integral(ufl.as_ufl(1.0) * dx, dx.ufl_domain().ufl_cargo().comm)


def sizes(domain):
    return {(group.name or group.number, group.dim): group.size for group in domain.groups}


def cell_count(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def read_quietly(path, **options):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return read_mesh(path, **options)


def written(path, content):
    """Have rank 0 write `content`: text, bytes, or a function of the path."""
    if callable(content):
        on_root(WORLD, lambda: content(path))
    else:
        data = content.encode() if isinstance(content, str) else content
        on_root(WORLD, lambda: path.write_bytes(data))
    return path


@contextmanager
def gmsh_session(**options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()


def two_blocks(path, dim=2, recombine=(), order=1, partitions=0, **options):
    """Write [0, 2] x [0, 1] (x [0, 1]), cut at x = 1, with overlapping groups.

    From order 2 on, y is bent to y + x^2, which keeps all areas and volumes.
    """
    with gmsh_session(**options) as model:
        for x in (0, 1):
            if dim == 2:
                model.occ.addRectangle(x, 0, 0, 1, 1)
            else:
                model.occ.addBox(x, 0, 0, 1, 1, 1)
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 3)
        for _, surface in model.getEntities(2):
            if recombine == "all" or surface in recombine:
                model.mesh.setTransfiniteSurface(surface)
                model.mesh.setRecombine(2, surface)
        for _, volume in model.getEntities(3) if recombine else ():
            model.mesh.setTransfiniteVolume(volume)

        def at(x):
            found = model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)
            return [tag for _, tag in found]

        model.addPhysicalGroup(dim, [1], 1, "pièce gauche")
        model.addPhysicalGroup(dim, [1, 2], 2, "all")
        model.addPhysicalGroup(dim - 1, at(0), 1, "inlet")
        model.addPhysicalGroup(dim - 1, at(0) + at(2), 2, "ends")
        model.addPhysicalGroup(dim - 1, at(1), 7)
        model.addPhysicalGroup(0, [1], 9, "pin")
        model.mesh.generate(dim)
        model.mesh.setOrder(order)
        if order > 1:
            labels, points, _ = model.mesh.getNodes()
            for label, (x, y, z) in zip(labels, points.reshape(-1, 3)):
                model.mesh.setNode(label, [x, y + x * x, z], [])
        if partitions:
            model.mesh.partition(partitions)
        gmsh.write(str(path))
