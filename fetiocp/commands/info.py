"""`fetiocp info`: the sizes and the groups of a mesh."""

import argparse

import numpy as np

from fetiocp.meshes import Domain, read_mesh


def add_info(commands: argparse._SubParsersAction) -> None:
    summary = "list the sizes and the groups of a mesh"
    parser = commands.add_parser("info", help=summary, description=summary)
    parser.add_argument("mesh", metavar="MESH", help="a mesh file, a .geo script or a STEP file")
    parser.add_argument(
        "--tags",
        metavar="FILE",
        nargs="+",
        action="extend",
        default=[],
        help="further XDMF or DOLFIN XML files that hold cell or facet tags",
    )
    parser.add_argument("--size", type=float, help="the length of the cells' edges, for STEP")
    parser.set_defaults(run=info)


def info(arguments: argparse.Namespace) -> None:
    domain = read_mesh(arguments.mesh, tags=arguments.tags, size=arguments.size)
    lines = [arguments.mesh, *sizes(domain), "", *groups(domain)]
    if domain.mesh.comm.rank == 0:
        print("\n".join(lines))


def sizes(domain: Domain) -> list[str]:
    """Collective."""
    comm, topology, geometry = domain.mesh.comm, domain.mesh.topology, domain.mesh.geometry
    count = lambda dim: topology.index_map(dim).size_global
    x = geometry.x[:, : geometry.dim]
    lower = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    extent = ", ".join(f"{axis} {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", lower, upper))
    return [
        f"  cells     {count(topology.dim)} {topology.cell_name()}",
        f"  facets    {count(topology.dim - 1)}",
        f"  vertices  {count(0)}",
        f"  nodes     {geometry.index_map().size_global}",
        f"  extent    {extent}",
    ]


def groups(domain: Domain) -> list[str]:
    if not domain.groups:
        return ["It has no groups. Define physical groups in Gmsh, or for XDMF give --tags FILE."]
    line = "  {:8}  {:>6}  {:>9}  {}".format
    kind = lambda group: "cells" if group.dim == domain.mesh.topology.dim else "facets"
    rows = [line(kind(g), g.number, g.size, g.name or "").rstrip() for g in domain.groups]
    return [line("group of", "number", "size", "name"), *rows]
