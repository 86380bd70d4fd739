"""Multigrid inside Newton and active sets, for partial controls, and for saddle points."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import fetiocp as oc
from fetiocp import timing

import basix.ufl
import everyday
import numpy as np
import pytest
import ufl
from cases import WORLD, assert_same, fields, poisson, restart, transport, unit
from dolfinx import fem
from elasticity import unit_domain, volume_control
from everyday import eddy, half_square, taylor_hood
from limiting import Plate
from ufl import div, dx, grad, inner, sym

from fetiocp.linalg.multigrid import solver
from fetiocp.linalg.multigrid.coarsest import Coarsest
from fetiocp.parallel import norm


def agrees(problem):
    result = oc.solve(problem, oc.Multigrid())
    reference = oc.solve(restart(problem), oc.Direct())
    assert result.cost == pytest.approx(reference.cost, rel=1e-8)
    assert_same(result, reference, 1e-6)
    return result


def inner_iterations(result):
    return max(row["inner_iterations"] for row in result.history)


@pytest.mark.parallel
def test_no_active_set_factorizes_a_large_coarse_level(monkeypatch):
    """The second level has over 500 unknowns, and is nearly dense."""
    sizes, factorize = [], Coarsest.__init__

    def counted(self, *arguments):
        factorize(self, *arguments)
        sizes.append(self._size)

    monkeypatch.setattr(Coarsest, "__init__", counted)
    agrees(everyday.bounded(3, 15))
    assert 0 < max(sizes) <= 500


@pytest.mark.parallel
def test_the_default_takes_it_for_a_bounded_load_on_a_small_plane_body():
    def build(**options):
        return volume_control(unit_domain(2, 32), **options)

    result, reference = (
        oc.solve(build(alpha=1e-4, bounds=(None, 2.0)), each) for each in (None, oc.Direct())
    )
    assert (result.method, oc.solve(build()).method) == ("Multigrid", "FETIDP")
    assert result.cost == pytest.approx(reference.cost, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "dim", "n"), [("semilinear", 3, 11), ("conductivity", 2, 28)])
def test_newton(name, dim, n):
    result = agrees(getattr(everyday, name)(dim, n))
    assert result.iterations <= 9
    assert inner_iterations(result) <= 20


@pytest.mark.parallel
@pytest.mark.parametrize("control", [("DG", 0), ("Lagrange", 1)], ids=str)
def test_bounds_and_sparsity(control):
    problem = poisson(unit("triangle", 30), 1e-5, control=control, bounds=(-5, 12), sparsity=1e-3)
    assert agrees(problem).history[-1]["active"] > 0


@pytest.mark.parametrize("alpha", [1e-6, 1e-8])
def test_the_active_set_steps_level_off(alpha):
    coarse, fine = (oc.solve(everyday.bounded(2, n, alpha), oc.Multigrid()) for n in (48, 144))
    assert fine.iterations <= coarse.iterations + 3 <= 23


@pytest.mark.parallel
def test_a_traction_on_one_face_for_the_shape_of_another():
    assert agrees(everyday.traction(3, 6)).iterations < 40


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n"), [(2, 64), (3, 12)])
def test_a_displacement_that_is_set_on_one_face(dim, n):
    assert agrees(everyday.lid(dim, n, elastic=True)).iterations < 60


@pytest.mark.parallel
def test_a_bounded_dirichlet_control():
    assert agrees(everyday.lid(2, 40, bounds=(-1, 1))).history[-1]["active"] > 0


def test_bounds_that_a_dirichlet_control_never_reaches_cost_no_steps():
    free, bounded = (oc.solve(everyday.lid(2, 32, **b)) for b in ({}, {"bounds": (-2, 2)}))
    assert bounded.cost == pytest.approx(free.cost, rel=1e-9) and bounded.iterations <= 2


@pytest.mark.parametrize("bounds", [(0, None), (None, 0)], ids=str)
def test_a_dirichlet_control_that_starts_on_its_bound(bounds):
    result = agrees(everyday.lid(3, 8, bounds=bounds))
    assert result.history[0]["active"] == 0 < result.history[-1]["active"]


def test_a_dirichlet_control_takes_as_many_iterations_on_a_finer_mesh():
    coarse, fine = (oc.solve(everyday.lid(2, n), oc.Multigrid()) for n in (40, 400))
    assert fine.iterations <= coarse.iterations + 8 <= 28


@pytest.mark.parametrize(("cell", "n", "degree"), [("triangle", 12, 3), ("hexahedron", 5, 2)])
def test_higher_degrees_with_advection_and_a_mixed_term(cell, n, degree):
    assert agrees(transport(unit(cell, n), degree)).iterations < 35


def flow(domain, element, *, sign=1, give=0.0, walls=(), reynolds=0.0, listed=False):
    """Stokes flow or, with some `give`, a nearly incompressible solid."""
    dim, mesh = domain.mesh.geometry.dim, domain.mesh
    u = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,))))
    if listed:
        y = [fem.Function(fem.functionspace(mesh, part)) for part in element.sub_elements]
        (w, p), (v, q), V = y, (ufl.TestFunction(f.function_space) for f in y), y[0].function_space
    else:
        y = fem.Function(fem.functionspace(mesh, element))
        (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(y.function_space)
        V = y.function_space.sub(0)
    viscosity = 3 + 2 * ufl.SpatialCoordinate(mesh)[0]
    force = u - reynolds * grad(w) * w if reynolds else u
    momentum = (viscosity * inner(sym(grad(w)), grad(v)) - 2 * p * div(v) - inner(force, v)) * dx
    volume = -sign * q * (div(w) + give * p) * dx
    J = half_square(w - eddy(mesh)) + 1e-4 * half_square(u)
    F = [momentum, volume] if listed else momentum + volume
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0, *walls)])


def mini(domain):
    cell = domain.mesh.basix_cell()
    linear, bubble = basix.ufl.element("P", cell, 1), basix.ufl.element("Bubble", cell, 3)
    velocity = basix.ufl.blocked_element(basix.ufl.enriched_element([linear, bubble]), shape=(2,))
    return basix.ufl.mixed_element([velocity, linear])


FLOWS = {
    "closed": (taylor_hood, {"sign": -1}),
    "solid": (taylor_hood, {"give": 1e-4, "walls": ["left"]}),
    "two states": (taylor_hood, {"walls": ["left", "top"], "listed": True}),
    "mini": (mini, {"walls": ["left", "top", "bottom"]}),
}


@pytest.mark.parallel
@pytest.mark.parametrize("kind", FLOWS)
def test_saddle_points_are_found_from_the_forms(kind):
    domain, (element, options) = unit("triangle", 14), FLOWS[kind]
    assert agrees(flow(domain, element(domain), **options)).iterations < 70


@pytest.mark.parallel
def test_navier_stokes():
    assert inner_iterations(agrees(everyday.navier_stokes(2, 12))) <= 30


def test_stokes_takes_as_many_iterations_on_a_finer_mesh():
    coarse, fine = (oc.solve(everyday.stokes(2, n)) for n in (24, 72))
    assert (coarse.method, fine.method) == ("Multigrid", "Multigrid")
    assert fine.iterations <= coarse.iterations + 6


def test_an_unstructured_mesh_with_a_contrast_and_an_h1_cost():
    domain = oc.read_mesh(Path(__file__).parents[2] / "meshes" / "two_materials.msh")
    y, u, v, x = fields(domain, ("Lagrange", 2), ("Lagrange", 1))
    F = (
        inner(grad(y), grad(v)) * dx
        + 1e4 * inner(grad(y), grad(v)) * domain.dx("core")
        - u * v * dx
    )
    J = half_square(y - x[0] * x[1]) + 1e-6 * (half_square(grad(u)) + half_square(u))
    bcs = [domain.dirichlet(y.function_space, 0.0, "inlet")]
    assert agrees(oc.Problem(F, J, state=y, control=u, bcs=bcs)).iterations < 50


@pytest.mark.parallel
@pytest.mark.parametrize("alpha", [1e-6, 3e-7])
def test_a_cheap_control_with_an_h1_cost_in_3d(alpha):
    """Damped sweeps on its coarse level would not diverge, but take 80 to 500 iterations."""
    domain = unit_domain(3, 15)
    y, u, v = everyday.unknowns(domain, everyday.P1, everyday.P1)
    F = (inner(grad(y), grad(v)) - u * v) * dx
    J = half_square(y - everyday.ripple(y)) + alpha * (half_square(u) + half_square(grad(u) / 10))
    bcs = [domain.dirichlet(y.function_space, 0.0)]
    assert agrees(oc.Problem(F, J, state=y, control=u, bcs=bcs)).iterations < 40


@pytest.mark.parametrize("n", range(41, 46))
def test_a_tiny_coarsest_level_does_not_make_a_convex_problem_look_indefinite(n):
    """At 42 and 44 cells a side, the level of 80 dofs has a negative eigenvalue."""
    result = oc.solve(everyday.conductivity(2, n), oc.Multigrid())
    reference = oc.solve(everyday.conductivity(2, n), oc.Direct())
    assert result.cost == pytest.approx(reference.cost, rel=1e-8)
    assert result.iterations <= reference.iterations + 1


def test_the_default_gives_way_where_multigrid_is_slow(monkeypatch, capsys):
    monkeypatch.setattr(solver, "_PATIENCE", 3)
    result = oc.solve(everyday.stokes(2, 24))
    assert "solving with Multigrid" in capsys.readouterr().err
    assert (result.method, result.optimality < 1e-10) == ("Direct", True)


@pytest.mark.parametrize("method", [oc.Multigrid(), oc.Direct()], ids=str)
def test_a_bound_that_is_touched_without_force_costs_no_steps(method):
    """A continuous control is zero on the boundary by itself, up to the solver's errors."""
    plates = [Plate(32), Plate(32)]
    for plate in plates:
        plate.u = fem.Function(plate.V)
    free = oc.solve(plates[0].problem(), oc.Direct())
    bounded = oc.solve(plates[1].problem(bounds=(0, None)), method)
    assert bounded.cost == pytest.approx(free.cost, rel=1e-9) and bounded.iterations <= 3


