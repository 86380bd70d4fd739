"""What each entry of a manifest may hold. docs/results.md says what it means."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import basix

from fetiocp.errors import InputError
from fetiocp.results.storage.folder import Content, Format, damaged
from fetiocp.results.storage.plain import Json, decoded

ON_INTERFACE = ("flux", "multiplier")
# The entry that says how long the list of each role's fields is.
LENGTHS = {"state": "states", "control": "controls", "adjoint": "states"}


@dataclass
class Each:
    """A dictionary whose keys match a pattern, and whose values follow one rule."""

    keys: str
    values: "Rule"


@dataclass
class Nullable:
    rule: "Rule"


# A dictionary has rules for the keys that must be there. A list has one rule for all its items,
# and a tuple one for each.
type Rule = (
    Callable[[object], bool] | dict[str, Rule] | list[Rule] | tuple[Rule, ...] | Each | Nullable
)


def fault(value: object, rule: Rule, path: str) -> str | None:
    """The path of the first part of `value` that breaks `rule`."""
    parts: list[tuple[object, Rule, object]]
    if isinstance(rule, Nullable):
        return None if value is None else fault(value, rule.rule, path)
    if callable(rule):
        return None if rule(value) else path
    if isinstance(rule, dict) and isinstance(value, dict):
        if missing := sorted(rule.keys() - value.keys()):
            return f"{path}/{missing[0]}"
        parts = [(value[key], inner, key) for key, inner in rule.items()]
    elif isinstance(rule, Each) and isinstance(value, dict):
        if strange := [key for key in value if not re.fullmatch(rule.keys, key, re.DOTALL)]:
            return f"{path}/{strange[0]!a}"
        parts = [(item, rule.values, key) for key, item in value.items()]
    elif isinstance(rule, list) and isinstance(value, list):
        parts = [(item, rule[0], i) for i, item in enumerate(value)]
    elif isinstance(rule, tuple) and isinstance(value, list) and len(value) == len(rule):
        parts = list(zip(value, rule, range(len(rule))))
    else:
        return path
    faults = (fault(item, inner, f"{path}/{key}") for item, inner, key in parts)
    return next(filter(None, faults), None)


def _whole(least: int, most: int = 2**31 - 1) -> Rule:
    return lambda value: type(value) is int and least <= value <= most


def _among(names: Collection[str]) -> Rule:
    return lambda value: isinstance(value, str) and value in names


def _flag(value: object) -> bool:
    return isinstance(value, bool)


def _text(value: object) -> bool:
    return isinstance(value, str)


def _real(value: object) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**1023)


def _size(value: object) -> bool:
    return isinstance(value, int | float) and _real(value) and not value < 0


def _multiplier(value: object) -> bool:
    """None stands for a field."""
    return value is None or _real(value) or not fault(value, [_real], "")


def _element(value: object) -> bool:
    if isinstance(value, dict) and "mixed" in value:
        return bool(value["mixed"]) and not fault(value["mixed"], [_element], "mixed")
    is_real = isinstance(value, dict) and "real" in value
    return not fault(value, _REAL_ELEMENT if is_real else _SIMPLE_ELEMENT, "element")


_REAL_ELEMENT: Rule = {"real": [_whole(1)], "cell": _among(basix.CellType.__members__)}
_SIMPLE_ELEMENT: Rule = {
    "family": _among(basix.ElementFamily.__members__),
    "cell": _among(basix.CellType.__members__),
    "degree": _whole(0),
    "lagrange_variant": _among(basix.LagrangeVariant.__members__),
    "dpc_variant": _among(basix.DPCVariant.__members__),
    "discontinuous": _flag,
    "shape": Nullable([_whole(1)]),
    "symmetric": _flag,
    "dtype": _among(["float32", "float64"]),
}
_TAG = _whole(-(2**63), 2**63)
_GROUPS: Rule = [{"name": Nullable(_text), "number": _TAG, "values": [_TAG]}]
_STRUCTURE: Rule = {
    "scalars": {},
    "meshes": Each("mesh|interface", _SIMPLE_ELEMENT),
    "cells_per_facet": _whole(2),
    "source": _text,
    "groups": {"cells": _GROUPS, "facets": _GROUPS},
    "tags": Each("cell_tags|facet_tags|subdomains", _text),
    "fields": Each(
        "flux|multiplier|(state|adjoint|control|constraint)(-[0-9]+)?",
        {"name": _text, "element": _element, "steps": Nullable(_whole(1))},
    ),
    "controls": Nullable(_whole(0)),
    "control_facets": [_flag],
    "times": Nullable([_real]),
}
_ADDED_IN_2: Rule = {
    "checksum": _text,  # without it, a field could be moved to a congruent submesh unnoticed
    "states": Nullable(_whole(1)),
    "submeshes": [{"name": _text, "of_facets": _flag}],
    "fields": Each(".*", {"submesh": Nullable(_whole(0))}),
    "parameters": [_text],
    "readings": [{"timed": _flag, "states": [_whole(0)]}],
    "constraints": [_multiplier],
}
_OPTIONAL_IN_2: dict[str, Json] = {"parameters": [], "readings": [], "constraints": []}
_SCALARS: dict[str, Rule] = {
    "result": {
        "cost": _real,
        "converged": _flag,
        "iterations": _whole(0),
        "optimality": _size,
        "method": _text,
        "timings": Each(".*", _real),
    },
    "checkpoint": {"identity": {"forms": [_text], "data": [_real]}, "extras": {}, "mesh": _text},
}
_ADAPTIVE: Rule = {
    "ladder": ([_real], _size, Nullable(_among(["uniform", "local", "auto"]))),
    "master": (_size, _size, _size),
}


def check_entries(content: Content, form: Format) -> None:
    """Refuse an entry of the wrong type or range. A checksum vouches for the scalars."""
    manifest = decoded(content.manifest)
    found = fault(manifest, _STRUCTURE, "")
    if not found and manifest["version"] > 1:
        found = fault(_OPTIONAL_IN_2 | manifest, _ADDED_IN_2, "")
    if not found and not content.sealed:
        scalars = manifest["scalars"]
        found = (
            fault(scalars, _SCALARS[form.noun], "/scalars")
            or fault(scalars.get("error_estimate"), Nullable(_real), "/scalars/error_estimate")
            or fault(scalars.get("extras") or None, Nullable(_ADAPTIVE), "/scalars/extras")
        )
    if found:
        raise wrong_entry(content, form, found.removeprefix("/"))


def in_oldest_version(manifest: dict[str, Json]) -> dict[str, Json]:
    """The manifest with its version, which is 1 unless it needs what version 2 added."""
    fields = manifest["fields"]
    has_constants = any("real" in field["element"] for field in fields.values())
    is_fit = has_constants or manifest["readings"] or ("state" in fields) > ("adjoint" in fields)
    if manifest["states"] is not None or manifest["submeshes"] or manifest["constraints"] or is_fit:
        return manifest | {"version": 2}
    fields = {name: _without(field, "submesh") for name, field in fields.items()}
    return _without(manifest, "states", "submeshes", *_OPTIONAL_IN_2) | {
        "version": 1,
        "fields": fields,
    }


def in_newest_version(manifest: dict[str, Json]) -> dict[str, Json]:
    """A sound manifest of any version, with all the entries that the newest has."""
    if manifest["version"] > 1:
        return _OPTIONAL_IN_2 | manifest
    fields = {name: field | {"submesh": None} for name, field in manifest["fields"].items()}
    return manifest | _OPTIONAL_IN_2 | {"states": None, "submeshes": [], "fields": fields}


def _without(entries: dict[str, Json], *keys: str) -> dict[str, Json]:
    return {key: value for key, value in entries.items() if key not in keys}


def wrong_entry(content: Content, form: Format, which: str) -> InputError:
    return damaged(content.path.parent, f"{form.manifest} has a missing or wrong entry ({which})")


def home(field: str) -> str:
    """The stored mesh on which, or on whose submesh, a field lives."""
    return "interface" if field in ON_INTERFACE else "mesh"


def field_names(role: str, length: int | None) -> list[str]:
    """What the fields of a role are called, if they are a list of this `length` or just one."""
    return [role] if length is None else [f"{role}-{i}" for i in range(length)]


def submesh_array(number: int, entry: dict[str, Json]) -> str:
    """The array that marks the cells or the facets of a submesh."""
    return f"submesh_{'facets' if entry['of_facets'] else 'cells'}-{number}"
