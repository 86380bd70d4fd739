"""Bad input gets an InputError that names the cause, on every rank."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import fields, poisson, tag_cells, unit
from dolfinx import fem, mesh
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel
METHODS = [oc.Direct(), oc.FETIDP(4), oc.FETIDP(1)]


class Parts:
    def __init__(self):
        self.domain = unit("triangle", 8)
        self.y, self.u, self.v, _ = fields(self.domain)
        self.target, self.alpha = self.y.copy(), fem.Constant(self.domain.mesh, 1.0)
        self.target.name, self.weight = "target", fem.Constant(self.domain.mesh, 1.0)
        self.a = inner(grad(self.y), grad(self.v)) * dx
        self.F = self.a - self.u * self.v * dx
        self.J = self.weight * (self.y - self.target) ** 2 * dx + self.alpha * self.u**2 * dx
        self.bcs = [self.domain.dirichlet(self.y.function_space, 1.0)]

    def problem(self, **changes):
        given = {"F": self.F, "J": self.J, "state": self.y, "control": self.u, "bcs": self.bcs}
        return oc.Problem(**(given | changes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"F": p.u * p.v * dx}, "does not depend on the state"),
        (lambda p: {"F": p.a}, "does not depend on the control"),
        (lambda p: {"F": ufl.derivative(p.F, p.y)}, "not a residual"),
        (lambda p: {"F": p.y * ufl.TestFunction(p.u.function_space) * dx}, "test function"),
        (lambda p: {"F": p.F + p.v * dx(3)}, "has no subdomain_data"),
        (lambda p: {"F": p.F + p.v * p.domain.ds()(77)}, "covers nothing"),
        (lambda p: {"J": p.y * p.v * dx}, "not a scalar"),
        (lambda p: {"J": p.y**2}, "without a measure"),
        (lambda p: {"J": 1.0}, "not a scalar"),
        (lambda p: {"J": p.target * dx}, "nothing to minimize"),
        (lambda p: {"control": p.y}, "twice"),
        (lambda p: {"control": 2.0}, "Give a dolfinx.fem.Function"),
        (lambda p: {"control": fields(unit("triangle", 2))[1]}, "another mesh"),
        (lambda p: {"bcs": [0.0]}, r"bcs\[0\] is a float"),
        (lambda p: {"bcs": Parts().bcs}, "another space"),
    ],
)
def test_a_problem_that_is_written_wrongly(change, message):
    parts = Parts()
    with pytest.raises(oc.InputError, match=message):
        parts.problem(**change(parts))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_bad_values_leave_the_fields_as_they_were(method):
    parts = Parts()
    problem = parts.problem()

    def refused(message):
        parts.y.x.array[:], parts.u.x.array[:] = 2.0, 3.0
        with pytest.raises(oc.InputError, match=message):
            oc.solve(problem, method)
        assert (set(parts.y.x.array), set(parts.u.x.array)) == ({2.0}, {3.0})

    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        parts.target.x.array[3] = np.nan
    refused("'target' holds values that are not finite")
    parts.target.x.array[:], parts.alpha.value = 0, np.inf
    refused("Constant.*not finite")
    parts.alpha.value = -1.0
    refused("wrong sign")
    parts.alpha.value = 0.0
    refused("singular")
    parts.alpha.value, parts.weight.value = 1e-4, -1.0
    refused("not convex")
    parts.weight.value = 1.0
    assert oc.solve(problem, method).optimality < 1e-8


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_state_that_nothing_holds_is_singular(method):
    parts = Parts()
    J = (parts.y.dx(0) - 1) ** 2 * dx + parts.u**2 * dx
    with pytest.raises(oc.InputError, match="singular"):
        oc.solve(parts.problem(J=J, bcs=[]), method)


def test_a_mixed_state_is_refused_by_fetidp():
    import basix.ufl

    domain, scalar = unit("triangle", 4), basix.ufl.element("P", "triangle", 1)
    y, u, v, _ = fields(domain, basix.ufl.mixed_element([scalar, scalar]))
    F = inner(y, v) * dx - u * v[0] * dx
    problem = oc.Problem(F, inner(y, y) * dx + (u - 1) ** 2 * dx, state=y, control=u)
    with pytest.raises(oc.InputError, match=r"mixed.*Direct"):
        oc.solve(problem, oc.FETIDP())


@pytest.mark.parametrize(
    "options",
    [{"subdomains": bad} for bad in (0, -1, 2.5, (2, 0), "four", True)]
    + [{"coarse": "faces"}, {"scaling": "rho"}, {"krylov": "cg"}, {"rtol": 0}, {"rtol": np.nan}]
    + [{"max_iterations": 0}],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(oc.InputError, match=next(iter(options))):
        oc.FETIDP(**options)


def test_subdomains_that_do_not_fit_the_mesh():
    domain, other = unit("triangle", 4), unit("triangle", 4)
    some = mesh.meshtags(domain.mesh, 2, np.arange(2), 1)
    for subdomains, message in [
        (33, "more than the mesh's 32 cells"),
        ((2, 2, 2), "one count for each"),
        (some, "without a subdomain"),
        (domain.facet_tags, "not on the cells"),
        (tag_cells(other.mesh, lambda x: x[0] > 0.5), "not on the cells"),
        (oc.decompose(other, 2), "another mesh"),
    ]:
        with pytest.raises(oc.InputError, match=message):
            oc.solve(poisson(domain), oc.FETIDP(subdomains))
