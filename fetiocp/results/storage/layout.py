"""The stored result. docs/results.md describes its versions, which must all open for ever."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from fetiocp.meshes import Domain
from fetiocp.parallel import Array, Indices
from fetiocp.problems.multipliers import Multiplier
from fetiocp.problems.sensors import Readings
from fetiocp.rendering.display import PathLike
from fetiocp.results.fields import Field, Given
from fetiocp.results.storage import geometry
from fetiocp.results.storage.catalogue import Catalogue, read_fields
from fetiocp.results.storage.cells import CellTables
from fetiocp.results.storage.consistency import check_figures, check_files
from fetiocp.results.storage.elements import describe
from fetiocp.results.storage.folder import Content, Format, damaged, reading, replacing, reread
from fetiocp.results.storage.manifest import (
    LENGTHS,
    ON_INTERFACE,
    check_entries,
    home,
    in_newest_version,
    in_oldest_version,
    wrong_entry,
)
from fetiocp.results.storage.paraview import COLLECTION, write_paraview
from fetiocp.results.storage.plain import Json, decoded, encoded, parsed, write_csv
from fetiocp.results.storage.readings import described, read_readings, write_readings
from fetiocp.results.storage.submeshes import write_submesh
from fetiocp.results.storage.values import write_values

FORMAT = Format("result", 2, views=(COLLECTION, "history.csv"))


@dataclass(frozen=True, kw_only=True)
class Parts:
    """What a folder holds. All but the `scalars` are as in a `Result`."""

    domain: Domain
    state: Given | None
    control: Given
    adjoint: Given | None
    times: Array | None
    history: list[dict[str, float]]
    scalars: Mapping[str, object]
    flux: fem.Function | None = None
    multiplier: fem.Function | None = None
    subdomains: MeshTags | None = None
    control_facets: Sequence[Indices | None] = ()
    readings: Sequence[Readings] = ()
    constraint_multipliers: Sequence[Multiplier] = ()

    @classmethod
    def of(cls, result: object, names: Collection[str]) -> "Parts":
        """From a result's attributes. Those without a place of their own are scalars."""
        places = {part.name for part in fields(cls)}
        scalars = {name: getattr(result, name) for name in names if name not in places}
        return cls(**{name: getattr(result, name) for name in places & {*names}}, scalars=scalars)


def write_result(
    path: PathLike,
    parts: Parts,
    fields_at: Callable[[int], Sequence[Field]] | None,
    form: Format = FORMAT,
) -> None:
    """Store the `parts` of a result. `fields_at(step)` is what ParaView shows. Collective."""
    domain, mesh = parts.domain, parts.domain.mesh
    given = {role: getattr(parts, role) for role in (*LENGTHS, *ON_INTERFACE)}
    catalogue = Catalogue(mesh, given, parts.constraint_multipliers, parts.times)
    tags = _present(
        cell_tags=domain.cell_tags, facet_tags=domain.facet_tags, subdomains=parts.subdomains
    )
    tables = {name: CellTables(each) for name, each in catalogue.meshes.items()}
    history, times = encoded(parts.history, "history"), encoded(parts.times, "times")
    manifest = {
        "scalars": {name: encoded(value, name) for name, value in parts.scalars.items()},
        "meshes": {
            name: describe(each.ufl_domain().ufl_coordinate_element(), name)
            for name, each in catalogue.meshes.items()
        },
        "cells_per_facet": geometry.cells_per_facet(tables["mesh"]),
        "source": domain.source,
        "groups": encoded(domain.tables(), "domain"),
        "tags": {name: marks.name for name, marks in tags.items()},
        **catalogue.entries,
        "control_facets": [facets is not None for facets in parts.control_facets],
        "times": times,
        "readings": described(parts.readings),
    }
    with replacing(mesh.comm, path, form) as content:
        content.manifest, cells = in_oldest_version(manifest), tables["mesh"]
        for name in tables:
            geometry.write_mesh(content, name, tables[name])
        for name, marks in tags.items():
            geometry.write_tags(content, name, cells, marks.dim, marks.indices, marks.values)
        for i, facets in enumerate(parts.control_facets):
            if facets is not None:
                name = f"control_facets-{i}"
                geometry.write_tags(content, name, cells, mesh.topology.dim - 1, facets, 1)
        for number, placement in enumerate(catalogue.submeshes):
            write_submesh(content, number, placement, cells)
        for name, field in catalogue.fields.items():
            write_values(content, name, field, tables[home(name)])
        write_readings(content, parts.readings)
        content.on_root(lambda: content.new_file("history.json").write_text(json.dumps(history)))
        if fields_at is None:
            return
        shown = _present(subdomain=parts.subdomains, cell_tag=domain.cell_tags)
        write_paraview(content, mesh, fields_at, [0.0] if times is None else times, shown)
        content.on_root(
            lambda: write_csv(content.new_file("history.csv", checked=False), decoded(history))
        )


