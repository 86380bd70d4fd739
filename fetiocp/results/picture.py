"""Chooses the panels in the picture of a result."""

from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from fetiocp.errors import InputError
from fetiocp.parallel import Array
from fetiocp.problems.sensors import Readings
from fetiocp.rendering.display import PathLike
from fetiocp.rendering.panel import Chart, Panel
from fetiocp.rendering.picture import Slice, show_panels
from fetiocp.results.canvas import Canvas
from fetiocp.results.fields import Field, highest_degree
from fetiocp.results.targets import Target, sampled_targets

COARSE = 5000  # on fewer cells than this, the straight pieces of a curved field would show
FEW_STATES = 4  # beyond so many panels of states, their adjoints and targets get none


def plot_fields(
    root: Mesh,
    fields: Sequence[Field],
    path: PathLike | None,
    *,
    target: Target,
    listed_states: int | None,
    subdomains: MeshTags | None,
    warp: bool | float | None,
    slice: Slice,
    time: float | None = None,
    readings: Sequence[Readings] = (),
    charts: Sequence[Chart] = (),
) -> Path | None:
    """Draw what `Result.plot` describes. Collective.

    `listed_states` is the length of the result's list of states, if it has a list.
    """
    fields = worth_drawing(fields)
    moving, canvas = displacements(root, fields, warp), canvas_for(root, fields)
    values = {field: canvas.values(field) for field in fields}
    targets = sampled_targets(canvas, _states(fields), target, listed_states)
    peers = {} if _is_crowded(fields) else {field: targets[field].values for field in targets}
    moves = [samples[field] for samples in (values, peers) for field in moving if field in samples]
    factor = warp_factor(warp, canvas.whole.points, moves)

    tags = None if subdomains is None else canvas.whole.tags(subdomains)
    panels = [] if tags is None else [Panel.of_subdomains(canvas.whole, tags)]
    for field in fields:
        own, peer, scale = values[field], peers.get(field), factor if field in moving else 0.0
        if peer is not None:
            title = title_of("target" if len(targets) == 1 else f"target of {field.title}", scale)
            panels.append(Panel(title, peer, targets[field].support, scale, own))
        title = title_of(field.title, scale, time if field.varies else None)
        marks = sensors_of(field, readings)
        panels.append(Panel(title, own, canvas.support(field), scale, peer, marks=marks))
    for field, wanted in targets.items():
        misfit = values[field] - wanted.values
        panels.append(Panel(f"{field.title} - target", misfit, wanted.support))
    return show_panels(
        canvas.whole, panels, path, name="result", subdomains=tags, slice=slice, charts=charts
    )


def sensors_of(field: Field, readings: Sequence[Readings]) -> Array | None:
    """The points of those that read a state, or that read no state at all."""
    own = [
        each.points for each in readings if not each.states or field.functions.keys() & each.states
    ]
    return np.vstack(own) if own and field.role == "state" else None


def worth_drawing(fields: Sequence[Field]) -> list[Field]:
    """All fields, or with many states, all but the adjoints."""
    crowded = _is_crowded(fields)
    return [field for field in fields if not (crowded and field.role == "adjoint")]


def canvas_for(root: Mesh, fields: Sequence[Field]) -> Canvas:
    """A canvas that is fine enough to draw `fields`. Collective."""
    dim, degree = root.topology.dim, highest_degree(fields)
    coarse = root.topology.index_map(dim).size_global < COARSE
    return Canvas(root, 2 * degree if coarse and degree > 1 and dim < 3 else degree)


def displacements(root: Mesh, fields: Sequence[Field], warp: bool | float | None) -> list[Field]:
    """The states, or parts of them, that move the mesh in their panels."""
    if not (warp is None or (isinstance(warp, Real) and np.isfinite(warp))):
        raise InputError(f"warp={warp!r} is not a factor. Give a finite number, True or False.")
    states = [field for field in _states(fields) if _fills_cells(root, field)]
    dim = root.geometry.dim
    vectors: dict[tuple[int, ...], Field] = {}  # the first in each state
    for field in states:
        if field.first.ufl_shape == (dim,) and dim > 1:
            vectors.setdefault(tuple(field.functions), field)
    if warp is None:
        return states if len(vectors) == len(states) else []
    if warp and not vectors:
        raise InputError(
            f"warp={warp!r} needs a state that is a vector in 2D or 3D space. Leave it out."
        )
    return list(vectors.values()) if warp else []


def warp_factor(warp: bool | float | None, points: Array, moves: Iterable[Array]) -> float:
    """True scale if that can be seen, or else a round factor that moves the part by a tenth."""
    if warp is not None and warp is not True:
        return float(warp)
    if not points.size:
        return 1.0
    lengths = (np.linalg.norm(move, axis=-1) for move in moves)
    longest = max((np.nanmax(length, initial=0.0) for length in lengths), default=0.0)
    share = longest / np.linalg.norm(np.ptp(points, axis=(0, 1)))
    if not 0 < share < np.inf or 0.03 <= share <= 0.5:
        return 1.0
    return float(f"{0.1 / share:.0e}")


def title_of(name: str, factor: float, time: float | None = None) -> str:
    """The words above a panel. Those of a warped one leave no room for the time."""
    if not factor:
        return name if time is None else f"{name} at t = {time:.5g}"
    scale = "true to scale" if factor == 1 else f"scaled by {factor:g}"
    return f"{name}, {scale} (outline: undeformed)"


def _states(fields: Sequence[Field]) -> list[Field]:
    return [field for field in fields if field.role == "state"]


def _is_crowded(fields: Sequence[Field]) -> bool:
    return len({tuple(field.functions) for field in _states(fields)}) > FEW_STATES


def _fills_cells(root: Mesh, field: Field) -> bool:
    """False for a field on facets, and for a constant."""
    V = field.first.function_space
    return V.mesh.topology.dim == root.topology.dim and not V.ufl_element().is_real
