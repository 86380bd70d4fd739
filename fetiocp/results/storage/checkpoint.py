"""Keeps the last outer iterate of a solve on disk, in the layout of a stored result."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.errors import InputError
from fetiocp.meshes import domain_of
from fetiocp.parallel import Array, on_root
from fetiocp.problems.formulation import Formulation, Iterate, Stored
from fetiocp.problems.identity import difference, identity
from fetiocp.problems.multipliers import taken
from fetiocp.rendering.display import PathLike
from fetiocp.results.fields import Given, placement_in
from fetiocp.results.storage.catalogue import multipliers_in
from fetiocp.results.storage.cells import CellTables
from fetiocp.results.storage.folder import Content, Format, damaged, folder_at
from fetiocp.results.storage.layout import Parts, read_history, read_result, verified, write_result
from fetiocp.results.storage.manifest import LENGTHS, field_names
from fetiocp.results.storage.plain import Json, decoded
from fetiocp.results.storage.submeshes import is_stored_as
from fetiocp.results.storage.values import read_field

FORMAT = Format("checkpoint", 2)


class Checkpoint:
    """The checkpoint folder of one problem. All methods are collective.

    `team` is a communicator whose ranks each hold the whole problem. One of them writes.

    Attributes:
        earlier: The history of the runs that came before this one.
        extras: What the method stored besides the fields.
    """

    def __init__(self, path: PathLike, problem: Formulation, team: MPI.Comm | None = None) -> None:
        self._path, self._comm, self._team = path, problem.comm, team or MPI.COMM_SELF
        self._identity = identity(problem)
        self.earlier: list[dict[str, float]] = []
        self.extras: dict[str, Json] = {}
        found = on_root(self._comm, (folder_at(path, FORMAT) / FORMAT.manifest).exists)
        self.exists = self._team.bcast(self._comm.bcast(found))

    def save(
        self,
        problem: Formulation,
        history: list[dict[str, float]],
        controls: Array | None = None,
        **extras: object,
    ) -> None:
        """Store the problem's iterate, or these newer `controls`, with its history."""
        mesh, iterate = problem.system.mesh, problem.iterate(controls)
        fingerprint = CellTables(mesh).fingerprint()
        parts = Parts(
            domain=domain_of(mesh),
            state=_bare(iterate.state),
            control=list(iterate.control),
            adjoint=_bare(iterate.adjoint),
            times=iterate.times,
            constraint_multipliers=iterate.multipliers,
            history=self.continued(history),
            scalars={"identity": self._identity, "extras": extras, "mesh": fingerprint},
        )
        on_root(self._team, lambda: write_result(self._path, parts, None, FORMAT))

    def continued(self, history: list[dict[str, float]]) -> list[dict[str, float]]:
        """The earlier history, followed by this one."""
        last = self.earlier[-1] if self.earlier else {"iteration": 0, "seconds": 0.0}
        return self.earlier + [
            row | {key: row[key] + last[key] for key in ("iteration", "seconds")} for row in history
        ]

    def restore(self, problem: Formulation) -> None:
        """Put the stored iterate into the problem."""
        own, steps = problem.functions(), problem.traits.steps
        with verified(self._comm, self._path, FORMAT) as content:
            stored, cells = decoded(content.manifest["scalars"]), CellTables(problem.system.mesh)
            self._check(stored["identity"], same_mesh=stored["mesh"] == cells.fingerprint())
            self.earlier = read_history(content)
            fields = [f for n, f in content.manifest["fields"].items() if "constraint" not in n]
            stored_steps = [field["steps"] for field in fields if field["steps"] is not None]
            if stored_steps != ([] if steps is None else [steps] * problem.traits.varying):
                raise damaged(content.path.parent, "its time steps are not those of the problem")
            controls = self._read(content, "control", own.control, cells)
            if steps is None:
                states = self._read(content, "state", own.state, cells)
                adjoints = self._read(content, "adjoint", own.adjoint, cells)
                iterate = Iterate(states, adjoints, controls)
            else:
                iterate = Iterate([], [], controls, np.array(content.manifest["times"], float))
            if content.manifest["constraints"]:
                self._restore_multipliers(content, problem.system.constraints, cells)
        problem.resume(iterate)

    def _restore_multipliers(
        self, content: Content, constraints: Constraints, cells: CellTables
    ) -> None:
        def field(k: int, name: str) -> Stored:
            quantity = constraints.items[k].quantity
            assert isinstance(quantity, Pointwise)
            return read_field(content, name, quantity.space, cells)

        stored = multipliers_in(content.manifest, field)
        constraints.first_multipliers = np.hstack(list(map(taken, constraints.items, stored)))

    def load(self) -> dict[str, object]:
        """The stored mesh and fields, for a run that changes its mesh."""
        known = ("domain", "state", "adjoint", "control", "history", "identity", "extras")
        parts: dict = read_result(self._path, self._comm, dict, known, FORMAT)
        self._check(parts["identity"], same_mesh=True)
        if not parts["extras"]:
            raise self._refusal("is not of an adaptive solve")
        self.earlier, self.extras = parts["history"], parts["extras"]
        return parts

    def _read(
        self, content: Content, role: str, own: Sequence[Stored], cells: CellTables
    ) -> list[Stored]:
        """The stored fields of a role, in the spaces of the problem's `own`."""
        names = field_names(role, content.manifest[LENGTHS[role]])
        if len(names) != len(own):
            raise self._differing(f"number of {LENGTHS[role]}")
        spaces = {name: field.function_space for name, field in zip(names, own)}
        for name, V in spaces.items():
            number = content.manifest["fields"][name]["submesh"]
            if not is_stored_as(content, number, placement_in(cells.mesh, V.mesh), cells):
                raise self._differing("submeshes")
        return [read_field(content, name, V, cells) for name, V in spaces.items()]

    def _check(self, stored: Json, same_mesh: bool) -> None:
        if what := difference(self._identity, stored) or (None if same_mesh else "mesh"):
            raise self._differing(what)

    def _differing(self, what: str) -> InputError:
        return self._refusal(f"is of another problem, which differs in its {what}")

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} {fault}. "
            "Give another path, or remove that folder to start afresh."
        )


def _bare(fields: Sequence[Stored]) -> Given | None:
    """One field without its list, which version 1 can then hold."""
    return list(fields) if len(fields) > 1 else next(iter(fields), None)