def read_result[R](
    path: PathLike,
    comm: MPI.Comm,
    make: Callable[..., R],
    known: Collection[str],
    form: Format = FORMAT,
) -> R:
    """Call `make` with those stored attributes that are `known`. Collective."""

    def read() -> R:
        with verified(comm, path, form) as content:
            parts = _read(content)  # by name, as mpi4py hangs if a rising error frees a mesh
            return make(**{name: value for name, value in parts.items() if name in known})

    return reread(comm, path, form, read)


@contextmanager
def verified(comm: MPI.Comm, path: PathLike, form: Format) -> Iterator[Content]:
    """Yield the content of `path`, if its manifest is sound and fits its files. Collective."""
    with reading(comm, path, form) as content:
        try:
            check_entries(content, form)
            content.manifest = in_newest_version(content.manifest)
            check_files(content, form)
            if not content.sealed:
                check_figures(content, form, read_history(content))
            yield content
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise wrong_entry(content, form, str(error)) from error


def _present(**tags: MeshTags | None) -> dict[str, MeshTags]:
    return {name: marks for name, marks in tags.items() if marks is not None}


def _read(content: Content) -> dict[str, object]:
    manifest = content.manifest
    elements = manifest["meshes"]
    mesh = geometry.read_mesh(content, "mesh", elements["mesh"], manifest["cells_per_facet"])
    cells, dim = CellTables(mesh), mesh.topology.dim
    tags = {}
    for name, label in manifest["tags"].items():
        tags[name] = geometry.read_tags(content, name, cells, dim - (name == "facet_tags"))
        tags[name].name = label
    groups = tags.get("cell_tags"), tags.get("facet_tags")
    domain = Domain(mesh, *groups, tables=manifest["groups"], source=manifest["source"])
    if not content.sealed and domain.tables() != manifest["groups"]:
        raise damaged(content.path.parent, "the groups in its manifest do not fit its tags")
    tables = {"mesh": cells}
    if "interface" in elements:
        interface = geometry.read_interface(content, "interface", elements["interface"], mesh)
        tables["interface"] = CellTables(interface)
    facets = [
        geometry.read_tags(content, f"control_facets-{i}", cells, dim - 1).indices.copy()
        if confined
        else None
        for i, confined in enumerate(manifest["control_facets"])
    ]
    return {
        **_with_arrays(decoded(manifest["scalars"]), manifest["controls"] is not None),
        "readings": read_readings(content),
        **read_fields(content, tables),
        "domain": domain,
        "subdomains": tags.get("subdomains"),
        "control_facets": facets,
        "times": None if manifest["times"] is None else np.array(decoded(manifest["times"]), float),
        "history": read_history(content),
    }


def _with_arrays(scalars: dict[str, Json], listed_controls: bool) -> dict[str, Json]:
    """JSON has lists for a result's arrays."""

    def array(given: Json) -> object:
        return None if given is None else np.array(given, float)[()]

    if (errors := scalars.get("standard_errors")) is None:
        return scalars
    errors = list(map(array, errors)) if listed_controls else array(errors)
    return scalars | {"standard_errors": errors, "correlations": array(scalars["correlations"])}


def read_history(content: Content) -> Json:
    text = content.on_root(lambda: content.file("history.json").read_bytes())
    try:
        return decoded(parsed(text))
    except ValueError as error:
        raise damaged(content.path.parent, f"history.json is not JSON ({error})") from None
