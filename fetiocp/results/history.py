"""The picture of a solve's convergence."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from fetiocp.errors import InputError
from fetiocp.parallel import Array
from fetiocp.rendering.display import Display, PathLike, present
from fetiocp.rendering.panel import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type History = Sequence[Mapping[str, float]]

# These come first, on a log scale.
ERRORS = ("optimality", "violation", "residual", "gradient", "jump")
COUNTS = ("inner_iterations", "active", "faults")
TITLES = {
    "active": "size of the active set",
    "faults": "faults in the active set",
    "h": "mesh size h",
    "N": "solver iterations N",
    "jump": "jump across the interface",
    "multiplier": "norm of the multiplier",
    "step": "step length",
    "violation": "violation of the limits",
}


def plot_history(
    comm: MPI.Comm, history: History, title: str, path: PathLike | None, against: str
) -> Path | None:
    """Draw a panel for each quantity that changes in `history`, and list the rest. Collective."""
    if not all(against in row for row in history) and against != "iteration":
        raise InputError(f"The history has no {against!r}. It has: {', '.join(history[0])}.")
    return present(comm, partial(_draw, history, title, against), path, "history")


def series(history: History, against: str = "iteration") -> dict[str, tuple[Array, Array]]:
    """For each quantity, the iterations that recorded it and its values there."""
    iterations = np.array([row.get(against, k) for k, row in enumerate(history)])
    found = {}
    for key in dict.fromkeys(
        key for row in history for key in row if key not in ("iteration", against)
    ):
        values = np.array([row.get(key, np.nan) for row in history], dtype=float)
        if (known := np.isfinite(values)).any():
            found[key] = iterations[known], values[known]
    return found


def _draw(history: History, title: str, against: str, display: Display) -> None:
    quantities, count = series(history, against), len(history)
    heading = f"{title}: {count or 'no'} iteration{'' if count == 1 else 's'}"
    if "seconds" in quantities:
        heading += f" in {quantities.pop('seconds')[1][-1]:.3g} s"
    drawn = [key for key in ERRORS if key in quantities]
    drawn += [key for key, (_, values) in quantities.items() if key not in drawn and np.ptp(values)]
    steady = [
        f"{_title(key)} {quantities[key][1][0]:.6g}" for key in quantities if key not in drawn
    ]
    rows, columns = layout(len(drawn)) if drawn else (0, 1)
    figure = display.figure((max(4.2 * columns, 6.0), 3.2 * rows + 1))
    figure.suptitle(heading, wrap=True)
    if steady:
        figure.supxlabel(f"Unchanged: {', '.join(steady)}", fontsize="medium", wrap=True)
    for place, key in enumerate(drawn, start=1):
        axes = figure.add_subplot(rows, columns, place, title=_title(key), xlabel=against)
        _draw_quantity(axes, key, *quantities[key])
        if against != "iteration" and _spans_decades(quantities[key][0]):
            axes.set_xscale("log")
    display.show_figure(figure)


def _draw_quantity(axes: "Axes", key: str, iterations: Array, values: Array) -> None:
    if key == "violation":  # which is often zero
        values = np.maximum(values, np.finfo(float).eps)
    axes.plot(iterations, values, marker="o", markersize=4 if len(values) < 60 else 0)
    if key in COUNTS:
        axes.update_datalim([(iterations[0], 0)])
        axes.locator_params(axis="y", integer=True)
    elif _spans_decades(values) or (key in ERRORS and values.min() > 0):
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)


def _title(key: str) -> str:
    return TITLES.get(key, key.replace("_", " "))


def _spans_decades(values: Array) -> bool:
    positive = values[values > 0]
    return bool(values.min() >= 0 and positive.size and positive.max() > 100 * positive.min())
