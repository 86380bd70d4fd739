"""Runs PETSc's BDDC or FETI-DP on the coupled elastic system, one subdomain to a rank.

    mpiexec -n 4 python benchmarks/bddc.py (bddc | fetidp | ours) N

Prints JSON with the iterations and the cost, or with PETSc's complaint. All three use as
many subdomains as there are ranks, and GMRES with a relative tolerance of 1e-10.
"""

import json
import sys

import fetiocp as oc

from petsc4py import PETSc

import baselines
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import GhostMode, create_unit_square
from elasticity import graded, unit_domain, volume_control
from trial import COMM


def petsc(kind, n):
    mesh = create_unit_square(COMM, n, n, ghost_mode=GhostMode.none)
    x = ufl.SpatialCoordinate(mesh)
    W, a, L, halves = baselines.coupled_forms(mesh, graded(x), 0.4 * x, 0.1)
    bcs, w = baselines.clamped(W), fem.Function(W)
    K = assemble_matrix(a, kind="is")
    K.assemble()
    K.zeroRowsColumnsLocal(bcs[0].dof_indices()[0])  # every copy of a fixed dof needs a diagonal
    K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    prefix = "pc_bddc_" if kind == "bddc" else "fetidp_bddc_pc_bddc_"
    options = PETSc.Options()
    for part in "dirichlet", "neumann", "coarse_redundant":
        options[f"{prefix}{part}_pc_type"] = "lu"
        options[f"{prefix}{part}_pc_factor_mat_solver_type"] = "mumps"
    options[f"{prefix}coarse_pc_type"] = "redundant"
    inner = "" if kind == "bddc" else "fetidp_"
    for name, value in {
        "type": "gmres",
        "rtol": 1e-10,
        "max_it": 300,
        "gmres_restart": 300,
    }.items():
        options[f"{inner}ksp_{name}"] = value
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(K)
    ksp.setType("gmres" if kind == "bddc" else "fetidp")
    ksp.pc.setType("bddc" if kind == "bddc" else "none")
    ksp.setFromOptions()
    ksp.solve(baselines.load(L, bcs), w.x.petsc_vec)
    w.x.scatter_forward()
    if ksp.getConvergedReason() <= 0:
        return {"failure": f"stopped with reason {ksp.getConvergedReason()}"}
    return {"iterations": ksp.its, "cost": baselines.cost(*halves(w), 0.4 * x)}


def ours(n):
    problem = volume_control(unit_domain(2, n), young=graded)
    result = oc.solve(problem, oc.FETIDP(subdomains=COMM.size), progress=False)
    return {"iterations": result.iterations, "cost": result.cost}


if __name__ == "__main__":
    kind, n = sys.argv[1], int(sys.argv[2])
    try:
        figures = ours(n) if kind == "ours" else petsc(kind, n)
    except PETSc.Error as error:
        figures = {"failure": str(error).splitlines()[-1]}
        print(figures["failure"], file=sys.stderr, flush=True)  # other ranks may hang
    if COMM.rank == 0:
        print(json.dumps(figures))
