"""Draws the panels of a one-dimensional mesh as curves over x."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fetiocp.parallel import Array, Indices
from fetiocp.rendering.display import Display
from fetiocp.rendering.panel import Chart, Panel, layout, tag_colours
from fetiocp.rendering.sampling import Sampler

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_curves(
    sampler: Sampler,
    panels: Sequence[Panel],
    charts: Sequence[Chart],
    subdomains: Indices | None,
    display: Display,
) -> None:
    figure = curves_figure(len(panels) + len(charts), display)
    paint_curves(figure, sampler, panels, subdomains, charts)
    display.show_figure(figure)


def curves_figure(panels: int, display: Display) -> "Figure":
    rows, columns = layout(panels)
    return display.figure((4.4 * columns, 3.4 * rows))


def paint_curves(
    figure: "Figure",
    sampler: Sampler,
    panels: Sequence[Panel],
    subdomains: Indices | None,
    charts: Sequence[Chart] = (),
) -> None:
    x = sampler.points[..., 0]
    rows, columns = layout(len(panels) + len(charts))
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place, title=panel.title, xlabel="x")
        axes.update_datalim([(x.min(), 0), (x.max(), 0)], updatey=False)
        if panel.span is not None:
            low, high = panel.span
            low = low if panel.values.shape[2] == 1 else -high  # components have either sign
            axes.update_datalim([(0, low), (0, high)], updatex=False)
        _draw_field(axes, panel, panel.support.is_thin(sampler))
        if subdomains is not None:
            borders = _borders(x, subdomains.ravel())
            axes.vlines(borders, 0, 1, "grey", "dotted", transform=axes.get_xaxis_transform())
        if panel.marks is not None:
            foot = np.full(len(panel.marks), 0.03)
            axes.plot(panel.marks[:, 0], foot, "k^", transform=axes.get_xaxis_transform())
    for place, chart in enumerate(charts, start=len(panels) + 1):
        chart.draw(figure.add_subplot(rows, columns, place, title=chart.title))


def _draw_field(axes: "Axes", panel: Panel, at_points: bool) -> None:
    x, nodes = panel.support.sampler.points[..., 0], panel.support.nodes()
    values = np.broadcast_to(panel.values, (*x.shape, panel.values.shape[2]))
    if panel.shows_tags:
        tags = panel.values.ravel()
        axes.hlines(tags, x.min(axis=1), x.max(axis=1), tag_colours(tags) / 300, linewidth=8)
        axes.set_ylabel("subdomain")
        axes.locator_params(axis="y", integer=True)
    elif at_points:
        axes.plot(x[nodes], values[nodes], "o")
    else:
        lines = axes.plot(*_curve(x, values, panel.support.parts))
        if len(lines) > 1:
            axes.legend(lines, [f"component {i}" for i in range(len(lines))])


def _curve(x: Array, values: Array, parts: Indices | None) -> tuple[Array, Array]:
    """The nodes from left to right and their values, with a NaN to lift the pen between parts."""
    cells = np.argsort(x.mean(axis=1))
    order = cells[:, None], np.argsort(x[cells], axis=1)
    points, values = x[order].ravel(), values[order].reshape(x.size, -1)
    if parts is None:
        return points, values
    breaks = x.shape[1] * (np.flatnonzero(np.diff(parts[cells])) + 1)
    return np.insert(points, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0)


def _borders(x: Array, tags: Indices) -> Array:
    order = np.argsort(x.mean(axis=1))
    return x.max(axis=1)[order[:-1]][np.diff(tags[order]) != 0]
