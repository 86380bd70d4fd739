"""The picture of a solve's convergence."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fetiocp.errors import InputError
from fetiocp.parallel import Array
from fetiocp.rendering.display import Display, PathLike, present
from fetiocp.rendering.panel import layout

type History = Sequence[Mapping[str, float]]


def plot_history(
    comm: MPI.Comm, history: History, title: str, path: PathLike | None
) -> Path | None:
    """Draw a panel for each quantity in `history`. Collective."""
    return present(comm, partial(_draw, history, title), path, "history")


def series(history: History) -> dict[str, tuple[Array, Array]]:
    """For each quantity, the iterations that recorded it and its values there."""
    iterations = np.array([row.get("iteration", k) for k, row in enumerate(history)])
    found = {}
    for key in dict.fromkeys(key for row in history for key in row if key != "iteration"):
        values = np.array([row.get(key, np.nan) for row in history], dtype=float)
        if (known := np.isfinite(values)).any():
            found[key] = iterations[known], values[known]
    return found


def _draw(history: History, title: str, display: Display) -> None:
    quantities = series(history)
    if not quantities:
        raise InputError(
            f"{title} recorded no iterations, so there is no history to draw. "
            "Use plot() to see the solution."
        )
    rows, columns = layout(len(quantities))
    figure = display.figure((max(4.2 * columns, 6.0), 3.2 * rows + 0.4))
    figure.suptitle(title, wrap=True)
    for place, (key, (iterations, values)) in enumerate(quantities.items(), start=1):
        axes = figure.add_subplot(rows, columns, place, xlabel="iteration")
        axes.set_title(key.replace("_", " "))
        axes.plot(iterations, values, marker="o", markersize=4)
        if _spans_decades(values):
            axes.set_yscale("log", nonpositive="mask")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        axes.grid(alpha=0.3)
    display.show_figure(figure)


def _spans_decades(values: Array) -> bool:
    positive = values[values > 0]
    return bool(values.min() >= 0 and positive.size and positive.max() > 100 * positive.min())
