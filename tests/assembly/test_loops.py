"""Our own loop over the cells, against DOLFINx's assembler."""

import contextvars

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, unit, with_patch
from dolfinx import fem
from ufl import dx, grad, inner

from fetiocp.assembly.integrals import prepared
from fetiocp.assembly.kernels import compile_all
from fetiocp.assembly.loops import OwnLoop
from fetiocp.machine import THREADS


def compiled(mesh, *forms):
    kernels = compile_all(mesh, dict(enumerate(prepared(mesh, *forms))))
    assert all(isinstance(kernel.loop, OwnLoop) for kernel in kernels.values())
    return kernels.values()


def random_function(V, seed):
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(seed).uniform(0.5, 1.5, len(function.x.array))
    function.x.scatter_forward()
    return function


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("hexahedron", 1)])
def test_functionals_vectors_and_matrices(cell, degree):
    domain = with_patch(unit(cell, 3))
    mesh, dim = domain.mesh, domain.mesh.geometry.dim
    parts = [basix.ufl.element("P", cell, degree, shape=(dim,)), basix.ufl.element("P", cell, 1)]
    y = random_function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)), 1)
    u = random_function(fem.functionspace(mesh, ("DG", 0, (2,))), 2)
    (w, p), c = ufl.split(y), fem.Constant(mesh, (0.3, -2.0))
    rule = {"quadrature_degree": 3}
    J = (inner(grad(w), grad(w)) + p**5 * inner(c, u)) * dx(metadata=rule)
    J += (p * ufl.div(w)) ** 3 * domain.dx("patch")(metadata=rule)
    J += inner(w, ufl.FacetNormal(mesh)) * u[1] * p * domain.ds("top")(metadata=rule)
    slope = ufl.derivative(J, y)
    forms = J, slope, ufl.derivative(slope, y), ufl.derivative(slope, u)
    cost, vector, square, mixed = compiled(mesh, *forms)
    c.value = (1.7, 0.4)
    assert cost.scalar() == pytest.approx(fem.assemble_scalar(fem.form(J)), rel=1e-12)
    expected = fem.assemble_vector(fem.form(slope)).array
    np.testing.assert_allclose(vector.vector(), expected, atol=1e-12 * abs(expected).max())
    for kernel, form, direction in zip((square, mixed), forms[2:], (y, u)):
        probe = random_function(direction.function_space, 3)
        expected = fem.assemble_vector(fem.form(ufl.action(form, probe))).array
        product = kernel.loop.matrix(keep=False) @ probe.x.array
        np.testing.assert_allclose(product, expected, atol=1e-12 * abs(expected).max())


@pytest.mark.parallel
def test_the_threads_change_no_bit():
    mesh = unit("triangle", 120, WORLD).mesh  # each of three ranks has enough cells for threads
    y = random_function(fem.functionspace(mesh, ("P", 2, (2,))), 1)
    J = ufl.exp(y[0]) * inner(grad(y), grad(y)) * dx(degree=2) + y[1] ** 4 * ufl.ds
    slope = ufl.derivative(J, y)
    cost, vector, matrix = compiled(mesh, J, slope, ufl.derivative(slope, y))

    def assembled(threads):
        THREADS.set(threads)
        vector.loop.add_vector(values := np.zeros(len(y.x.array)))
        return np.hstack([cost.loop.scalar(), values, matrix.loop.matrix(keep=False).data])

    alone, *others = (contextvars.copy_context().run(assembled, count) for count in (1, 2, 7))
    assert all(np.array_equal(alone, each) for each in others)
    expected = fem.assemble_vector(fem.form(slope)).array
    np.testing.assert_allclose(alone[1 : 1 + len(expected)], expected, atol=1e-12 * expected.max())


def test_a_kept_pattern_grows_when_one_cell_couples_more():
    mesh = unit("triangle", 30, WORLD).mesh
    V, k = fem.functionspace(mesh, ("P", 1, (2,))), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = (inner(grad(w), grad(v)) + k * w[0] * v[1]) * dx
    (kernel,) = compiled(mesh, form)
    for cell in (None, 1234, None):
        k.x.array[:] = np.arange(len(k.x.array)) == cell
        expected = fem.assemble_matrix(fem.form(form)).to_scipy().tocsr()
        matrix = kernel.loop.matrix(keep=True)
        assert abs(matrix - expected).max() < 1e-13
        assert matrix[1::2, ::2].nnz == (0 if cell is None else 9)
