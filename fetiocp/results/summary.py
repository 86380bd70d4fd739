"""A result in a few lines. Nothing here is collective, so one rank may print it."""

import html
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fetiocp.problems.multipliers import Multiplier
from fetiocp.problems.sensors import Readings
from fetiocp.results.parameters import Entry

_MOST = 12  # lines of one kind
_STRONG = 0.95  # a correlation that is worth a line

type Summary = tuple[str, list[tuple[str, str]]]
"""A heading, and rows of a label and a text."""


def rows_of_parameters(
    entries: Sequence[Entry], correlations: np.ndarray | None
) -> Iterator[tuple[str, str]]:
    yield from _capped("parameters", list(map(str, entries)))
    assessed = [entry for entry in entries if entry.error is not None]
    if correlations is not None and not any(entry.value.ndim for entry in assessed):
        pairs = np.argwhere(np.triu(abs(np.nan_to_num(correlations)), 1) > _STRONG)
        yield from _capped(
            "correlated",
            [
                f"{assessed[i].name} and {assessed[j].name}, by {correlations[i, j]:.4f}"
                for i, j in pairs
            ],
        )


def rows_of_readings(sets: Sequence[Readings]) -> Iterator[tuple[str, str]]:
    def line(readings: Readings) -> str:
        misfits = (readings.misfit / readings.sigma)[~np.isnan(readings.measured)]
        text = f"{misfits.size} at {len(readings.points)} point{'s' * (len(readings.points) > 1)}"
        if not misfits.size:
            return text
        rms, worst = np.sqrt(np.mean(misfits**2)), abs(misfits).max()
        return f"{text}, missed by {rms:.3g} sigma (root mean square) and at most {worst:.3g}"

    return _capped("readings", list(map(line, sets)))


def rows_of_limits(
    history: Sequence[Mapping[str, float]], multipliers: Sequence[Multiplier]
) -> Iterator[tuple[str, str]]:
    if multipliers and history and "violation" in history[-1]:
        yield "violation", f"{history[-1]['violation']:.1e}"
    numbers = {k: each for k, each in enumerate(multipliers) if isinstance(each, float)}
    yield from _capped("multipliers", [f"constraints[{k}]: {m:.6g}" for k, m in numbers.items()])


def as_text(summary: Summary) -> str:
    heading, rows = summary
    return "\n".join([heading, *(f"  {label:12}{text}" for label, text in rows)])


def as_html(summary: Summary) -> str:
    heading, rows = summary
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    lines = (f"<tr>{cell('th', label)}{cell('td', html.escape(text))}</tr>" for label, text in rows)
    return f"<table><caption>{html.escape(heading)}</caption>{''.join(lines)}</table>"


def _capped(label: str, lines: list[str]) -> Iterator[tuple[str, str]]:
    if len(lines) > _MOST:
        lines = [*lines[: _MOST - 1], f"and {len(lines) - _MOST + 1} more"]
    return zip([label] + [""] * _MOST, lines)
