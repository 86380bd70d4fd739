"""Runs a compiled form over a rank's cells.

`OwnLoop` takes integrals over cells and exterior facets, and `DolfinxLoop` all the rest.
"""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la
from dolfinx.fem.forms import CompiledForm
from dolfinx.mesh import Mesh

from fetiocp.assembly.handout import everywhere
from fetiocp.assembly.integrals import region_ids
from fetiocp.errors import FetiocpError
from fetiocp.linalg import kernels
from fetiocp.linalg.exchange import unrolled
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.sparse import from_blocks
from fetiocp.machine import THREADS
from fetiocp.parallel import Array, Indices, Mask, anywhere, together

_KINDS = ["cell", "exterior_facet"]  # in UFCx's order
_SAMPLE = 100  # cells, whose matrices give the first guess at the entries that can be non-zero


class Loop(Protocol):
    def scalar(self) -> float:
        """This rank's part."""

    def add_vector(self, values: Array) -> None:
        """Add to the owned and the ghost entries."""

    def matrix(self, keep: bool) -> sp.csr_array:
        """The owned rows and columns, without zeros. It may `keep` the pattern. Collective.

        No entry may couple dofs of different owners, as in the spaces of a `Layout`.
        """


@dataclass(frozen=True, eq=False)
class Attachment:
    """A form with the `spaces` of its arguments, and `substitutes` for some of its `Function`s.

    A row of a matrix must be short, so a constant may be its test function only beside another.
    """

    mesh: Mesh
    compiled: CompiledForm
    spaces: list[fem.FunctionSpace]
    substitutes: Mapping[fem.Function, fem.Function]

    def loop(self) -> Loop:
        return OwnLoop(self) if self._is_plain() else DolfinxLoop(self)

    def regions(self) -> dict[str, dict[int, Indices]]:
        """For each kind of integral, the entities of its numbered regions."""
        regions: dict[str, dict[int, Indices]] = {}
        for integral in self.compiled.ufl_form.integrals():
            used = regions.setdefault(integral.integral_type(), {})
            used.update(integral.subdomain_data()[i] for i in region_ids(integral))
        return regions

    def functions(self) -> dict[fem.Function, fem.Function]:
        return {f: self.substitutes.get(f, f) for f in self.compiled.ufl_form.coefficients()}

    def _is_plain(self) -> bool:
        ufcx, spaces = self.compiled.ufcx_form, self.spaces
        read = [f.function_space for f in self.functions().values()]
        integrals = [ufcx.form_integrals[k] for k in range(ufcx.form_integral_offsets[len(_KINDS)])]
        return not (
            self.regions().keys() - _KINDS
            or any(V.element.needs_dof_transformations for V in (*spaces, *read))
            or any(integral.needs_facet_permutations for integral in integrals)
        )


@dataclass(frozen=True)
class Summed:
    """The loops over the parts of one form."""

    parts: list[Loop]

    def scalar(self) -> float:
        return sum(part.scalar() for part in self.parts)

    def add_vector(self, values: Array) -> None:
        for part in self.parts:
            part.add_vector(values)

    def matrix(self, keep: bool) -> sp.csr_array:
        first, *others = (part.matrix(keep) for part in self.parts)
        return sum(others, first)


class Transposed(Summed):
    """The loop over a bilinear form whose arguments were swapped."""

    def matrix(self, keep: bool) -> sp.csr_array:
        return super().matrix(keep).T.tocsr()


