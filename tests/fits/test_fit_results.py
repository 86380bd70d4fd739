"""A fit's result: printed, drawn, saved, and resumed from a checkpoint."""

import re
from pathlib import Path

import fetiocp as oc

import numpy as np
import pytest
from cases import WORLD
from fitting import heated_rod, layered_wall, measure, values_of
from matplotlib.image import imread

pytestmark = pytest.mark.parallel


def body(result):
    """The summary without its heading, whose seconds differ between ranks."""
    return str(result).splitlines()[1:]


def unfitted(build):
    fit = build()
    measure(fit.problem, np.random.default_rng(0))
    fit.k.value = 1.3 * fit.k.value
    return fit


@pytest.fixture(scope="module", params=[layered_wall, heated_rod])
def result(request):
    return oc.solve(unfitted(request.param).problem, progress=False)


def test_the_summary_has_the_parameters_and_the_misfit(result):
    (readings,), text = result.readings, str(result)
    value, error = values_of(result)[0], np.hstack(result.standard_errors)[0]
    shown = re.findall(rf" = (\S+) ± {re.escape(f'{error:.2g}')}", text)[0]
    assert abs(float(shown) - value) < error / 10 and f"{result.cost:.10g}" in text
    assert f"{np.sqrt(2 * result.cost / readings.measured.size):.3g} sigma" in text
    assert f"{shown} ±" in result._repr_html_() and len(text.splitlines()) < 12


def test_it_comes_back_whole(result, shared_path):
    result.save(shared_path / "fit")
    loaded = oc.load(shared_path / "fit")
    assert [type(c) for c in loaded.control] == [type(c) for c in result.control]
    assert np.array_equal(values_of(loaded), values_of(result)) and body(loaded) == body(result)
    assert np.array_equal(np.hstack(loaded.standard_errors), np.hstack(result.standard_errors))
    assert np.array_equal(loaded.correlations, result.correlations)
    for name, part in vars(result.readings[0]).items():
        assert np.array_equal(getattr(loaded.readings[0], name), part)


def test_a_stored_fit_still_opens():
    loaded = oc.load(Path(__file__).parents[1] / "data/result-v2-fit")
    assert float(loaded.control[0]) == pytest.approx(1, abs=3 * loaded.standard_errors[0])
    assert np.asarray(loaded.control[2]).shape == (8,)
    assert np.sum((loaded.readings[0].misfit / 1e-3) ** 2) / 2 == pytest.approx(loaded.cost)


def test_parameters_are_no_fields_and_sensors_are_marked(result, shared_path):
    grid = result.to_pyvista()
    if WORLD.rank == 0:
        assert set(grid.point_data) | set(grid.cell_data) == {"state", "adjoint"}
        assert grid.field_data["k" if "k" in grid.field_data else "k[0]"] == values_of(result)[0]
    drawn = imread(result.plot(shared_path / "fit.png"))
    moved = vars(result.readings[0]) | {"points": result.readings[0].points / 2}
    other = oc.Result(**vars(result) | {"readings": [type(result.readings[0])(**moved)]})
    changed = (imread(other.plot(shared_path / "moved.png")) != drawn).any(axis=2)
    height, width = changed.shape
    assert changed[: height // 2, : width // 2].sum() == changed.sum() > 0


def test_a_simulation_leaves_the_control_and_can_be_saved(shared_path):
    wall = layered_wall(bounds=(0, 1))
    simulated = oc.simulate(wall.problem)
    assert list(wall.k.value) == [2, 5] == list(simulated.control[0].value)
    assert np.array_equal(
        simulated.readings[0].predicted, oc.simulate(layered_wall().problem).readings[0].predicted
    )
    assert simulated.adjoint is None and np.isnan(simulated.optimality)
    simulated.save(shared_path / "simulated")
    assert body(oc.load(shared_path / "simulated")) == body(simulated)


@pytest.mark.parametrize("build", [layered_wall, heated_rod])
def test_a_checkpoint_goes_on_and_knows_its_readings(build, shared_path):
    whole = oc.solve(unfitted(build).problem, oc.Reduced())
    with pytest.raises(oc.ConvergenceError):
        oc.solve(
            unfitted(build).problem, oc.Reduced(max_iterations=2), checkpoint=shared_path / "c"
        )
    fit = unfitted(build)
    fit.k.value = 10 * fit.k.value
    resumed = oc.solve(fit.problem, oc.Reduced(), checkpoint=shared_path / "c")
    assert values_of(resumed) == pytest.approx(values_of(whole), rel=1e-6)
    assert resumed.iterations < whole.iterations
    fit.sensors.readings[0] += 1e-3
    with pytest.raises(oc.InputError, match="differs in its mesh or data"):
        oc.solve(fit.problem, checkpoint=shared_path / "c")
