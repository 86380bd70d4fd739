"""The program that by_gmsh.py starts: `gmsh_program.py OUTPUT TASK FILE [SIZE]`.

It imports nothing of fetiocp's, which would start MPI.
"""

import sys
from typing import Any

_CELLS_ON_A_CIRCLE = 12


def script(gmsh: Any) -> None:
    """As on Gmsh's command line, regions outside all groups are left out, unless all are."""
    dim = _dimension(gmsh)
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    if not gmsh.model.getPhysicalGroups(dim):
        gmsh.option.setNumber("Mesh.SaveAll", 1)


def mesh(gmsh: Any) -> None:
    gmsh.option.setNumber("Mesh.SaveAll", 1)


def geometry(gmsh: Any, size: str) -> None:
    """Regions that touch are joined."""
    model, dim = gmsh.model, _dimension(gmsh)
    regions = model.getEntities(dim)
    names = [model.getEntityName(*region).rpartition("/")[2] for region in regions]
    pieces = model.occ.fragment(regions, [])[1] if len(regions) > 1 else [regions]
    model.occ.synchronize()
    for number, (name, parts) in enumerate(zip(names, pieces), start=1):
        model.addPhysicalGroup(dim, [tag for _, tag in parts], number)
        if not name.startswith("Open CASCADE"):  # what it calls a shape without a name
            model.setPhysicalName(dim, number, _unique(name, names[: number - 1]))
    for _, face in model.getEntities(dim - 1):
        if len(model.getAdjacencies(dim - 1, face)[0]):
            model.addPhysicalGroup(dim - 1, [face], face)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_ON_A_CIRCLE)
    if float(size):
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", float(size))
    model.mesh.generate(dim)


def _unique(name: str, earlier: list[str]) -> str:
    """Gmsh drops a name that another group has."""
    return f"{name} {earlier.count(name) + 1}" if name and name in earlier else name


def _dimension(gmsh: Any) -> int:
    if (dim := int(gmsh.model.getDimension())) < 1:
        sys.exit("it defines no curve, surface or volume")
    return dim


def main(output: str, task: str, file: str, *arguments: str) -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f"the gmsh package does not load ({error}). Install it, with GLU and X libraries")
    tasks: dict[str, Any] = {"script": script, "mesh": mesh, "geometry": geometry}
    options = {"Format": 1, "MshFileVersion": 4.1, "Binary": 1, "PartitionSplitMeshFiles": 0}
    try:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(file)
        tasks[task](gmsh, *arguments)
        for option, value in options.items():
            gmsh.option.setNumber("Mesh." + option, value)
        gmsh.write(output)
    except Exception as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
