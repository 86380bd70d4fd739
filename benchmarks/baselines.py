"""Hand-written solvers of the elastic model problem, which fetiocp is measured against.

Both eliminate the control by hand and scale the adjoint by s = sqrt(alpha), which gives

    [ M   sA ] [y]   [M target]
    [ sA  -C ] [q] = [   0    ]

with C the mass matrix under the midpoint rule. Each function compiles its forms and returns
the timed part, which gives the Krylov solver and the two fields.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from elasticity import elastic_energy
from ufl import dx, inner

MIDPOINT = dx(degree=1)


def cost(y, q, target):
    form = fem.form(0.5 * inner(y - target, y - target) * dx + 0.5 * inner(q, q) * MIDPOINT)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def clamped(V):
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12)
    return [fem.dirichletbc(np.zeros(V.dofmap.bs), dofs, V)]


def matrix(form, bcs, diagonal=1.0):
    assembled = assemble_matrix(form, bcs=bcs, diag=diagonal)
    assembled.assemble()
    return assembled


def load(form, bcs):
    vector = assemble_vector(form)
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bcs[0].set(vector.array_w)
    return vector


def coupled_forms(mesh, young, target, s):
    """The system on one space that holds y and q at each node, and a Function's two halves."""
    dim = mesh.geometry.dim
    W = fem.functionspace(mesh, ("Lagrange", 1, (2 * dim,)))

    def halves(w):
        return ufl.as_vector(list(w)[:dim]), ufl.as_vector(list(w)[dim:])

    (y, q), (v, r) = halves(ufl.TrialFunction(W)), halves(ufl.TestFunction(W))
    stiffness = elastic_energy(q, v, s * young) + elastic_energy(y, r, s * young)
    a = inner(y, v) * dx + stiffness - inner(q, r) * MIDPOINT
    return W, fem.form(a), fem.form(inner(target, v) * dx), halves


def mumps(mesh, young, target, s):
    """One symmetric indefinite factorization."""
    W, a, L, halves = coupled_forms(mesh, young, target, s)
    bcs, w = clamped(W), fem.Function(W)

    def run():
        K = matrix(a, bcs)
        K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ksp = PETSc.KSP().create(mesh.comm)
        ksp.setType("preonly")
        ksp.setOperators(K)
        ksp.pc.setType("cholesky")
        ksp.pc.setFactorSolverType("mumps")
        ksp.solve(load(L, bcs), w.x.petsc_vec)
        w.x.scatter_forward()
        return ksp, *halves(w)

    return run


class _SameCycleOnBothFields:
    def __init__(self, cycle):
        self.cycle = cycle

    def apply(self, _, x, y):
        for given, result in zip(x.getNestSubVecs(), y.getNestSubVecs()):
            self.cycle.apply(given, result)


def minres_amg(mesh, young, target, s):
    """MINRES, preconditioned by a GAMG cycle for M + sA on each field."""
    dim = mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    w, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), clamped(V)
    m, a, c, L = fem.form(
        [
            inner(w, v) * dx,
            elastic_energy(w, v, s * young),
            -inner(w, v) * MIDPOINT,
            inner(target, v) * dx,
        ]
    )
    y, q = fem.Function(V), fem.Function(V)

    def run():
        M, A, C = matrix(m, bcs), matrix(a, bcs, 0.0), matrix(c, bcs, -1.0)
        shifted = M.copy()
        shifted.axpy(1.0, A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        shifted.setOption(PETSc.Mat.Option.SPD, True)
        points = M.createVecRight()
        points.array = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim].ravel()
        shifted.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
        cycle = PETSc.PC().create(mesh.comm)
        cycle.setType("gamg")
        cycle.setOperators(shifted)
        ksp = PETSc.KSP().create(mesh.comm)
        ksp.setType("minres")
        ksp.setOperators(PETSc.Mat().createNest([[M, A], [A, C]], comm=mesh.comm))
        ksp.setTolerances(rtol=1e-10, max_it=1000)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_SameCycleOnBothFields(cycle))
        b = PETSc.Vec().createNest([load(L, bcs), M.createVecLeft()], comm=mesh.comm)
        ksp.solve(b, PETSc.Vec().createNest([y.x.petsc_vec, q.x.petsc_vec], comm=mesh.comm))
        y.x.scatter_forward()
        q.x.scatter_forward()
        return ksp, y, q

    return run
