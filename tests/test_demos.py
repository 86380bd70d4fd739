"""Runs each demo as a user would, and checks what it prints and draws."""

import math
import re
import sys

import fetiocp as oc
from fetiocp import cli

import numpy as np
import pytest
from launch import SOAK, run
from matplotlib.image import imread
from PIL import Image

# The optimal cost of each demo, from another method than the demo's.
COSTS = {
    "bounded_heating": 4.46636488456e-2,
    "conductivity": 3.37197131643e-7,
    "heat_windows": 2.05276735733e-3,
    "heat_sink": 2.81872435298e2,
    "neumann_cooling": 1.13460177483e-2,
    "semilinear": 2.78716203221e-1,
    "soft_arm": 1.17444715977e-11,
    "sparse_actuators": 2.80181040122e-2,
    "stokes_inflow": 8.34300040628e-2,
    "elasticity": 4.61048411323e-14,
    "square": 1.29415587697e-2,
    "stress_cap": 2.23335844309e-13,
    "tumour": 3.68824612305e-3,
    "two_materials": 2.45924519678e-3,
    "two_subdomains": 2.25757068616e-7,
    "vibrating_beam": 3.79532883962e-2,
}
OWN_TEST = {
    "vibrating_beam",
    "disc_and_rectangle",
    "heat_sink",
    "heat_sink_layout",
    "heat_windows",
    "inclusion",
    "pollutant",
    "strain_gauges",
    "soft_arm",
    "two_point",
}


def printed(label, output):
    (number,) = re.findall(rf"^{label} +(\S+)$", output, re.MULTILINE)
    return float(number)


def drawn(path):
    return imread(path)[..., :3].std() > 0.1


def check(name, output, folder):
    assert printed("cost", output) == pytest.approx(COSTS[name], rel=1e-8, abs=0)
    assert printed("optimality", output) < 1e-7
    assert drawn(folder / f"{name}.png")


def output_of(name, folder, ranks=2 if SOAK else 1):
    return run([sys.executable, "-m", "fetiocp", "demo", name, "--output", folder], ranks=ranks)


@pytest.mark.parametrize("name", sorted({*cli.demos(), *COSTS} - OWN_TEST))
def test_demo(name, tmp_path):
    check(name, output_of(name, tmp_path), tmp_path)


def test_the_beam_comes_to_rest_in_its_film(tmp_path):
    output = output_of("vibrating_beam", tmp_path)
    check("vibrating_beam", output, tmp_path)
    assert printed("energy left", output) < 1e-2
    with Image.open(tmp_path / "vibrating_beam.gif") as film:
        assert film.n_frames == 30


def test_heat_windows_also_leaves_a_film_and_its_result(tmp_path):
    check("heat_windows", output_of("heat_windows", tmp_path), tmp_path)
    with Image.open(tmp_path / "heat_windows.gif") as film:
        assert film.n_frames == 50
    saved = oc.load(tmp_path / "heat_windows")
    assert saved.cost == pytest.approx(COSTS["heat_windows"], rel=1e-8, abs=0)
    assert len(saved.state) == 160


def test_two_point_comes_within_its_tolerance_of_the_infimum(tmp_path):
    output = output_of("two_point", tmp_path)
    cost, infimum = printed("cost", output), 1 / 2 - 3 / math.pi**2
    assert cost == pytest.approx(0.20404631, rel=1e-6)  # the optimum on 64 cells
    assert 0 < cost / infimum - 1 < 5e-2
    assert cost / infimum - 1 == pytest.approx(printed("estimate", output), rel=0.3)
    assert drawn(tmp_path / "two_point.png") and drawn(tmp_path / "two_point_history.png")


def test_disc_and_rectangle_comes_within_its_tolerance_of_zero(tmp_path):
    output = output_of("disc_and_rectangle", tmp_path)
    assert printed("cost", output) == pytest.approx(5.68e-4, rel=1e-2)
    assert printed("estimate", output) == pytest.approx(1, rel=0.2)  # all of the cost is error
    assert printed("absolute", output) < 1e-3
    assert drawn(tmp_path / "disc_and_rectangle.png")
    assert drawn(tmp_path / "disc_and_rectangle_history.png")


def test_a_copied_demo_finds_its_mesh(tmp_path):
    assert cli.main(["demo", "elasticity", "--copy", str(tmp_path / "my work")]) == 0
    output = run([sys.executable, "my work/demos/elasticity.py"], cwd=tmp_path)
    check("elasticity", output, tmp_path)


def test_the_gauges_give_the_constants_of_steel(tmp_path):
    output = output_of("strain_gauges", tmp_path)
    for name, true in {"E": 210e9, "nu": 0.3}.items():
        ((value, error),) = np.array(re.findall(rf" {name} = (\S+) ± (\S+)", output), float)
        assert abs(value - true) < 2 * error < 0.02 * true
    assert drawn(tmp_path / "strain_gauges.png")


@pytest.mark.parametrize(("name", "true"), [("inclusion", [0.4, 0.3]), ("pollutant", [0.6, 0.35])])
def test_a_fitted_field_peaks_where_the_true_one_does(name, true, tmp_path):
    (peak,) = re.findall(r"peaks at \[(.*?)\]", output_of(name, tmp_path))
    assert np.array(peak.split(), float) == pytest.approx(true, abs=0.06)
    assert drawn(tmp_path / f"{name}.png")


def test_the_coolant_carries_off_the_heat_of_the_chip(tmp_path):
    output = output_of("heat_sink", tmp_path)
    check("heat_sink", output, tmp_path)
    carried = printed("heat that the coolant carries off", output)
    assert carried == pytest.approx(printed("heat that the chip makes", output), rel=1e-2)


def test_the_layout_of_a_heat_sink_beats_grey_metal(tmp_path):
    """A local optimum, which need not be the same on every machine."""
    output = output_of("heat_sink_layout", tmp_path)
    assert printed("cost", output) < printed("cost of an even density", output) / 5
    assert printed("optimality", output) < 1e-7 and drawn(tmp_path / "heat_sink_layout.png")


def test_the_bond_passes_on_the_force_of_the_magnet(tmp_path):
    output = output_of("soft_arm", tmp_path)
    check("soft_arm", output, tmp_path)
    passed_on = printed("lift through the bond, in N/m", output)
    assert passed_on == pytest.approx(printed("lift by the magnet, in N/m", output), rel=1e-6)
