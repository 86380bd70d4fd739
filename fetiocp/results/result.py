"""What a solve returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from dolfinx.fem import Function
from dolfinx.mesh import MeshTags

from fetiocp.errors import InputError
from fetiocp.meshes import Domain
from fetiocp.parallel import Array, Indices
from fetiocp.problems.formulation import Stored
from fetiocp.problems.multipliers import Multiplier
from fetiocp.problems.sensors import Readings
from fetiocp.rendering.display import PathLike
from fetiocp.rendering.picture import Slice
from fetiocp.results import summary
from fetiocp.results.animation import animate_fields
from fetiocp.results.charts import charts_of
from fetiocp.results.fields import Field, Given, listed, multiplier_fields, named_fields
from fetiocp.results.grid import to_grid
from fetiocp.results.history import plot_history
from fetiocp.results.parameters import Entry, Parameter, entries_of
from fetiocp.results.picture import plot_fields
from fetiocp.results.storage.layout import Parts, read_result, write_result
from fetiocp.results.targets import Target

if TYPE_CHECKING:
    import pyvista


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. Its fields are copies, which a later solve leaves alone.

    Attributes:
        cost: The cost at the returned point.
        converged: Whether the method met its tolerance. Only a `ConvergenceError` holds False.
        iterations: The iterations of the outermost loop.
        optimality: The relative residual of the undecomposed first-order conditions.
        method: The method that ran, in words.
        history: One dictionary of numbers for each iteration.
        timings: Seconds spent in each phase, and in `total`.
        state, control: A `Function`, or a list of them if the problem was given a list. Each is
            on the whole mesh or on a submesh. A control that was a `Constant` is one here too.
        adjoint: One for each state. After `simulate` it is None.
        domain: The whole mesh with its groups.
        subdomains: The subdomain of each cell, if the method used a decomposition.
        control_facets: For each control, the local facets it acts on, or None if it acts in cells.
        error_estimate: After `solve_adaptive`, the cost's relative discretization error.
        times: For a transient problem, the time at the end of each step. Each of its fields is
            then a sequence with one `Function` or `Constant` for each step, unless it is `Steady`.
        flux, multiplier: After `AugmentedLagrangian`, `Function`s on the interface's facets.
        readings: For each set of `Sensors`, its `points`, `times`, `measured` values and `sigma`,
            the `predicted` values, and their `misfit`.
        constraint_multipliers: For each `Constraint`, the cost saved per unit by which its limit
            rises: a number, or a `Function` with the value for each point. In a transient problem
            a limit that holds always has one for each step.
        standard_errors: Laid out as `control` is, with the shape of each `Constant` and None for a
            `Function`. They take J as a negative log-likelihood. A value at a bound has NaN, and
            one that the data do not determine has infinity.
        correlations: The matrix between all values that have standard errors, in their order.

    `print` gives a summary.
    """

    cost: float
    converged: bool
    iterations: int
    optimality: float
    method: str
    history: list[dict[str, float]]
    timings: dict[str, float]
    state: Given
    control: Given | Parameter | Sequence[Stored | Parameter]
    adjoint: Given | None = None
    domain: Domain
    subdomains: MeshTags | None = None
    control_facets: list[Indices | None] = field(default_factory=list)
    error_estimate: float | None = None
    times: Array | None = None
    flux: Function | None = None
    multiplier: Function | None = None
    readings: list[Readings] = field(default_factory=list)
    constraint_multipliers: list[Multiplier] = field(default_factory=list)
    standard_errors: Any = None
    correlations: Array | None = None

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return (
            f"<Result of {self.method}: {outcome} in {self.iterations} iterations, "
            f"cost {self.cost:.10g}, optimality {self.optimality:.1e}>"
        )

    def __str__(self) -> str:
        return summary.as_text(self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _summary(self) -> summary.Summary:
        heading, rows = f"Result of {self.method}", [("cost", f"{self.cost:.10g}")]
        if self.adjoint is not None:
            outcome = "converged" if self.converged else "not converged"
            heading += f": {outcome} in {self.iterations} iteration{'s' * (self.iterations != 1)}"
            rows.append(("optimality", f"{self.optimality:.1e}"))
        if "total" in self.timings:
            heading += f", {self.timings['total']:.3g} s"
        rows += summary.rows_of_parameters(parameters_of(self), self.correlations)
        rows += summary.rows_of_limits(self.history, self.constraint_multipliers)
        return heading, [*rows, *summary.rows_of_readings(self.readings)]

    def save(self, path: PathLike) -> None:
        """Write the folder `path`, for `load` and for ParaView. Collective.

        It may be new, empty, or hold an earlier result, which stays whole until this one is.
        ParaView opens `result.pvd` in it, and the history is in `history.csv`.
        """
        write_result(path, Parts.of(self, [part.name for part in fields(self)]), self._fields)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        step: int = -1,
        states: int | Iterable[int] | None = None,
        target: Target = None,
        subdomains: bool = False,
        warp: bool | float | None = None,
        slice: Slice = None,
    ) -> Path | None:
        """Show state, control and adjoint side by side. Collective.

        States of one shape on disjoint submeshes share a panel. Sensors are marked on the states
        that they read. Their readings and the `Constant`s among the controls get charts. A limit
        at points gets a panel: 1 where its upper side is active, and -1 where its lower one is.

        Args:
            path: The image file to write. Without it the picture shows inline in Jupyter, or in
                a window, or where there is no screen goes to a new file `result.png`.
            step: The index of the time step to show, if the result is transient.
            states: The indices of the states to show, if not all. With more than four panels
                of states, their adjoints and targets are left out.
            target: A `Function`, UFL expression, number or tuple to compare the states with, or
                a list with one of those, or None, for each state.
            subdomains: Add a panel of the subdomains, and draw their borders on the others.
            warp: The factor by which a displacement moves the mesh. By default a state that is
                one vector in space counts as a displacement, at a scale that can be seen.
                False draws arrows instead. True also warps by the vector in a mixed state.
            slice: Cut a solid open: "x", "y" or "z" through the middle, or ("z", 0.25).

        Returns:
            The file written, or None if the picture was shown.
        """
        tags, shown = self._overlay(subdomains), self._fields(step, states, drawn=True)
        time = None if self.times is None else self.times[step]
        count = len(self.state) if isinstance(self.state, list | tuple) else None
        return plot_fields(
            self.domain.mesh,
            shown,
            path,
            target=target,
            listed_states=count,
            subdomains=tags,
            warp=warp,
            slice=slice,
            time=time,
            readings=self.readings,
            charts=charts_of(self.readings, parameters_of(self), self.times),
        )

    def animate(
        self,
        path: PathLike | None = None,
        *,
        frames: int = 50,
        fps: float = 10,
        states: int | Iterable[int] | None = None,
        subdomains: bool = False,
        warp: bool | float | None = None,
        slice: Slice = None,
    ) -> Path | None:
        """Play a transient result, with the same scales in all frames. Collective.

        Args:
            path: The GIF file to write. Without it the animation plays inline in Jupyter, or in
                a window, or where there is no screen goes to a new file `result.gif`.
            frames: The most steps to show. They are evenly spread from the first to the last.
            fps: Frames per second.
            states, subdomains, warp, slice: As in `plot`.

        Returns:
            The file written, or None if the animation was shown.
        """
        if self.times is None:
            raise InputError("This result is stationary, so it has no steps to play. Use plot().")
        tags, chosen = self._overlay(subdomains), self._chosen(states)
        return animate_fields(
            self.domain.mesh,
            lambda step: self._fields(step, chosen, drawn=True),
            self.times,
            path,
            frames=frames,
            fps=fps,
            subdomains=tags,
            warp=warp,
            slice=slice,
            readings=self.readings,
        )

    def to_pyvista(self, *, step: int = -1) -> "pyvista.UnstructuredGrid | None":
        """The whole mesh on rank 0, and None on other ranks. Collective.

        Its arrays are `state`, `control`, `adjoint` and, after a decomposition, `subdomain`.
        Several fields, and the parts of a mixed one, are `control[0]`, `control[1]` and so on.
        A field is NaN outside its submesh, and a submesh of facets adds those as cells.
        Fields of degree 0 are cell data. Cells of degree k are split k times along each edge.
        Of a transient result, it holds the time step with the index `step`. Controls that are
        `Constant`s are field data.
        """
        grid = to_grid(self.domain.mesh, self._fields(step), self.subdomains)
        if grid is not None:
            for entry in parameters_of(self):
                grid.field_data[entry.name] = [entry.value[step if entry.value.ndim else ()]]
        return grid

    def plot_history(
        self, path: PathLike | None = None, *, against: str = "iteration"
    ) -> Path | None:
        """Show `history` against one of its keys. Collective. `path` is as in `plot`."""
        return plot_history(self.domain.mesh.comm, self.history, self.method, path, against)

    def _fields(
        self, step: int, states: int | Iterable[int] | None = None, drawn: bool = False
    ) -> list[Field]:
        steps = 1 if self.times is None else len(self.times)
        if not isinstance(step, Integral) or not -steps <= step < steps:
            if self.times is None:
                raise InputError(f"step={step!r}, but this result is stationary. Leave it out.")
            raise InputError(
                f"step={step!r} is not one of the {steps} steps. "
                f"Give an index from 0 to {steps - 1}, or -1 for the last."
            )
        return named_fields(
            self.domain.mesh,
            self.state,
            self.control,
            self.adjoint,
            control_facets=self.control_facets,
            step=step,
            chosen=self._chosen(states),
        ) + multiplier_fields(self.constraint_multipliers, step, signs=drawn)

    def _chosen(self, states: int | Iterable[int] | None) -> list[int]:
        count = len(listed(self.state))
        if states is None:
            return list(range(count))
        chosen = list(states) if isinstance(states, Iterable) else [states]
        if not chosen or not all(isinstance(i, Integral) and -count <= i < count for i in chosen):
            raise InputError(
                f"states={states!r} does not choose among the {count} that this result has. "
                f"Give indices from 0 to {count - 1}."
            )
        return sorted({int(i) % count for i in chosen})

    def _overlay(self, subdomains: bool) -> MeshTags | None:
        if subdomains and self.subdomains is None:
            raise InputError(
                f"subdomains=True, but {self.method} used no decomposition. "
                "Leave it out, or solve with a method such as FETIDP."
            )
        return self.subdomains if subdomains else None


def parameters_of(result: Result) -> list[Entry]:
    controls, errors = listed(result.control), result.standard_errors
    errors = errors if isinstance(result.control, list | tuple) else [errors]
    return list(entries_of(controls, errors or [None] * len(controls)))


def load(path: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read the folder that `Result.save` wrote at `path`, on any number of ranks. Collective.

    The result has a mesh of its own, shared by the ranks of `comm`, and needs the folder no more.
    """
    return read_result(path, comm, Result, {part.name for part in fields(Result)})
