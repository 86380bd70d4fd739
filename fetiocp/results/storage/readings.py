"""Stores a result's `Readings`, which all ranks hold whole."""

from collections.abc import Sequence

import numpy as np

from fetiocp.problems.sensors import Readings
from fetiocp.results.storage.folder import Content, damaged
from fetiocp.results.storage.plain import Json

_PARTS = "points", "measured", "predicted", "sigma", "times"


def described(sets: Sequence[Readings]) -> list[Json]:
    return [{"timed": each.times is not None, "states": list(each.states)} for each in sets]


def array_names(entries: Sequence[Json]) -> list[dict[str, str]]:
    """For each set that a manifest describes, the array that holds each of its parts."""
    return [
        {part: f"readings-{k}-{part}" for part in _PARTS if entry["timed"] or part != "times"}
        for k, entry in enumerate(entries)
    ]


def write_readings(content: Content, sets: Sequence[Readings]) -> None:
    def write() -> None:
        for readings, names in zip(sets, array_names(described(sets))):
            for part, name in names.items():
                np.save(content.new_file(f"{name}.npy"), np.asarray(getattr(readings, part), float))

    content.on_root(write)


def read_readings(content: Content) -> list[Readings]:
    def read(entry: Json, names: dict[str, str]) -> Readings:
        try:
            parts = {part: np.load(content.file(f"{name}.npy")) for part, name in names.items()}
        except (ValueError, EOFError) as error:
            raise damaged(content.path.parent, f"its readings cannot be read ({error})") from None
        return Readings(times=parts.pop("times", None), **parts, states=tuple(entry["states"]))

    entries = content.manifest["readings"]
    return content.on_root(lambda: list(map(read, entries, array_names(entries))))
