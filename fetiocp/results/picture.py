"""Chooses the panels in the picture of a result."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from fetiocp.errors import InputError
from fetiocp.parallel import Array, Mask, anywhere
from fetiocp.rendering.display import PathLike
from fetiocp.rendering.panel import Panel
from fetiocp.rendering.picture import Slice, show_panels
from fetiocp.rendering.sampling import Sampler
from fetiocp.results.fields import Field, highest_degree

COARSE = 5000  # on fewer cells than this, the straight pieces of a curved field would show


def plot_fields(
    fields: Sequence[Field],
    path: PathLike | None,
    *,
    target: Any,
    subdomains: MeshTags | None,
    warp: bool | float | None,
    slice: Slice,
    time: float | None = None,
) -> Path | None:
    """Draw what `Result.plot` describes. Collective."""
    mesh = fields[0].function.function_space.mesh
    displacement, sampler = displacement_of(fields, warp), sampler_for(fields)
    values = {field.name: sampler.field(field.function) for field in fields}

    tracked, wanted = None, None
    if target is not None:
        target = _expression(target, mesh)
        tracked, wanted = _tracked(_states(fields), target), sampler.field(target)

    tags = None if subdomains is None else sampler.tags(subdomains)
    panels = [] if tags is None else [Panel.of_subdomains(tags)]
    for field in fields:
        own, peer = values[field.name], wanted if field is tracked else None
        factor = warp_factor(warp, sampler.points, own, peer) if field is displacement else 0.0
        if peer is not None:
            panels.append(Panel(title_of("target", factor), peer, warp=factor, peer=own))
        title = title_of(field.title, factor, time)
        panels.append(Panel(title, own, facets_of(field, sampler), factor, peer))
    if tracked is not None and wanted is not None:
        panels.append(Panel(f"{tracked.title} - target", values[tracked.name] - wanted))
    return show_panels(sampler, panels, path, name="result", subdomains=tags, slice=slice)


def sampler_for(fields: Sequence[Field]) -> Sampler:
    """A sampler that is fine enough to draw `fields`. Collective."""
    mesh, degree = fields[0].function.function_space.mesh, highest_degree(fields)
    dim = mesh.topology.dim
    coarse = mesh.topology.index_map(dim).size_global < COARSE
    return Sampler(mesh, 2 * degree if coarse and degree > 1 and dim < 3 else degree)


def facets_of(field: Field, sampler: Sampler) -> Mask | None:
    """The sides of the cells to which `field` is confined, if it is. Collective."""
    if field.facets is None or not anywhere(sampler.mesh.comm, len(field.facets)):
        return None
    return sampler.facets(field.facets)


def displacement_of(fields: Sequence[Field], warp: bool | float | None) -> Field | None:
    """The part of the state that moves the mesh, if any does."""
    states, dim = _states(fields), fields[0].function.function_space.mesh.geometry.dim
    if not (warp is None or (isinstance(warp, Real) and np.isfinite(warp))):
        raise InputError(f"warp={warp!r} is not a factor. Give a finite number, True or False.")
    vectors = [field for field in states if field.function.ufl_shape == (dim,) and dim > 1]
    if warp is None:
        return vectors[0] if vectors and len(states) == 1 else None
    if warp and not vectors:
        raise InputError(
            f"warp={warp!r} needs a state that is a vector in 2D or 3D space. Leave it out."
        )
    return vectors[0] if warp else None


def warp_factor(warp: bool | float | None, points: Array, *displacements: Array | None) -> float:
    """True scale if that can be seen, or else a round factor that moves the part by a tenth."""
    if warp is not None and warp is not True:
        return float(warp)
    if not points.size:
        return 1.0
    longest = max(np.linalg.norm(d, axis=-1).max() for d in displacements if d is not None)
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
    return [field for field in fields if field.name.startswith("state")]


def _expression(target: Any, mesh: Mesh) -> Any:
    if isinstance(target, fem.Function) and target.function_space.mesh is mesh:
        return target
    if isinstance(target, ufl.core.expr.Expr):
        if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(target)):
            raise InputError("The target is on another mesh. Interpolate it to the state's mesh.")
        if ufl.algorithms.extract_arguments(target):
            raise InputError("The target holds a test or trial function. Use a Function instead.")
        return target + fem.Constant(mesh, np.zeros(target.ufl_shape))  # ties literals to the mesh
    try:
        return fem.Constant(mesh, np.asarray(target, dtype=float))
    except (TypeError, ValueError):
        raise InputError(
            f"The target is a {type(target).__name__}. "
            "Give a Function, a UFL expression, a number or a tuple of numbers."
        ) from None


def _tracked(states: Sequence[Field], target: Any) -> Field:
    """The first part of the state that has the shape of the target."""
    for field in states:
        if field.function.ufl_shape == target.ufl_shape:
            return field
    shapes = ", ".join(f"{field.name} has {field.function.ufl_shape}" for field in states)
    raise InputError(f"The target has shape {target.ufl_shape}, but {shapes}. Make them match.")
