"""Draws the panels of a two- or three-dimensional mesh with PyVista, all through one camera."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from fetiocp.parallel import Array, Indices
from fetiocp.rendering import shapes
from fetiocp.rendering.display import Display
from fetiocp.rendering.panel import Chart, Panel, colour_scale, layout, magnitude, tag_colours
from fetiocp.rendering.sampling import Sampler

if TYPE_CHECKING:
    from pyvista import PolyData

WIDTH, TITLE, BAR = 600, 56, 76  # pixels: a panel's width, and the strips above and below the part
NARROWEST = 360  # pixels: a panel's width among many
LETTER = 1.0  # pixels that a letter takes, for each unit of its font's size
MOST_LABELS = 40
MOST_LARGE_MARKS = 300
ARROWS_ACROSS = 18


def draw_scene(
    sampler: Sampler,
    panels: Sequence[Panel],
    charts: Sequence[Chart],
    subdomains: Indices | None,
    cut: tuple[int, float | None] | None,
    display: Display,
) -> None:
    scene = Scene(sampler, panels, subdomains, cut, display, charts=len(charts))
    scene.show(panels)
    for place, chart in enumerate(charts, start=len(panels)):
        scene.add_chart(place, chart)
    scene.aim_camera()
    display.show_plotter(scene.plotter)


class Scene:
    """A plotter with room for `panels` and for some `charts`, and what the panels have in common.

    The view holds the part as each of the panels `in_view` warps it, which by default are `panels`.
    """

    def __init__(
        self,
        sampler: Sampler,
        panels: Sequence[Panel],
        subdomains: Indices | None,
        cut: tuple[int, float | None] | None,
        display: Display,
        in_view: Iterable[Panel] | None = None,
        charts: int = 0,
    ) -> None:
        self.sampler, self.subdomains = sampler, subdomains
        self.flat = sampler.mesh.geometry.dim == 2
        self.cut = None if cut is None else shapes.place_cut(sampler.points, *cut)
        self.part = shapes.surface(sampler.grid({}), self.cut)
        self.outline = shapes.outline(self.part)

        # The rows of `frame` point right, up and towards the viewer.
        toward = np.array([0.0, 0.0, 1.0] if self.flat else [0.55, 0.45, 1.0])
        if self.cut is not None:
            toward[self.cut[0]] = 1.3
        right = np.cross([0.0, 1.0, 0.0], toward)
        self.frame = np.array([right, np.cross(toward, right), toward])
        self.frame /= np.linalg.norm(self.frame, axis=1, keepdims=True)
        corners = _corners(sampler.points, in_view or panels) @ self.frame.T
        self.centre = (corners.min(axis=0) + corners.max(axis=0)) / 2 @ self.frame
        extent = np.ptp(corners, axis=0)
        self.size = float(extent.max())

        rows, self.columns = layout(len(panels) + charts)
        self.width = int(np.clip(3 * WIDTH // self.columns, NARROWEST, WIDTH))
        if len(panels) + charts == 1:
            self.width = 3 * WIDTH // 2
        self.pixel = max(extent[0] / 0.86, extent[1] / 0.8) / self.width
        self.height = int(max(extent[1] / self.pixel, 0.15 * self.width)) + TITLE + BAR + 24
        self.height = max(self.height, int(0.65 * self.width) if charts else 0)
        window = (self.columns * self.width, rows * self.height)
        self.plotter = display.plotter((rows, self.columns), window)
        for place in range(0 if self.flat else len(panels)):
            self.plotter.subplot(*divmod(place, self.columns))
            self.plotter.add_axes(viewport=(0.0, 0.0, 0.18, 0.25))

    def show(self, panels: Sequence[Panel]) -> None:
        """Draw `panels` in place of any that are there."""
        self.plotter.suppress_rendering = True
        self.plotter.clear_actors()
        self.plotter.scalar_bars.clear()
        room = (self.width - 30) / (LETTER * max(len(panel.title) for panel in panels))
        for place, panel in enumerate(panels):
            self.plotter.subplot(*divmod(place, self.columns))
            self._add(panel, int(np.clip(room, 5, 11)))
        self.plotter.suppress_rendering = False

    def add_chart(self, place: int, chart: Chart) -> None:
        import pyvista
        from matplotlib.figure import Figure

        figure = Figure(dpi=115 * self.width / WIDTH, layout="constrained")
        chart.draw(figure.add_subplot(title=chart.title))
        self.plotter.subplot(*divmod(place, self.columns))
        drawn = pyvista.ChartMPL(figure, size=(0.9, 0.92), loc=(0.04, 0.04))
        drawn.border_style = None
        self.plotter.add_chart(drawn)

    def _add(self, panel: Panel, font_size: int) -> None:
        """Draw `panel` in the active subplot."""
        self.plotter.add_text(panel.title, position=(20, self.height - 42), font_size=font_size)
        support = panel.support
        skin, thin = self._skin(panel), support.is_thin(self.sampler)
        if thin:
            self._draw(self.part, layer=0, color="gainsboro", opacity=1.0 if self.flat else 0.25)
        elif support.has_gaps:
            self._draw(self.part, layer=0, color="gainsboro", opacity=0.15)
            self._draw(self.outline, layer=0.5, color="silver", line_width=1.5)
        if panel.shows_tags:
            self._paint_tags(skin, panel)
        elif skin.n_cells:
            self._paint_field(skin, panel)
        if self.subdomains is not None and not thin and skin.n_cells:
            lines = shapes.warped(shapes.borders(skin), panel.warp)
            colour, width = ("black", 1.5) if panel.shows_tags else ("darkgrey", 1)
            self._draw(lines, layer=2, color=colour, line_width=width)
        outline = self.outline
        if support.parts is not None and not thin:
            outline = shapes.outline(shapes.surface(support.grid({}), self.cut))
        self._draw(
            outline, layer=0.5 if skin.n_lines or skin.n_verts else 3, color="black", line_width=1.5
        )
        if panel.marks is not None:
            self._mark(panel, panel.marks)

    def _mark(self, panel: Panel, marks: Array) -> None:
        """The marks move with a warped part, and show through a solid one."""
        from scipy.spatial import KDTree

        points, dim = np.pad(marks, ((0, 0), (0, 3 - marks.shape[1]))), marks.shape[1]
        if panel.warp:
            nodes = self.sampler.points
            moves = np.broadcast_to(np.nan_to_num(panel.values), (*nodes.shape[:2], dim))
            nearest = KDTree(nodes.reshape(-1, 3)).query(points)[1]
            points[:, :dim] += panel.warp * moves.reshape(-1, dim)[nearest]
        size = 5 if len(points) <= MOST_LARGE_MARKS else 1
        for colour, width in (((1, 1, 1), size + 2 + 2 * (size > 1)), ((0, 0, 0), size)):
            self.plotter.add_actor(shapes.dots(points, colour, width))

    def aim_camera(self) -> None:
        """Fit the part between title and colour bar, alike in all panels."""
        self.plotter.link_views()
        focus = self.centre - self.frame[1] * self.pixel * (BAR - TITLE) / 2
        self.plotter.camera_position = [focus + 4 * self.size * self.frame[2], focus, self.frame[1]]
        self.plotter.camera.enable_parallel_projection()
        self.plotter.camera.parallel_scale = self.pixel * self.height / 2
        self.plotter.camera.clipping_range = (2 * self.size, 6 * self.size)

    def _skin(self, panel: Panel) -> "PolyData":
        values, support = panel.values, panel.support
        thin = support.is_thin(self.sampler)
        fields: dict[str, np.ndarray] = {"colour": magnitude(values)}
        if values.shape[2] == self.sampler.mesh.geometry.dim:
            shape = (*support.sampler.points.shape[:2], values.shape[2])
            fields["vector"] = np.broadcast_to(values, shape) if panel.warp else values
        if self.subdomains is not None and not thin:
            fields["subdomain"] = self.subdomains
        cut = None if thin else self.cut  # a cut could remove all the facets
        return shapes.surface(support.grid(fields), cut)

    def _paint_field(self, skin: "PolyData", panel: Panel) -> None:
        peers = [] if panel.peer is None else [magnitude(panel.peer)]
        values = skin["colour"] if panel.support.is_thin(self.sampler) else magnitude(panel.values)
        colours, limits = colour_scale(
            values if panel.span is None else np.array(panel.span), *peers
        )
        if panel.values.shape[2] > 1:
            limits = (0.0, limits[1])
        has_arrows = "vector" in skin.array_names and not panel.warp
        self._draw(
            shapes.warped(skin, panel.warp),
            layer=1,
            scalars="colour",
            cmap="YlOrRd" if has_arrows else colours,  # light enough for black arrows
            clim=limits,
            line_width=8,
            point_size=12,
            show_scalar_bar=False,
        )
        self._add_colour_bar("magnitude" if panel.values.shape[2] > 1 else "")
        if has_arrows:
            longest = None if panel.span is None else panel.span[1]
            arrows = shapes.arrows(skin, self.size / ARROWS_ACROSS, longest)
            self._draw(arrows, layer=4, color="black")

    def _add_colour_bar(self, label: str) -> None:
        import pyvista

        self.plotter.add_scalar_bar(
            " " * (len(self.plotter.scalar_bars) + 1),  # PyVista keeps one bar for each title
            position_x=0.22,
            position_y=14 / self.height,
            width=0.56,
            height=46 / self.height,
            n_labels=3,
            fmt="{:.3g}" if pyvista.vtk_version_info >= (9, 6) else "%.3g",
            label_font_size=16,
        )
        self.plotter.add_text(
            label, position=(0.8 * self.width, 12), font_size=8 if self.width >= WIDTH else 6
        )

    def _paint_tags(self, skin: "PolyData", panel: Panel) -> None:
        skin.cell_data["rgb"] = tag_colours(skin.cell_data["colour"])
        self._draw(skin, layer=1, scalars="rgb", rgb=True, line_width=8)
        if self.flat and len(np.unique(panel.values)) <= MOST_LABELS:
            edges = np.vstack([shapes.edge_points(s) for s in (shapes.borders(skin), self.outline)])
            centres = self.sampler.points.mean(axis=1)
            points, tags = shapes.label_points(centres, panel.values.ravel(), edges)
            self.plotter.add_point_labels(
                points,
                [str(tag) for tag in tags],
                font_size=15,
                shape=None,
                show_points=False,
                always_visible=True,
                justification_horizontal="center",
                justification_vertical="center",
            )

    def _draw(self, shape: "PolyData", layer: float, **style: object) -> None:
        """Add `shape`. A higher layer is a little nearer, and hides a lower one in its plane."""
        if shape.n_cells:
            lit = not self.flat and not shape.n_lines
            actor = self.plotter.add_mesh(shape, lighting=lit, ambient=0.3, diffuse=0.7, **style)
            actor.position = 3e-3 * layer * self.size * self.frame[2]


def _corners(points: Array, panels: Iterable[Panel]) -> Array:
    """The corners of a box that holds the part, undeformed and as each panel warps it."""
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    for panel in panels:
        if panel.warp:
            dim = panel.values.shape[2]
            moved = points[..., :dim] + panel.warp * np.nan_to_num(panel.values)
            low[:dim] = np.minimum(low[:dim], moved.min(axis=(0, 1)))
            high[:dim] = np.maximum(high[:dim], moved.max(axis=(0, 1)))
    return np.array(list(product(*zip(low, high))))