class OwnLoop:
    """Calls FFCx's kernels from linalg/kernels/assembly.c."""

    def __init__(self, form: Attachment) -> None:
        self._module, self._form = kernels.load(), form
        self._held: list[object] = []  # what the C struct points to
        ffi, ufcx, geometry = self._module.ffi, form.compiled.ufcx_form, form.mesh.geometry
        self._constants = [constant.value for constant in form.compiled.ufl_form.constants()]
        self._packed = np.zeros(sum(value.size for value in self._constants))
        functions = list(form.functions().values())
        read = [
            functions[ufcx.original_coefficient_positions[k]] for k in range(ufcx.num_coefficients)
        ]
        coefficients = [(self._dofs(f.function_space), self._hold(f.x.array)) for f in read]
        axes = [*map(self._dofs, form.spaces), *[(ffi.NULL, 1, 1)] * 2]
        corners, terms = _shared(form.mesh, "corners"), self._terms()
        self._cells = sum(term[-1] for term in terms)
        self._shape = (
            *axes[0][1:],
            *axes[1][1:],
        )  # of a cell's matrix: nodes and components, twice
        self._held += [
            arrays := (ffi.new("Term[]", terms), ffi.new("Coefficient[]", coefficients)),
            read,
        ]
        points = (self._hold(corners), corners.shape[1], 3), self._hold(geometry.x)
        members = (*axes[:2], points, len(terms), len(read), *arrays, pointer(self._packed))
        self._struct = ffi.new("Form *", members)
        self._struct.row_nodes = copies_in(form.spaces[0]) // axes[0][2] if form.spaces else 1
        self._pattern: _Pattern | None = None

    def scalar(self) -> float:
        self._call("assemble_scalar", pointer(value := np.zeros(1)))
        return float(value[0])

    def add_vector(self, values: Array) -> None:
        self._call("assemble_vector", pointer(values))

    def matrix(self, keep: bool) -> sp.csr_array:
        pattern, self._pattern = self._pattern, None
        seen = np.zeros(self._shape, np.int32)
        with together(self._form.mesh.comm):
            if pattern is None:
                self._call("sample_entries", _SAMPLE, pointer(seen))
            while True:
                pattern = pattern or self._found(seen != 0)
                values, seen[:] = np.zeros(pattern.entries), 0
                self._call("assemble_matrix", pattern.struct, pointer(values), pointer(seen))
                if not seen.any():
                    break
                seen[pattern.kept], pattern = 1, None
            self._pattern = pattern if keep else None
            matrix = pattern.filled(self._struct, values)
        return at_owners(matrix, self._form.spaces)

    def _found(self, kept: Mask) -> "_Pattern":
        rows, columns = map(copies_in, self._form.spaces)
        pattern = _Pattern(kept, self._cells, (rows, columns))
        self._call("find_pattern", pattern.struct)
        pattern.trim()
        return pattern

    def _call(self, name: str, *arguments: object) -> None:
        self._struct.threads = THREADS.get()
        if self._constants:
            np.concatenate(self._constants, axis=None, out=self._packed)
        if getattr(self._module.lib, name)(self._struct, *arguments):
            raise MemoryError

    def _terms(self) -> list[tuple[Any, ...]]:
        form, terms = self._form, []
        ufcx, regions = form.compiled.ufcx_form, form.regions()
        for n, kind in enumerate(_KINDS):
            for k in range(ufcx.form_integral_offsets[n], ufcx.form_integral_offsets[n + 1]):
                integral, region = ufcx.form_integrals[k], ufcx.form_integral_ids[k]
                entities = _shared(form.mesh, kind) if region < 0 else regions[kind][region]
                self._held.append(entities)
                cells, *facets = np.asarray(entities, np.int32).reshape(-1, 1 + n).T
                enabled = [integral.enabled_coefficients[c] for c in range(ufcx.num_coefficients)]
                address = form.compiled.module.ffi.cast(
                    "uintptr_t", integral.tabulate_tensor_float64
                )
                arrays = [
                    self._hold(each) for each in (np.array(enabled, np.int32), cells, *facets)
                ]
                terms.append((int(address), *[*arrays, self._module.ffi.NULL][:3], len(cells)))
        return terms

    def _dofs(self, V: fem.FunctionSpace) -> tuple[Any, int, int]:
        return self._hold(V.dofmap.list), V.dofmap.list.shape[1], V.dofmap.bs

    def _hold(self, array: np.ndarray) -> Any:
        """A pointer that stays valid for as long as the loop lives."""
        self._held.append(held := pointer(np.ascontiguousarray(array)))
        return held


def _shared(mesh: Mesh, what: str) -> Indices:
    """The cells' "corners", or all entities of a kind of integral: one array for all loops."""
    known = mesh.__dict__.setdefault("_fetiocp_arrays", weakref.WeakValueDictionary())
    if (array := known.get(what)) is None:
        array = known[what] = (
            mesh.geometry.dofmaps[0] if what == "corners" else everywhere(mesh, what)
        )
    return array


def copies_in(V: fem.FunctionSpace) -> int:
    return int(
        (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts) * V.dofmap.index_map_bs
    )


