"""The panels of a fit that are no fields: its readings and its parameters."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fetiocp.parallel import Array
from fetiocp.problems.sensors import Readings
from fetiocp.rendering.panel import Chart
from fetiocp.results.parameters import Entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_SETS = 2  # of sensors, which get a panel each
_FEW_CURVES = 10
_FEW_BARS = 200
_FEW_LINES = 12


def charts_of(
    sets: Sequence[Readings], entries: Sequence[Entry], times: Array | None
) -> list[Chart]:
    charts = []
    for group in _groups(sets):
        count, *curves = sets[group[0]].tabled(sets[group[0]].measured).shape
        title = "readings" if len(group) == len(sets) else f"readings {', '.join(map(str, group))}"
        if len(group) == 1 and count > 1 and np.prod(curves) <= _FEW_CURVES:
            charts.append(Chart(title, partial(_over_time, sets[group[0]])))
        else:
            charts.append(Chart(title, partial(_against, {k: sets[k] for k in group})))
    if fixed := [entry for entry in entries if not entry.value.ndim]:
        charts.append(Chart("parameters", partial(_printed, fixed)))
    if (varying := [entry for entry in entries if entry.value.ndim]) and times is not None:
        groups = [[entry] for entry in varying] if len(varying) <= 3 else [varying]
        titles = [group[0].name if len(group) == 1 else "parameters" for group in groups]
        charts += [
            Chart(title, partial(_curves, group, times)) for title, group in zip(titles, groups)
        ]
    return charts


def _groups(sets: Sequence[Readings]) -> list[list[int]]:
    """Many sets share a panel where their readings are of one size."""
    sizes = [np.nanmax(abs(each.predicted), initial=0.0) for each in sets]
    groups: list[list[int]] = []
    for k in np.argsort(sizes).tolist():
        if len(sets) <= _FEW_SETS or not groups or sizes[k] > 10 * sizes[groups[-1][0]]:
            groups.append([])
        groups[-1].append(k)
    return sorted(map(sorted, groups))


def _against(sets: Mapping[int, Readings], axes: "Axes") -> None:
    for k, each in sets.items():
        measured = each.measured.ravel()
        fitted = each.predicted.ravel()
        few = each.measured.size <= _FEW_BARS
        bars = np.where(np.isnan(measured), 0.0, each.sigma.ravel()) if few else None
        axes.errorbar(
            fitted,
            measured,
            bars,
            fmt="o",
            markersize=4 if few else 1.5,
            linewidth=1,
            label=f"set {k}",
        )
    if 1 < len(sets) <= _FEW_CURVES:
        axes.legend(fontsize="small")
    axes.autoscale_view()
    axes.autoscale(False)
    axes.axline((axes.get_xlim()[0],) * 2, slope=1, color="grey", linewidth=1, zorder=0)
    axes.set(xlabel="fitted", ylabel="measured")
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.locator_params(nbins=5)


def _over_time(readings: Readings, axes: "Axes") -> None:
    assert readings.times is not None
    order = np.argsort(readings.times)
    times = readings.times[order]
    measured, fitted = (
        each.reshape(len(times), -1)[order].T for each in (readings.measured, readings.predicted)
    )
    for k, (dots, line) in enumerate(zip(measured, fitted)):
        axes.plot(times, dots, "o", color=f"C{k}", markersize=3, label="" if k else "measured")
        axes.plot(times, line, color=f"C{k}", label="" if k else "fitted")
    axes.set(xlabel="t")
    axes.legend()


def _printed(entries: Sequence[Entry], axes: "Axes") -> None:
    lines = list(map(str, entries))
    if len(lines) > _FEW_LINES:
        lines[_FEW_LINES - 1 :] = [f"and {len(lines) - _FEW_LINES + 1} more"]
    style = {"fontsize": "x-large" if len(lines) <= _FEW_LINES // 2 else "medium", "ma": "left"}
    axes.text(0.5, 0.5, "\n".join(lines), ha="center", va="center", linespacing=1.6, **style)
    axes.axis("off")


def _curves(entries: Sequence[Entry], times: Array, axes: "Axes") -> None:
    """Each value holds through its step. The band is one standard error."""
    edges = np.concatenate([[0.0], times])
    for k, entry in enumerate(entries):
        axes.stairs(
            entry.value, edges, baseline=None, color=f"C{k}", linewidth=1.5, label=entry.name
        )
        if entry.error is not None:
            axes.autoscale_view()
            limits, error = axes.get_ylim(), np.where(np.isfinite(entry.error), entry.error, 0.0)
            band = {"fill": True, "color": f"C{k}", "alpha": 0.25}
            axes.stairs(entry.value + error, edges, baseline=entry.value - error, **band)
            margin = np.median(error)
            axes.set_ylim(limits[0] - margin, limits[1] + margin, auto=True)
    axes.set(xlabel="t")
    if len(entries) > 1:
        axes.legend()
