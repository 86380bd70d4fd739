"""Runs each demo as a user would, and checks what it prints and draws."""

import re
import sys

from fetiocp import cli

import pytest
from launch import run
from matplotlib.image import imread

# The optimal cost of each demo, from another method than the demo's.
COSTS = {
    "bounded_heating": 4.46636488456e-2,
    "conductivity": 3.37197131643e-7,
    "neumann_cooling": 1.13460177483e-2,
    "semilinear": 2.78716203221e-1,
    "sparse_actuators": 2.80181040122e-2,
    "stokes_inflow": 8.34300040628e-2,
    "elasticity": 4.61048411323e-14,
    "square": 1.29415587697e-2,
    "two_materials": 2.45924519678e-3,
    "two_subdomains": 2.25757068616e-7,
}


def check(name, output, folder):
    def printed(label):
        (number,) = re.findall(rf"^{label} +(\S+)$", output, re.MULTILINE)
        return float(number)

    assert printed("cost") == pytest.approx(COSTS[name], rel=1e-8, abs=0)
    assert printed("optimality") < 1e-7
    assert imread(folder / f"{name}.png")[..., :3].std() > 0.1


@pytest.mark.parametrize("name", sorted(cli.demos() | COSTS))
def test_demo_on_two_ranks(name, tmp_path):
    output = run([sys.executable, "-m", "fetiocp", "demo", name, "--output", tmp_path], ranks=2)
    check(name, output, tmp_path)


def test_a_copied_demo_finds_its_mesh(tmp_path):
    assert cli.main(["demo", "elasticity", "--copy", str(tmp_path / "my work")]) == 0
    output = run([sys.executable, "my work/demos/elasticity.py"], cwd=tmp_path)
    check("elasticity", output, tmp_path)
