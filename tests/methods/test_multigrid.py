"""The multigrid method, the choice of default, and FETI-DP's robustness."""

from pathlib import Path

import fetiocp as oc

import everyday
import numpy as np
import pytest
from cases import assert_same, fields, poisson, restart, unit, with_patch
from dolfinx import fem
from elasticity import graded, unit_domain, volume_control
from ufl import as_vector, dx, grad, inner


def agrees(problem, method):
    result = oc.solve(problem, method)
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)
    return result


@pytest.mark.parallel
@pytest.mark.parametrize("alpha", [1.0, 1e-4])
def test_elasticity_in_3d(alpha):
    assert agrees(volume_control(unit_domain(3, 6), alpha, graded), oc.Multigrid()).iterations < 50


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 1)])
def test_plane_elasticity(cell, degree):
    """Some aggregates are single nodes, with two dofs for three rigid-body modes."""
    for n in (1, 8, 23):
        problem = volume_control(unit(cell, n), degree=degree)
        assert agrees(problem, oc.Multigrid()).iterations < 50


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "n"), [("interval", 200), ("triangle", 16)])
def test_three_species_of_which_two_are_fixed(cell, n):
    domain = unit(cell, n)
    y, u, v, x = fields(domain, ("Lagrange", 1, (3,)), ("DG", 0, (3,)))
    V, miss = y.function_space, y - as_vector([x[0], 1, x[0] ** 2])
    F = (inner(grad(y), grad(v)) + inner(y - u, v)) * dx
    J = (inner(miss, miss) + 1e-3 * inner(u, u)) * dx
    bcs = [domain.dirichlet(V.sub(0), 0.0, "left"), domain.dirichlet(V.sub(1), 0.0)]
    assert agrees(oc.Problem(F, J, state=y, control=u, bcs=bcs), oc.Multigrid()).iterations < 50


def test_si_units_take_the_same_iterations():
    steel = volume_control(unit_domain(3, 6), 1e-2 / 2e11**2, 2e11, stretch=1e-4)
    twin = oc.solve(volume_control(unit_domain(3, 6)), oc.Multigrid())
    assert abs(oc.solve(steel, oc.Multigrid()).iterations - twin.iterations) <= 1


@pytest.mark.parametrize("control", [("DG", 0), ("Lagrange", 1)], ids=str)
def test_the_iterations_grow_by_under_half_on_16_times_the_cells(control):
    problems = [poisson(unit("triangle", n), 1e-4, control=control) for n in (32, 128)]
    coarse, fine = (agrees(problem, oc.Multigrid()).iterations for problem in problems)
    assert fine <= min(1.5 * coarse, 25)


def regional(cell, n):
    """Also with advection, and with the equation's sign reversed."""
    domain = with_patch(unit(cell, n))
    y, u, v, x = fields(domain)
    F = -(inner(grad(y), grad(v)) + 3 * y.dx(1) * v) * dx + u * v * domain.dx("patch")
    J = ((y - x[1]) ** 2 + 1e-2 * u**2) * dx
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 1, "left")])


@pytest.mark.parallel
def test_a_regional_control_with_advection():
    agrees(regional("triangle", 24), oc.Multigrid())
    with pytest.raises(oc.ConvergenceError, match="max_iterations"):
        oc.solve(regional("triangle", 32), oc.Multigrid(max_iterations=2))


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: poisson(unit("triangle", 16)), "Direct"),
        (lambda: poisson(unit("triangle", 64)), "FETIDP"),
        (lambda: poisson(unit("tetrahedron", 8)), "Direct"),
        (lambda: poisson(unit("tetrahedron", 9)), "Direct"),
        (lambda: poisson(unit("tetrahedron", 10)), "Multigrid"),
        (lambda: regional("tetrahedron", 18), "Multigrid"),
        (lambda: poisson(unit("triangle", 48), 1e-6, bounds=(0, 300)), "Multigrid"),
        (lambda: everyday.stokes(2, 20), "Direct"),
        (lambda: everyday.navier_stokes(2, 20), "Multigrid"),
        (lambda: everyday.lid(2, 60), "Direct"),
        (lambda: everyday.lid(2, 72), "Multigrid"),
        (lambda: everyday.lid(2, 72, elastic=True, nu=0.45), "Direct"),
        (lambda: everyday.lid(3, 7), "Direct"),
        (lambda: everyday.lid(3, 11), "Reduced"),
        (lambda: everyday.lid(3, 15), "Multigrid"),
        (lambda: everyday.lid(3, 15, bounds=(-0.3, 0.3)), "Reduced"),
        (lambda: everyday.inflow(2, 24), "Reduced"),
    ],
)
def test_the_default_says_what_it_took(build, method, capsys):
    result = oc.solve(build())
    assert (result.method, result.optimality < 1e-8) == (method, True)
    assert f"with {method}" in capsys.readouterr().err


@pytest.mark.parallel
@pytest.mark.parametrize("jump", [1.0, 1e6, 1e-6])
def test_fetidp_on_a_graph_partition_of_two_materials(jump):
    domain = oc.read_mesh(Path(__file__).parents[2] / "meshes" / "two_materials.msh")
    young = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    young.x.array[:] = 1
    young.x.array[young.function_space.dofmap.list[domain.cells("core"), 0]] = jump
    for alpha in (1.0, 1e-10):
        result = oc.solve(volume_control(domain, alpha, young, clamp="inlet"), oc.FETIDP(12))
        assert result.iterations <= 20
        assert result.optimality < 1e-8
    assert max(domain.mesh.comm.allgather(result.subdomains.values.max())) == 11
    assert np.isfinite(result.cost)
