"""Compiled forms, which can be attached to other numberings of their spaces."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.forms import CompiledForm
from dolfinx.mesh import Mesh

from fetiocp.assembly.integrals import Reader
from fetiocp.assembly.loops import Attachment, Loop, Summed, Transposed, copies_in
from fetiocp.assembly.points.evaluation import Program, is_pointwise
from fetiocp.assembly.points.loop import PointLoop
from fetiocp.compat import release_forms
from fetiocp.compiler import compile_forms
from fetiocp.compiler.conditionals import with_single_branches
from fetiocp.compiler.powers import with_products
from fetiocp.parallel import Array, anywhere


def compile_all[K: Hashable](mesh: Mesh, forms: Mapping[K, ufl.Form | None]) -> dict[K, "Kernel"]:
    """Compile the prepared forms that are not None, as one module. Collective."""
    present = {key: form for key, form in forms.items() if form is not None}
    integrals = {key: _for_ffcx(form) for key, form in present.items()}
    integrals = {key: form for key, form in integrals.items() if not form.empty()}
    compiled: dict[K, CompiledForm] = {}
    if distinct := {form.signature(): form for form in integrals.values()}:
        rewritten = [with_products(with_single_branches(form)) for form in distinct.values()]
        forms_in_c, module = compile_forms(mesh.comm, rewritten)
        code = dict(zip(distinct, forms_in_c, strict=True))
        for key, form in integrals.items():
            compiled[key] = CompiledForm(form, code[form.signature()], module, "", np.float64)
    kernels = {key: Kernel(mesh, form, compiled.get(key)) for key, form in present.items()}
    release_forms()
    return kernels


def _has_long_rows(form: ufl.Form) -> bool:
    return [argument.ufl_element().is_real for argument in form.arguments()] == [True, False]


def _for_ffcx(form: ufl.Form) -> ufl.Form:
    """A form's integrals without its sums over points, and transposed if it has long rows."""
    integrals = form
    if any(map(is_pointwise, form.integrals())):
        integrals = ufl.Form([i for i in form.integrals() if not is_pointwise(i)])
    if not _has_long_rows(form):
        return integrals
    swapped = {a: ufl.Argument(a.ufl_function_space(), 1 - a.number()) for a in form.arguments()}
    return ufl.replace(integrals, swapped)


def owned(function: fem.Function) -> Array:
    """A view of this rank's own dofs."""
    return function.x.array[: function.x.index_map.size_local * function.x.block_size]


def frozen(values: Array) -> Array:
    """A copy that is only read. Of zeros, which most starts are, it takes no memory."""
    return values.copy() if values.any() else np.broadcast_to(0.0, values.shape)


def assign(function: fem.Function, values: Array | float) -> None:
    """Set the owned dofs, and update their ghosts. Collective."""
    owned(function)[:] = values
    function.x.scatter_forward()


class Kernel:
    """A compiled form. It reads the current values of its `Function`s and `Constant`s."""

    def __init__(self, mesh: Mesh, form: ufl.Form, compiled: CompiledForm | None) -> None:
        """What is not `compiled` is the form's sums over points."""
        self._mesh, self._compiled, self.ufl_form = mesh, compiled, form
        self.spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._sums = [
            (integral.subdomain_data(), Program(integral.integrand()))
            for integral in filter(is_pointwise, form.integrals())
        ]

    def attach(
        self,
        spaces: list[fem.FunctionSpace],
        substitutes: Mapping[fem.Function, fem.Function] | None = None,
    ) -> Loop:
        """The form on other numberings of its spaces, and with some `Function`s replaced."""
        loops: list[Loop] = [PointLoop(*each, spaces, substitutes) for each in self._sums]
        if self._compiled and _has_long_rows(self.ufl_form):
            swapped = Attachment(self._mesh, self._compiled, spaces[::-1], substitutes or {})
            loops.append(Transposed([swapped.loop()]))
        elif self._compiled:
            loops.append(Attachment(self._mesh, self._compiled, spaces, substitutes or {}).loop())
        return loops[0] if len(loops) == 1 else Summed(loops)

    @functools.cached_property
    def loop(self) -> Loop:
        return self.attach(self.spaces)

    def scalar(self) -> float:
        return float(self._mesh.comm.allreduce(self.loop.scalar()))

    def vector(self, substitutes: Mapping[fem.Function, fem.Function] | None = None) -> Array:
        """The owned entries of the assembled vector."""
        loop = self.attach(self.spaces, substitutes) if substitutes else self.loop
        if self._mesh.comm.size > 1:
            return summed_vector(loop, self._ghosted)
        loop.add_vector(values := np.zeros(copies_in(self.spaces[0])))  # no second vector is kept
        return values

    @functools.cached_property
    def _ghosted(self) -> la.Vector:
        return vector_in(self.spaces[0])


def vector_in(space: fem.FunctionSpace) -> la.Vector:
    return la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)


def summed_vector(loop: Loop, work: la.Vector) -> Array:
    """The owned entries of a form's vector. Collective."""
    values = work.array
    values[:] = 0
    loop.add_vector(values)
    work.scatter_reverse(la.InsertMode.add)
    return values[: work.index_map.size_local * work.block_size].copy()


def _geometry_version(mesh: Mesh) -> int:
    """How often the mesh has been seen to move. One copy of its points serves all watches."""
    version, points = getattr(mesh, "_fetiocp_points", (0, None))
    if points is None or not np.array_equal(points, mesh.geometry.x):
        version += 1
        mesh._fetiocp_points = (version, mesh.geometry.x.copy())
    return int(version)


class Watch:
    """Tells whether the `Function`s and `Constant`s of some forms, or the mesh, have changed."""

    def __init__(
        self,
        mesh: Mesh,
        *forms: Reader | None,
        ignored: Sequence[fem.Function] = (),
        arrays: Sequence[Array] = (),
        readers: Sequence[Callable[[], None]] = (),
    ) -> None:
        """`arrays` are watched too, once the `readers` have brought them up to date."""
        self._readers = readers
        present = [form for form in forms if form is not None]
        functions = {f for form in present for f in form.coefficients()} - set(ignored)
        self._mesh, self._version = mesh, -1
        self._arrays = [f.x.array for f in functions] + list(arrays)
        self._arrays += [constant.value for form in present for constant in form.constants()]
        self._seen: list[Array] | None = None

    def changed(self) -> bool:
        """Whether anything differs from the last call, on any rank. True at first."""
        for read in self._readers:
            read()
        same = self._seen is not None and all(map(np.array_equal, self._arrays, self._seen))
        version, self._version = self._version, _geometry_version(self._mesh)
        if not same:
            self._seen = [np.array(array) for array in self._arrays]
        return anywhere(self._mesh.comm, not same or version != self._version)
