"""Chooses the steps, the panels and the fixed scales of an animation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from fetiocp.errors import InputError
from fetiocp.objectives.series import Spool
from fetiocp.parallel import Array, Mask
from fetiocp.problems.sensors import Readings
from fetiocp.rendering.display import PathLike
from fetiocp.rendering.movie import play_panels
from fetiocp.rendering.panel import Panel, magnitude
from fetiocp.rendering.picture import Slice
from fetiocp.results.fields import Field
from fetiocp.results.picture import (
    canvas_for,
    displacements,
    sensors_of,
    title_of,
    warp_factor,
    worth_drawing,
)


def animate_fields(
    root: Mesh,
    fields_at: Callable[[int], Sequence[Field]],
    times: Array,
    path: PathLike | None,
    *,
    frames: int,
    fps: float,
    subdomains: MeshTags | None,
    warp: bool | float | None,
    slice: Slice,
    readings: Sequence[Readings] = (),
) -> Path | None:
    """Play what `Result.animate` describes. Collective."""
    if not isinstance(fps, Real) or not 0.01 <= fps <= 50:
        raise InputError(f"fps={fps!r} is not a rate that a GIF plays. Give 0.01 to 50.")
    steps = thinned(len(times), frames)
    fields = worth_drawing(fields_at(steps[0]))
    moving, canvas = displacements(root, fields, warp), canvas_for(root, fields)
    tracks = {field: _Track() for field in fields}
    for step in steps:
        for track, field in zip(tracks.values(), worth_drawing(fields_at(step)), strict=True):
            track.add(canvas.values(field))
    sampler = canvas.whole
    tags = None if subdomains is None else sampler.tags(subdomains)
    factor = warp_factor(warp, sampler.points, [tracks[field].high for field in moving])

    stills = []
    for field, track in tracks.items():
        support, scale = canvas.support(field), factor if field in moving else 0.0
        span, marks = track.span(support.nodes()), sensors_of(field, readings)
        stills.append(Panel(field.title, track.high, support, scale, span=span, marks=marks))

    def panels(frame: int) -> list[Panel]:
        time = times[steps[frame]]
        return ([] if tags is None else [Panel.of_subdomains(sampler, tags)]) + [
            replace(still, title=title_of(still.title, still.warp, time), values=track.at(frame))
            for still, track in zip(stills, tracks.values())
        ]

    return play_panels(sampler, panels, len(steps), path, fps=fps, subdomains=tags, slice=slice)


def thinned(steps: int, frames: int) -> list[int]:
    """At most `frames` evenly spread steps, with the first and the last."""
    if not isinstance(frames, Integral) or frames < 2:
        raise InputError(f"frames={frames!r} makes no animation. Give a whole number from 2 up.")
    return np.rint(np.linspace(0, steps - 1, min(steps, frames))).astype(int).tolist()


class _Track:
    """The samples of one field in all frames, and their extremes at each node."""

    def __init__(self) -> None:
        self._spool = Spool()

    def add(self, values: Array) -> None:
        sizes = magnitude(np.where(np.isfinite(values), values, np.nan))
        if not self._spool.rows:
            self._shape, self.low, self.high = values.shape, sizes, sizes
        self.low, self.high = np.fmin(self.low, sizes), np.fmax(self.high, sizes)
        self._spool.append(values.astype(np.float64))

    def at(self, frame: int) -> Array:
        return self._spool.row(frame).reshape(self._shape).copy()

    def span(self, nodes: Mask) -> tuple[float, float]:
        """The least and the greatest magnitude at `nodes`."""
        both = np.concatenate([self.low, self.high], axis=2)
        both = np.broadcast_to(both, (*nodes.shape, 2))[nodes]
        both = both[np.isfinite(both)]
        return (float(both.min()), float(both.max())) if both.size else (0.0, 0.0)
