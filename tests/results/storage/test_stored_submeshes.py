"""Version 2 of results and checkpoints: lists of states, and fields on submeshes."""

import json
from types import SimpleNamespace

import fetiocp as oc

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, integral, layers
from dolfinx import fem
from layered import TIMES, constant, contact, field, result_of, slope
from split_cases import Layered
from test_storage import SELF, by_cell, filled, parallel, round_trips, snapshot, transient
from test_stored_manifest import REMOVED, copied, edited, without_checksum

from fetiocp.meshes.placement import placement_of
from fetiocp.parallel import on_root
from fetiocp.problems.formulation import Iterate
from fetiocp.results.storage.checkpoint import Checkpoint


def version(folder):
    return json.loads(next(folder.glob("*.json")).read_text())["version"]


def by_node(f):
    """Each facet's middle, each of its nodes and the value there, in any orientation."""
    V, topology = f.function_space, f.function_space.mesh.topology
    nodes = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    x = V.tabulate_dof_coordinates()[nodes]
    middles = np.broadcast_to(x.mean(axis=1, keepdims=True), x.shape)
    columns = [middles.round(6), x.round(6), f.x.array.reshape(-1, V.dofmap.bs)[nodes]]
    rows = np.concatenate(columns, axis=2).reshape(-1, 6 + V.dofmap.bs)
    rows = np.concatenate(V.mesh.comm.allgather(rows))
    return rows[np.lexsort(rows.T[::-1])]


def check_contact(states, controls):
    """Series as `contact` makes them."""
    for series, shift in zip([*states, *controls], [0, 2, 0, 0][-len(states) - 2 :], strict=True):
        V = series.function_space
        points = V.tabulate_dof_coordinates() if V.mesh.topology.dim else V.mesh.geometry.x
        for time, f in zip(TIMES, series, strict=True):
            assert f.x.array == pytest.approx(time * (slope(points.T) + shift))


@pytest.mark.parametrize(
    "cell", [parallel("triangle"), "quadrilateral", parallel("tetrahedron"), parallel("hexahedron")]
)
def test_fields_on_submeshes_come_back_bit_for_bit(cell, shared_path):
    domain = layers(cell, 4)
    dim, foam = domain.mesh.topology.dim, domain.submesh("foam")
    P = lambda degree, *shape: basix.ufl.element("P", cell, degree, shape=shape or None)
    states = [
        filled(foam, basix.ufl.mixed_element([P(2, dim), P(1)])),
        filled(domain.submesh("corner"), P(3)),
        filled(domain.submesh("foam"), ("DG", 0)),
        filled(domain, P(1)),
        constant(foam, [1.5, 2.5]),
    ]
    facets = domain.submesh("top", "left", "seam")
    controls = [filled(facets, element) for element in [("P", 3), ("DG", 1, (2,)), ("DG", 0)]]
    for loaded in round_trips(result_of(domain, states, controls), shared_path):
        for f, g in zip(loaded.state + loaded.adjoint, 2 * states, strict=True):
            assert np.array_equal(by_cell(f), by_cell(g))
        for f, g in zip(loaded.control, controls, strict=True):
            assert np.array_equal(by_node(f), by_node(g))
            assert placement_of(f.function_space.mesh).root is loaded.domain.mesh
        assert loaded.state[3].function_space.mesh is loaded.domain.mesh


@pytest.mark.parallel
def test_an_oriented_element_on_a_submesh_keeps_its_signs(shared_path):
    domain = layers("triangle", 4)
    flow = filled(domain.submesh("glue", "corner"), ("RT", 2))
    for loaded in round_trips(result_of(domain, flow, flow), shared_path):
        assert by_cell(loaded.state) == pytest.approx(by_cell(flow), abs=1e-11)


@pytest.mark.parallel
def test_series_on_points_come_back(shared_path):
    for loaded in round_trips(contact("interval", transient=True), shared_path):
        check_contact(loaded.state, loaded.control)


@pytest.mark.parallel
def test_version_2_still_opens(shared_path):
    result = oc.load(copied("result-v2", shared_path))
    check_contact(result.state, result.control)
    meshes = [series.function_space.mesh for series in result.state + result.control]
    assert [integral(1 * ufl.dx(mesh)) for mesh in meshes] == pytest.approx([0.5, 0.5, 2, 1 / 16])
    assert [series.name for series in result.adjoint] == ["steel", "foam"]
    assert np.array_equal(result.control_facets[0], result.domain.facets("seam", "right"))


def test_version_2_is_written_only_where_it_is_needed(tmp_path):
    domain = layers("interval", 4)
    y, part = field(domain, ("P", 1)), field(domain.submesh("glue"), ("P", 1))
    for state, control, expected in [
        ([y], y, 2),
        (y, [y], 1),
        (y, part, 2),
        (y, constant(domain, 1.0), 2),
    ]:
        result_of(domain, state, control).save(tmp_path)
        assert version(tmp_path) == expected
        assert type(oc.load(tmp_path).adjoint) is type(state)
    transient().save(tmp_path)
    first = json.loads((copied("result-v1", tmp_path / "old") / "result.json").read_text())
    now = json.loads((tmp_path / "result.json").read_text())
    assert now.keys() - first.keys() == {"checksum"} and now["fields"] == first["fields"]


