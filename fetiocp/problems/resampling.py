"""Brings a field from an unrelated mesh, or from a PyVista data set, into a space."""

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.data import terminals
from fetiocp.assembly.lifted_forms import Lifter
from fetiocp.assembly.points.evaluation import Program, batches_of
from fetiocp.errors import InputError
from fetiocp.linalg.exchange import Post
from fetiocp.meshes.files.data_sets import DataSet
from fetiocp.meshes.locating import Region, best_of, box_of, search
from fetiocp.parallel import Array, Mask, on_root, together, total
from fetiocp.problems.arrays import as_text
from fetiocp.problems.sampling import checked_expression

if TYPE_CHECKING:
    import pyvista

_REACH = 0.1  # how far a point may be outside the source, relative to the cell next to it

type Sampler = Callable[[Array], tuple[Array, Mask]]
"""Gives a row of values for each of this rank's points, and marks those that it covers."""


def interpolate(
    V: fem.FunctionSpace,
    source: "Expr | pyvista.DataObject | str | os.PathLike[str]",
    array: str | None = None,
) -> fem.Function:
    """A new `Function` in V with the values of a source on any other mesh. Collective.

    Args:
        V: Any space but a mixed one.
        source: A `Function` or a UFL expression, a PyVista data set, or a file that PyVista reads.
            Rank 0's data set counts.
        array: The name of the data set's array, on its points or its cells, if it has several.

    The source must cover V's mesh. A gap of a tenth of its cells is bridged, as two meshes of one
    curved shape leave.
    """
    if not isinstance(V, fem.FunctionSpace) or V.ufl_element().is_mixed or V.component():
        raise InputError(
            "interpolate(V, source) needs a function space first, and neither a mixed one nor a "
            "part of one. Interpolate each part into V.sub(k).collapse()."
        )
    comm, shape = V.mesh.comm, tuple(V.value_shape)
    if isinstance(source, Expr) and array is not None:
        raise InputError(f"array={array!r} names an array of a data set. Leave it out here.")
    if isinstance(source, Expr):
        sampler, name = _of_expression(comm, source, shape), getattr(source, "name", None)
    else:
        sampler, name = _of_data_set(comm, source, array, shape)
    function, points = fem.Function(V, name=name), _interpolation_points(V)
    distinct, inverse = _distinct(points)
    values, covered = sampler(distinct)
    _require(comm, distinct[~covered], V, "does not cover the mesh: it has no value at")
    wrong = ~np.isfinite(values).all(axis=1)
    _require(comm, distinct[wrong], V, "does not cover the mesh with numbers: it is not finite at")
    function.interpolate(lambda _: np.ascontiguousarray(values[inverse].T))
    function.x.scatter_forward()
    return function


def _interpolation_points(V: fem.FunctionSpace) -> Array:
    """Those at which DOLFINx asks a callable, in rows."""
    asked = [np.zeros((0, 3))]

    def listen(x: Array) -> Array:
        asked.append(x.T.copy())
        return np.zeros((int(np.prod(V.value_shape)), x.shape[1]))

    fem.Function(V).interpolate(listen)
    return asked[-1]


def _distinct(points: Array) -> tuple[Array, np.ndarray]:
    """Each point once, as cells share most of theirs, and the row of each given one."""
    order = np.lexsort(points.T)
    fresh = np.diff(points[order], axis=0, prepend=np.nan).any(axis=1)
    inverse = np.empty(len(points), np.int64)
    inverse[order] = np.cumsum(fresh) - 1
    return points[order[fresh]], inverse


def _require(comm: MPI.Comm, wrong: Array, V: fem.FunctionSpace, fault: str) -> None:
    if total(comm, len(wrong)):
        firsts = comm.allgather(wrong[np.lexsort(wrong.T)[-1:], : V.mesh.geometry.dim].tolist())
        point = max((p for some in firsts for p in some), key=lambda p: p[::-1])
        raise InputError(
            f"The source {fault} the point {as_text(np.array(point))}. Check its units and its "
            "position, or interpolate onto a submesh that it covers."
        )


def _of_expression(comm: MPI.Comm, source: Expr, shape: tuple[int, ...]) -> Sampler:
    mesh, source = checked_expression(source)
    if source.ufl_shape != shape:
        raise InputError(
            f"The source has the shape {source.ufl_shape}, and the space has {shape}. Give a space "
            "of the same shape."
        )
    if mesh.comm.size > 1 and MPI.Comm.Compare(comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The source is on other ranks than the space. Use one comm for both.")
    lifted, region = Lifter(mesh).expression("The source", source)
    for function in (f for f in terminals(source) if isinstance(f, fem.Function)):
        function.x.scatter_forward()
    return functools.partial(_sampled, Program(lifted), region)


def _sampled(program: Program, region: Region, points: Array) -> tuple[Array, Mask]:
    """Ask each rank whose part of the source may hold a point, and take the best answer."""
    comm, width = region.mesh.comm, int(np.prod(program.shape))
    low, high = box_of(region.mesh.geometry.x)
    margin = 0.5 * (high - low).max(initial=0.0)
    boxes = comm.allgather((low - margin * _REACH, high + margin * _REACH))
    asked = [np.flatnonzero(((a <= points) & (points <= b)).all(axis=1)) for a, b in boxes]
    rows, post = np.concatenate(asked), Post(comm, np.repeat(range(comm.size), [*map(len, asked)]))
    guests = post.send(points[rows])
    found, answers = search(region, guests, reach=_REACH), np.full((len(guests), 2 + width), np.inf)
    values = program.values(batches_of(found.spots)).reshape(-1, width)
    answers[found.rows] = np.column_stack([found.misses, found.priorities, values])
    answers = post.reply(answers)
    best, chosen = best_of(rows, *answers.T[:2]), np.full((len(points), 2 + width), np.inf)
    chosen[rows[best]] = answers[best]
    return chosen[:, 2:], np.isfinite(chosen[:, 0])


def _of_data_set(
    comm: MPI.Comm, source: Any, array: str | None, shape: tuple[int, ...]
) -> tuple[Sampler, str]:
    data = on_root(comm, lambda: DataSet(source, array, shape))

    def sample(points: Array) -> tuple[Array, Mask]:
        """Rank 0 answers one rank at a time."""
        for rank in range(comm.size):
            post = Post(comm, np.zeros(len(points) * (comm.rank == rank), int))
            guests = post.send(points[: len(points) * (comm.rank == rank)])
            answers = np.zeros((0, int(np.prod(shape)))), np.zeros(0, bool)
            with together(comm):
                answers = data.sample(guests, _REACH) if data else answers
            replies = list(map(post.reply, answers))
            if comm.rank == rank:
                values, covered = replies
        return values, covered

    return sample, comm.bcast(data and data.name)
