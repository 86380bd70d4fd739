"""FETI-DP's iterations on graph partitions of unstructured meshes with two inclusions."""

import tempfile
from pathlib import Path

import fetiocp as oc

import ufl
from dolfinx import fem
from elasticity import volume_control

ALPHAS = 1.0, 1e-2, 1e-4, 1e-10
SHAPES = {
    2: "Rectangle(1)={0,0,0,1,1}; Disk(2)={.5,.5,0,.25}; Disk(3)={.85,.2,0,.1};",
    3: "Box(1)={0,0,0,1,1,1}; Sphere(2)={.5,.5,.5,.28}; Sphere(3)={.83,.17,.17,.12};",
}
GEOMETRY = """SetFactory("OpenCASCADE");
%(shapes)s
BooleanFragments{ %(cell)s{1}; Delete; }{ %(cell)s{2,3}; Delete; }
rest() = %(cell)s{:};
rest() -= {2,3};
Physical %(cell)s("matrix", 1) = {rest()};
Physical %(cell)s("inclusions", 2) = {2,3};
Physical %(facet)s("left", 1) = %(facet)s In BoundingBox{-.01,-.01,-.01,.01,1.01,1.01};
Mesh.MeshSizeMax = %(size)s;
"""


def body(dim, size):
    facet, cell = ("Curve", "Surface", "Volume")[dim - 2 : dim]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "body.geo")
        words = {"shapes": SHAPES[dim], "cell": cell, "facet": facet, "size": size}
        path.write_text(GEOMETRY % words)
        return oc.read_mesh(path)


def stripes(x):
    """The partition cannot see a jump in a formula."""
    return ufl.conditional(ufl.sin(20 * x[0] + 7 * x[1]) > 0.5, 1e6, 1.0)


def materials(domain):
    """Name, modulus and Poisson's ratio."""
    yield "uniform", 1.0, 0.3
    for jump in 1e6, 1e-6:
        young = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        young.x.array[:] = 1
        young.x.array[young.function_space.dofmap.list[domain.cells("inclusions"), 0]] = jump
        yield f"inclusions {jump:.0e}", young, 0.3
    yield "stripes 1e+06, inside subdomains", stripes, 0.3
    yield "nu = 0.49", 1.0, 0.49


def iterations(problem, subdomains, coarse="auto"):
    try:
        method = oc.FETIDP(subdomains, coarse=coarse, max_iterations=200)
        return oc.solve(problem, method, progress=False).iterations
    except oc.ConvergenceError:
        return "raises"


def main():
    print("| mesh | modulus |", " | ".join(f"alpha = {alpha:g}" for alpha in ALPHAS), "|")
    print("|---|---|" + "---|" * len(ALPHAS))
    for dim, size, subdomains in (2, 0.01, 64), (3, 0.07, 32):
        domain = body(dim, size)
        cells = domain.mesh.topology.index_map(dim).size_global
        for name, young, nu in materials(domain):
            row = [iterations(volume_control(domain, a, young, nu), subdomains) for a in ALPHAS]
            mesh = f"{dim}D, {cells:,} cells, {subdomains} parts"
            print(f"| {mesh} | {name} |", " | ".join(map(str, row)), "|", flush=True)
        plain = iterations(volume_control(domain, young=stripes), subdomains, "edges")
        print(f'| {mesh} | stripes, with coarse="edges" | | {plain} | | |', flush=True)


if __name__ == "__main__":
    main()
