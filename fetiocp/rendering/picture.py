"""Shows panels side by side: as curves on an interval, and otherwise as a PyVista scene."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fetiocp.errors import InputError
from fetiocp.parallel import Indices
from fetiocp.rendering.curves import draw_curves
from fetiocp.rendering.display import PathLike, present
from fetiocp.rendering.panel import Chart, Panel
from fetiocp.rendering.sampling import Sampler
from fetiocp.rendering.scene import draw_scene

type Slice = str | tuple[str, float] | None


def show_panels(
    sampler: Sampler,
    panels: Sequence[Panel],
    path: PathLike | None,
    *,
    name: str,
    subdomains: Indices | None = None,
    slice: Slice = None,
    charts: Sequence[Chart] = (),
) -> Path | None:
    """Draw `panels`, with the borders of `subdomains` on each, and then `charts`. Collective."""
    mesh = sampler.mesh
    cut = cut_of(slice, mesh.topology.dim)
    if mesh.geometry.dim == 1:
        draw = partial(draw_curves, sampler, panels, charts, subdomains)
    else:
        draw = partial(draw_scene, sampler, panels, charts, subdomains, cut)
    return present(mesh.comm, draw, path, name)


def cut_of(slice: Slice, dim: int) -> tuple[int, float | None] | None:
    """The axis that `slice` names, and the position if it gives one."""
    if slice is None:
        return None
    if dim < 3:
        raise InputError(f"slice={slice!r} cuts a solid, and this mesh is {dim}D. Leave it out.")
    match slice:
        case "x" | "y" | "z":
            return "xyz".index(slice), None
        case ("x" | "y" | "z" as axis, int() | float() as position):
            return "xyz".index(axis), position
    raise InputError(
        f"slice={slice!r} names no plane. Give 'x', 'y' or 'z' to cut through the middle, "
        "or an axis and a position, such as ('z', 0.25)."
    )