def test_the_cycle_is_kept_while_the_matrix_changes_little(monkeypatch):
    renewals, renew = [], solver.MultigridSolver._renew
    counted = lambda *given, **options: renewals.append(renew(*given, **options))
    monkeypatch.setattr(solver.MultigridSolver, "_renew", counted)
    result = oc.solve(everyday.semilinear(2, 40), oc.Multigrid())
    assert 0 < len(renewals) < result.iterations


@pytest.mark.parallel
def test_a_new_active_set_is_added_to_the_levels_where_it_changed(monkeypatch):
    """The cycle then does what one does whose levels are all made again."""
    updated, errors = solver._Preconditioner.updated, []

    def compared(self, lumped):
        if not updated(self, lumped):
            return False
        stencil = self._channels.stencil(lumped.matrix, self._units)
        load = stencil.halo.assemble(np.random.default_rng(0).normal(size=stencil.zeros().shape))
        load[: stencil.halo.owned] *= self._channels.live[:, None]
        found = self.cycle(load.copy())
        self.cycle.coarsen(stencil)
        self.cycle.factorize()
        errors.append(norm(WORLD, found - self.cycle(load)) / norm(WORLD, found))
        return True

    monkeypatch.setattr(solver._Preconditioner, "updated", compared)
    oc.solve(everyday.bounded(2, 40), oc.Multigrid())
    assert len(errors) >= 2 and max(errors) < 1e-10


