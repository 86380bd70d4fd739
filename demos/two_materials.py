"""Advection, diffusion and reaction across two materials, with the submeshes in view.

A flow carries a solute past a core that diffuses well and consumes it. A source in the channel
is to hold the concentration at 1 in the core:

    minimize  1/2 |y - 1|^2 in the core + alpha/2 |u|^2
    subject to  -div(k grad y) + div(b y) + c y = u,  y = 0 at the inlet.

The second half is a model for methods of your own. It takes the forms of one submesh, adds a term
on the marked interface, and solves there alone.
"""

from pathlib import Path

import fetiocp as oc

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import FacetNormal, TestFunction, as_vector, dot, grad, inner

domain = oc.read_mesh(Path(__file__).parent / "../meshes/two_materials.msh")
mesh, channel, core = domain.mesh, domain.dx("channel"), domain.dx("core")
V, U = fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(mesh, ("DG", 0))
y, u, v, b = fem.Function(V), fem.Function(U), TestFunction(V), as_vector([1.0, 0.0])

F = 0.05 * inner(grad(y), grad(v)) * channel - u * v * channel
F += 0.5 * inner(grad(y), grad(v)) * core + 2 * y * v * core
F += -y * dot(b, grad(v)) * domain.dx() + dot(b, FacetNormal(mesh)) * y * v * domain.ds("outlet")
J = 0.5 * (y - 1) ** 2 * core + 0.5e-3 * u**2 * channel
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0, "inlet")])

# One subdomain for each material. The marker names the facets between the two.
split = oc.decompose(domain, domain.cell_tags)
marker = split.interfaces[1, 2]
result = oc.solve(problem, oc.AugmentedLagrangian(split))


def integral(form):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


# The core by itself: its forms leave the interface free, so add a condition there. This one, a
# stiff Robin term, ties the state to the optimum's trace and gives that optimum back.
submesh = split.submesh(2)
local, interface = problem.on(submesh), submesh.interface(marker)
trace, w = local.state.copy(), TestFunction(local.state.function_space)
residual = local.F + 1e8 * (local.state - trace) * w * interface
local.state.x.array[:] = 0
step = LinearProblem(
    ufl.derivative(residual, local.state),
    -residual,
    bcs=local.bcs,
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    petsc_options_prefix="core_",
).solve()
local.state.x.array[:] += step.x.array

# The flux is counted out of subdomain 1. What enters the core is what the core consumes.
figures = {
    "cost": result.cost,
    "optimality": result.optimality,
    "cost in the core, solved alone": integral(local.J),
    "cost in the core, at the optimum": integral(0.5 * (y - 1) ** 2 * core),
    "solute that enters the core": -integral(result.flux * ufl.dx),
    "solute that the core consumes": integral(2 * y * core),
}
if mesh.comm.rank == 0:
    for name, value in figures.items():
        print(f"{name} {value:.11e}")
result.plot("two_materials.png", subdomains=True)
result.plot_history("two_materials_history.png")
