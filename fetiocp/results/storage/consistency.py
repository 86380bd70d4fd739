"""Checks a manifest against the files beside it. All is collective."""

import re
from collections.abc import Mapping, Sequence
from math import comb, prod
from pathlib import Path

import basix

from fetiocp.errors import InputError
from fetiocp.meshes.places import corners
from fetiocp.results.storage.arrays import StoredArray
from fetiocp.results.storage.elements import describe, rebuild
from fetiocp.results.storage.folder import JOURNAL, Content, Format, damaged
from fetiocp.results.storage.manifest import LENGTHS, field_names, home, submesh_array, wrong_entry
from fetiocp.results.storage.paraview import COLLECTION
from fetiocp.results.storage.plain import Json, decoded
from fetiocp.results.storage.readings import array_names

type Element = dict[str, Json]
type History = Sequence[Mapping[str, float]]

# The methods whose last row of history, if it has a cost, is of the point that they return.
_ENDS_ON_ITS_RESULT = ("Direct", "Reduced", "FETIDP", "TimeWindows")


def check_files(content: Content, form: Format) -> None:
    """Refuse a manifest that does not describe the arrays. Nothing large is built meanwhile."""
    manifest = content.manifest

    def require(holds: bool, entry: str) -> None:
        if not holds:
            raise wrong_entry(content, form, f"{entry} does not fit the data")

    _check_names(content, form)
    meshes, fields, times = manifest["meshes"], manifest["fields"], manifest["times"]
    require(meshes.keys() == {"mesh", *map(home, fields)}, "meshes")
    for role, entry in LENGTHS.items():
        found, length = {name for name in fields if name.startswith(role)}, manifest[entry]
        lacking = role == "adjoint" or (role == "state" and length is None)
        optional = lacking and not found  # as after a simulation, and in some checkpoints
        complete = length in (None, len(found)) and found == set(field_names(role, length))
        require(optional or complete, entry)
    pointwise = {
        f"constraint-{k}" for k, each in enumerate(manifest["constraints"]) if each is None
    }
    require(pointwise == {name for name in fields if name.startswith("constraint")}, "constraints")
    require(all("real" in fields[name]["element"] for name in manifest["parameters"]), "parameters")
    used = {field["submesh"] for name, field in fields.items() if home(name) == "mesh"} - {None}
    require(used == set(range(len(manifest["submeshes"]))), "submeshes")
    for name, element in meshes.items():
        require(_is_geometry(content, name, element), f"meshes/{name}")
    cell = basix.CellType[meshes["mesh"]["cell"]]
    require(cell != basix.CellType.point, "meshes/mesh")
    facets = [kind.name for kind in basix.cell.subentity_types(cell)[-2]]
    if "interface" in meshes:
        require(meshes["interface"]["cell"] in facets, "meshes/interface")
    for name in _tag_names(manifest):
        row = (len(facets),) if "facet" in name else ()
        require(StoredArray(content, name).shape[1:] == row, name)
    for name, field in fields.items():
        dofs, values = StoredArray(content, f"{name}-dofs"), StoredArray(content, name)
        require(len(values.shape) == len(dofs.shape) == 2 and dofs.dtype.kind == "i", name)
        require(values.shape[0] == (field["steps"] or 1), f"fields/{name}/steps")
        require(field["steps"] in (None, len(times or [])), f"times, or fields/{name}/steps,")
        geometry, sides, submesh = meshes[home(name)], 1, field["submesh"]
        require(submesh is None or home(name) == "mesh", f"fields/{name}/submesh")
        if submesh is not None and manifest["submeshes"][submesh]["of_facets"]:
            geometry, sides = geometry | {"cell": facets[0]}, len(facets)
        fits = _is_element(field["element"], geometry, dofs.shape[1] // sides)
        require(fits, f"fields/{name}/element")


def check_figures(content: Content, form: Format, history: History) -> None:
    """For a manifest without a checksum, refuse figures that the other files contradict."""
    folder, manifest = content.path.parent, decoded(content.manifest)
    if not isinstance(history, list) or not all(isinstance(row, dict) for row in history):
        raise damaged(folder, "history.json is not a list of rows")
    if form.noun != "result":
        return
    scalars, times = manifest["scalars"], manifest["times"]
    if history and scalars["iterations"] > len(history):
        raise wrong_entry(content, form, f"more iterations than the {len(history)} in the history")
    if scalars["converged"] and scalars["iterations"] and scalars["method"] in _ENDS_ON_ITS_RESULT:
        _check_cost(folder / form.manifest, scalars["cost"], history)
    series = [field["steps"] is not None for field in manifest["fields"].values()]
    if len(manifest["control_facets"]) not in (0, manifest["controls"] or 1):
        raise wrong_entry(content, form, "control_facets does not fit the controls")
    if times is not None and not any(series):
        raise wrong_entry(content, form, "times does not fit the fields")
    shown = content.on_root(lambda: _times_shown(content.path))
    if shown and shown != ([0.0] if times is None else times):
        raise InputError(
            f"The times in {folder / form.manifest} are not those in {COLLECTION}. Undo the edit, "
            f"or if it was {COLLECTION} that you changed, move that out of the folder."
        )


def _check_cost(file: Path, cost: float, history: History) -> None:
    if not history or "cost" not in history[-1]:
        return
    # A history's cost may be the starting cost less a decrease, and then has its round-off.
    highest = max(abs(row.get("cost", 0.0)) for row in history)
    fallen = min(1.0, history[0].get("residual", history[0].get("optimality", 1.0)))
    noise = 1e-4 * abs(history[-1]["cost"]) + 1e-10 * highest / max(fallen**2, 1e-300)
    if highest > 0 and not abs(cost - history[-1]["cost"]) <= noise:
        raise InputError(
            f"The cost in {file} is {cost}, but the solve ended at {history[-1]['cost']}. "
            "It was changed afterwards: put that value back."
        )


def _times_shown(subfolder: Path) -> list[float]:
    """The times that ParaView's file has for this content, if it is still there."""
    file = subfolder.parent / COLLECTION
    text = file.read_text(errors="replace") if file.is_file() else ""
    number = r"-?[0-9]+(?:\.[0-9]+)?(?:e[+-][0-9]+)?"
    return [float(t) for t in re.findall(rf'timestep="({number})" file="{subfolder.name}/', text)]


def _tag_names(manifest: Mapping[str, Json]) -> list[str]:
    confined = [f"control_facets-{i}" for i, on in enumerate(manifest["control_facets"]) if on]
    submeshes = [submesh_array(*numbered) for numbered in enumerate(manifest["submeshes"])]
    return [*manifest["tags"], *confined, *submeshes]


def _check_names(content: Content, form: Format) -> None:
    """The manifest uses every array that it lists, and lists every one that the save wrote."""
    manifest, journal = content.manifest, content.path / JOURNAL
    arrays = [f"{name}-{part}" for name in manifest["meshes"] for part in ("cells", "points")]
    arrays += [name + part for name in manifest["fields"] for part in ("", "-dofs")]
    arrays += [name for names in array_names(manifest["readings"]) for name in names.values()]
    used = {f"{name}.npy" for name in arrays + _tag_names(manifest)} | {"history.json"}
    lines = content.on_root(lambda: journal.read_text(errors="replace") if journal.exists() else "")
    written = {name for name in lines.split() if name.endswith(".npy")}
    if odd := (used ^ manifest["files"].keys()) | (written - used):
        raise wrong_entry(content, form, f"the one for {min(odd)}")


def _is_geometry(content: Content, name: str, element: Element) -> bool:
    cells, points = (StoredArray(content, f"{name}-{part}") for part in ("cells", "points"))
    if len(cells.shape) != 2 or len(points.shape) != 2 or cells.dtype.kind != "i":
        return False
    tdim, gdim = len(corners(element["cell"])) - 1, points.shape[1]
    if element["cell"] == "point":  # DOLFINx makes such a mesh without an element
        return cells.shape[1] == 1 and 1 <= gdim <= 3 and points.dtype.kind == "f"
    return (
        (element["family"], element["shape"]) == ("P", [gdim])
        and not element["discontinuous"]
        and element["dtype"] == points.dtype.name
        and tdim <= gdim <= 3
        and _is_element(element, element, cells.shape[1] * gdim)
    )


def _is_element(element: Element, geometry: Element, dofs: int) -> bool:
    """Whether `element` is one that `describe` gives, on this mesh and with so many dofs."""
    if "real" in element:
        return element["cell"] == geometry["cell"] and prod(element["real"]) == dofs
    parts = _simple_parts(element)
    if any(part.get(key) != geometry[key] for part in parts for key in ("cell", "dtype")):
        return False
    if sum(map(_fewest_dofs, parts)) > dofs:  # Basix would take hours over a high degree
        return False
    try:
        built = rebuild(element)
        return built.dim == dofs and describe(built, "field") == element
    except (InputError, RuntimeError, ValueError, IndexError, AssertionError):
        return False


def _simple_parts(element: Element) -> list[Element]:
    if "mixed" in element:
        return [simple for part in element["mixed"] for simple in _simple_parts(part)]
    return [element]


def _fewest_dofs(element: Element) -> int:
    """A lower bound. Of all families, bubbles have the fewest dofs for their degree."""
    degree, cell = element["degree"], element["cell"]
    tdim = len(corners(cell)) - 1
    if tdim == 0:
        scalar = degree + 1
    elif element["family"] not in ("P", "iso"):
        scalar = max(1, comb(max(degree - 1, 0), tdim))
    elif cell in ("quadrilateral", "hexahedron"):
        scalar = (degree + 1) ** tdim
    else:
        scalar = comb(degree + tdim, tdim)
    components = prod(element["shape"] or [])
    return scalar * ((components + 1) // 2 if element["symmetric"] else components)