@pytest.mark.parametrize(
    "method", [oc.Multigrid(), oc.FETIDP(), oc.Direct(), oc.Reduced()], ids=str
)
def test_the_timings_add_up_to_the_total(method, monkeypatch):
    """On a clock that goes one second on whenever it is read."""
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    timings = oc.solve(everyday.semilinear(2, 24), method).timings
    phases = {name: seconds for name, seconds in timings.items() if name != "total"}
    assert {"assembly", "factorization", "optimality", "solve"} <= phases.keys()
    assert sum(phases.values()) == timings["total"]


@pytest.mark.parametrize("method", [oc.Multigrid(), oc.FETIDP(), oc.Direct()], ids=lambda m: m.name)
@pytest.mark.parametrize("excess", [1.05, 3.0])
def test_newton_does_not_stop_at_a_saddle(method, excess):
    """Near zero the cost falls along the lowest mode, which an odd load does not excite."""
    domain = unit("quadrilateral", 28)
    y, u, v, x = fields(domain)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    depth, odd = excess * (2 * np.pi**2) ** 2, ufl.sin(8 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    J = (u**2 / 2 + depth * (y**4 / 4 - y**2 / 2) + odd * y) * dx
    bcs = [domain.dirichlet(y.function_space, 0.0)]
    result = oc.solve(oc.Problem(F, J, state=y, control=u, bcs=bcs), method)
    assert WORLD.allreduce(abs(result.state.x.array).max(), max) > 0.1
    assert result.cost < -1e-2


@pytest.mark.parametrize("method", [oc.Multigrid(), oc.Direct()], ids=lambda m: m.name)
def test_gauss_newton_steps_do_not_pass_a_saddle_off_as_a_minimum(method):
    """Either sign of the second control heats, so at zero only the curvature of F shows a gain."""
    domain = unit("triangle", 8)
    y, u, v, _ = fields(domain)
    w = fem.Function(u.function_space)
    F = inner(grad(y), grad(v)) * dx - (u + w**2) * v * dx
    J = half_square(y - 1) + 1e-2 * (half_square(u) + half_square(w))
    bcs = [domain.dirichlet(y.function_space, 0.0)]
    result = oc.solve(oc.Problem(F, J, state=y, control=[u, w], bcs=bcs), method)
    assert abs(result.control[1].x.array).max() > 1


def test_a_solver_whose_steps_diverge_is_blamed_and_not_the_user(monkeypatch):
    solve, expected = solver.MultigridSolver.solve, oc.solve(everyday.bounded(2, 8), oc.Direct())

    def amplifying(*arguments, **options):
        return {i: 1e60 * x for i, x in solve(*arguments, **options).items()}

    monkeypatch.setattr(solver.MultigridSolver, "solve", amplifying)
    problem = everyday.bounded(2, 8)
    with pytest.raises(oc.ConvergenceError, match="steps diverge") as caught:
        oc.solve(problem, oc.Multigrid())
    assert not caught.value.result.control.x.array.any()
    assert oc.solve(problem, oc.Direct()).cost == pytest.approx(expected.cost, rel=1e-9)


def test_the_default_takes_fetidp_for_a_planar_control_whose_gradient_is_cheap():
    domain = unit_domain(2, 48)
    y, u, v = everyday.unknowns(domain, everyday.P1, everyday.P1)
    F = (inner(grad(y), grad(v)) - u * v) * dx
    J = half_square(y - everyday.ripple(y)) + 1e-10 * half_square(grad(u))
    bcs = [domain.dirichlet(y.function_space, 0.0)]
    problem = oc.Problem(F, J + 1e-8 * half_square(u), state=y, control=u, bcs=bcs)
    result = oc.solve(problem)
    assert result.method == "FETIDP" and result.iterations < 25
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)