def at_owners(matrix: sp.csr_array, spaces: list[fem.FunctionSpace]) -> sp.csr_array:
    """With the ghost rows and columns added to their owners'."""
    comm, maps = spaces[0].mesh.comm, [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
    if not anywhere(comm, [index_map.num_ghosts for index_map, _ in maps]):
        return matrix
    rows, columns = (
        Halo(comm, m.size_local * width, unrolled(m.ghosts, width)) for m, width in maps
    )
    summed = rows.add_rows(columns.made_global(matrix))
    parts = (
        summed.data,
        (summed.indices - columns.first).astype(np.int32),
        summed.indptr.astype(np.int32),
    )
    return sp.csr_array(parts, (rows.owned, columns.owned))


class _Pattern:
    """The arrays of the kernels' `Pattern`, for a form that visits so many `cells`."""

    def __init__(self, kept: Mask, cells: int, shape: tuple[int, int]) -> None:
        """`kept` marks the entries of a cell's matrix, by the nodes and the components."""
        self.kept, self._shape = kept, shape
        nodes, pairs = (
            np.flatnonzero(kept.any(axes)).astype(np.int32) for axes in [(1, 3), (0, 2)]
        )
        sizes = len(nodes), len(pairs), shape[0] // kept.shape[1], shape[1] // kept.shape[3]
        self._starts = np.empty(sizes[2] + 1, np.int64)
        self._columns = np.empty(cells * len(nodes), np.int32)  # untouched pages cost nothing
        self._arrays: list[np.ndarray] = [nodes, pairs]
        self._arrays += [np.empty(cells * len(nodes), np.uint16), self._starts]
        self.struct = kernels.load().ffi.new("Pattern *", (*sizes, *map(pointer, self._arrays)))
        self.struct.columns = pointer(self._columns)

    @property
    def entries(self) -> int:
        return len(self._columns) * int(self.struct.pair_count)

    def trim(self) -> None:
        """Once the pattern is found."""
        self._columns.resize(self._starts[-1], refcheck=False)
        self.struct.columns = pointer(self._columns)
        if max(self.entries, *self._shape) >= 2**31 - 1:
            raise FetiocpError("One rank's matrix has over 2**31 rows or entries. Use more ranks.")

    def filled(self, form: Any, values: Array) -> sp.csr_array:
        starts, columns = np.empty(self._shape[0] + 1, np.int32), np.empty(len(values), np.int32)
        arrays = pointer(starts), pointer(columns), pointer(values)
        kernels.load().lib.unroll_pattern(form, self.struct, *arrays)
        for array in (values, columns):
            array.resize(starts[-1], refcheck=False)
        matrix = sp.csr_array((values, columns, starts), self._shape)
        matrix.has_sorted_indices = True
        return matrix


class DolfinxLoop:
    def __init__(self, form: Attachment) -> None:
        regions = {
            fem.IntegralType[kind]: list(used.items()) for kind, used in form.regions().items()
        }
        constants = {constant: constant for constant in form.compiled.ufl_form.constants()}
        self._form = fem.create_form(
            form.compiled, form.spaces, form.mesh, regions, form.functions(), constants
        )
        self._kept: la.MatrixCSR | None = None

    def scalar(self) -> float:
        return float(fem.assemble_scalar(self._form))

    def add_vector(self, values: Array) -> None:
        fem.assemble_vector(values, self._form)

    def matrix(self, keep: bool) -> sp.csr_array:
        form, matrix = self._form, self._kept
        heights = {space.dofmap.index_map_bs for space in form.function_spaces}
        if len(heights) > 1 or max(heights) > 9:  # DOLFINx's own matrix lacks such blocks
            return self._by_petsc()
        if matrix is None:
            matrix = fem.create_matrix(form)
        else:
            matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        matrix.scatter_reverse()
        self._kept = matrix if keep else None
        rows, columns = (matrix.index_map(k).size_local for k in (0, 1))
        with together(form.mesh.comm):
            parts = (matrix.indptr[: rows + 1], matrix.indices, matrix.data)
            return from_blocks(*parts, matrix.block_size, columns)

    def _by_petsc(self) -> sp.csr_array:
        from dolfinx.fem import petsc

        matrix = petsc.assemble_matrix(self._form)
        matrix.assemble()
        starts, columns, values = matrix.getValuesCSR()
        first, shape = matrix.getOwnershipRangeColumn()[0], matrix.getLocalSize()
        matrix.destroy()
        block = sp.csr_array((values, columns - first, starts), shape=shape)
        block.eliminate_zeros()
        return block
