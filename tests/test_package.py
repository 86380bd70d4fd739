"""Importing fetiocp, setting it up, and using it from a wheel."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from launch import run

ROOT = Path(__file__).parents[1]


def python(code, **options):
    return run([sys.executable, "-c", code], timeout=40, **options)


def test_import_is_light_and_keeps_the_users_transports():
    code = "import fetiocp, os, sys; print(os.environ['UCX_TLS'], *sys.modules)"
    transports, *modules = python(code, env=os.environ | {"UCX_TLS": "self,sm"}).split()
    assert transports == "self,sm"
    assert not {"pyvista", "vtkmodules", "matplotlib", "gmsh"} & set(modules)


@pytest.mark.parametrize("missing", ["dolfinx", "mpi4py.MPI"])
def test_a_missing_stack_says_how_to_install_it(missing):
    output = python(f"import sys; sys.modules['{missing}'] = None; import fetiocp", status=1)
    assert "Error: fetiocp needs" in output
    assert 'pip install ".[dolfinx]"' in output


def test_an_error_on_one_rank_ends_the_job():
    code = "import fetiocp; from mpi4py.MPI import COMM_WORLD as c; 1 / (c.rank - 1); c.barrier()"
    assert "ZeroDivisionError" in python(code, ranks=2, status=1)


def test_an_error_on_all_ranks_is_reported_once():
    output = python("import fetiocp; raise fetiocp.InputError('no good')", ranks=2, status=1)
    assert output.count("InputError: no good") == 1


def test_setup_refuses_an_unsuitable_python(tmp_path):
    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts/system-packages.sh").touch()  # a test must not install anything
    setup = shutil.copy(ROOT / "scripts/setup.sh", tmp_path / "scripts")
    output = run(["bash", setup], env=os.environ | {"PYTHON": "false"}, status=1)
    assert "PYTHON=false is not Python 3.12 or newer" in output


def test_a_wheel_runs_the_demo_away_from_the_checkout(tmp_path):
    site = tmp_path / "site"
    run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT])
    options = ["--no-deps", "--no-index", "--no-compile", "--target", site]
    run([sys.executable, "-m", "pip", "install", *options, *tmp_path.glob("*.whl")])
    for pattern in ("fetiocp/**/*.py", "fetiocp/**/*.[ch]", "fetiocp/py.typed"):
        assert all((site / file.relative_to(ROOT)).exists() for file in ROOT.glob(pattern))

    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in python("import fetiocp.cli; print(fetiocp.cli.DATA)", **away)
    output = run([site / "bin/fetiocp", "demo", "elasticity"], **away)
    assert f"Wrote {tmp_path / 'elasticity.png'}" in output