def test_version_2_needs_its_checksum(tmp_path):
    file = copied("result-v2", tmp_path) / "result.json"
    file.write_text(edited(file.read_text(), ["fields", "state-0", "submesh"], 1))
    with pytest.raises(oc.InputError, match="has changed since"):
        oc.load(file.parent)
    without_checksum(file.parent)
    with pytest.raises(oc.InputError, match=r"wrong entry \(checksum\)"):
        oc.load(file.parent)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["version"], 1),
        (["states"], 3),
        (["states"], None),
        (["submeshes"], []),
        (["submeshes", 2, "of_facets"], False),
        (["fields", "state-0", "submesh"], REMOVED),
        (["fields", "state-0", "submesh"], 7),
        parallel(["fields", "state-0", "submesh"], None),
        parallel(["fields", "state-0", "submesh"], 3),
    ],
)
def test_entries_that_do_not_fit_are_refused_despite_a_checksum(
    path, value, shared_path, monkeypatch
):
    file = copied("result-v2", shared_path) / "result.json"
    on_root(WORLD, lambda: file.write_text(edited(file.read_text(), path, value)))
    monkeypatch.setattr("fetiocp.results.storage.folder._check_seal", lambda *_: None)
    with pytest.raises(oc.InputError, match="is damaged"):
        oc.load(file.parent)


def test_what_cannot_be_stored_is_refused_before_writing(tmp_path):
    domain = layers("triangle", 4)
    y, P1 = field(domain, ("P", 1)), basix.ufl.element("P", "interval", 1)
    mixed = filled(domain.submesh("top"), basix.ufl.mixed_element([P1, P1]))
    foreign = field(layers("triangle", 4).submesh("glue"), ("P", 1))
    for result, words in [
        (result_of(domain, [y, y], y, adjoint=[y]), "an adjoint for each"),
        (result_of(domain, y, mixed), "only values at nodes"),
        (result_of(domain, y, foreign), "nor on a submesh"),
    ]:
        with pytest.raises(oc.InputError, match=words):
            result.save(tmp_path / "a")
    assert not snapshot(tmp_path)


@pytest.fixture
def problem_with(monkeypatch):
    """Makes all that a checkpoint asks of a problem. `resumed` collects what it is handed."""
    identity = {"forms": [], "data": []}
    monkeypatch.setattr("fetiocp.results.storage.checkpoint.identity", lambda _: identity)

    def make(result):
        mesh, resumed, is_transient = result.domain.mesh, [], result.times is not None
        states = [] if is_transient else result.state
        blank = lambda fields: [fem.Function(f.function_space) for f in fields]
        return SimpleNamespace(
            comm=mesh.comm,
            system=SimpleNamespace(mesh=mesh),
            traits=SimpleNamespace(
                steps=len(TIMES) if is_transient else None, varying=len(result.control)
            ),
            iterate=lambda _: Iterate(states, states, result.control, result.times),
            functions=lambda: Iterate(*map(blank, (result.state, result.state, result.control))),
            resume=resumed.append,
            resumed=resumed,
        )

    return make


@pytest.mark.parallel
@pytest.mark.parametrize("is_transient", [False, True])
@pytest.mark.parametrize("comms", [(WORLD, SELF), (SELF, WORLD)], ids=["to one", "from one"])
def test_a_checkpoint_resumes_on_other_ranks(comms, is_transient, problem_with, shared_path):
    source, target = (contact("tetrahedron", is_transient, comm) for comm in comms)
    writer, reader = problem_with(source), problem_with(target)
    Checkpoint(shared_path / "run", writer).save(writer, [])
    WORLD.barrier()
    Checkpoint(shared_path / "run", reader).restore(reader)
    (iterate,) = reader.resumed
    assert version(shared_path / "run") == 2
    if is_transient:
        assert iterate.state == iterate.adjoint == []
        check_contact([], iterate.control)
        return
    fields = iterate.state + iterate.adjoint + iterate.control
    for f, g in zip(fields, 2 * target.state + target.control, strict=True):
        assert f.function_space is g.function_space and f.x.array == pytest.approx(g.x.array)


@pytest.mark.parallel
def test_a_checkpoint_knows_its_submeshes(problem_with, shared_path):
    domain = layers("triangle", 4)
    whole, glue, foam = (
        field(part, ("P", 1)) for part in (domain, domain.submesh("glue"), domain.submesh("foam"))
    )
    for states, expected in [([whole], 1), ([glue], 2)]:
        problem = problem_with(result_of(domain, states, [whole]))
        Checkpoint(shared_path / "run", problem).save(problem, [])
        assert WORLD.allgather(version(shared_path / "run"))[0] == expected
    for states, words in [([foam], "submeshes"), ([whole], "submeshes"), ([glue, glue], "number")]:
        other = problem_with(result_of(domain, states, [whole]))
        with pytest.raises(oc.InputError, match=f"differs in its {words}"):
            Checkpoint(shared_path / "run", other).restore(other)
        assert not other.resumed


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["stationary", "transient"])
def test_tied_states_go_on_from_a_checkpoint_and_are_saved(kind, shared_path):
    def solved(comm):
        problem = getattr(Layered(layers("triangle", 4, comm), split=True, nonlinear=True), kind)()
        return oc.solve(problem, oc.Reduced(), checkpoint=shared_path / "run")

    first = solved(WORLD)
    first.save(shared_path / "a")
    if WORLD.rank == 0:
        again, loaded = solved(SELF), oc.load(shared_path / "a", comm=SELF)
        assert again.iterations < first.iterations
        assert again.cost == pytest.approx(first.cost, rel=1e-9)
        ours, theirs = (np.sort(r.to_pyvista()["state"]) for r in (again, loaded))
        assert len(loaded.adjoint) == 3 and ours == pytest.approx(theirs, abs=1e-5)
