"""What a callback of a Krylov method raises comes out as itself."""

import functools
import os
import signal

import fetiocp as oc

import numpy as np
import pytest
from cases import WORLD

from fetiocp.linalg.gmres import left_gmres, right_gmres
from fetiocp.linalg.krylov import Iteration
from fetiocp.linalg.qmr import qmr

pytestmark = pytest.mark.parallel
DIAGONAL = np.linspace(1, 100, 30)
METHODS = {"gmres": left_gmres, "right": functools.partial(right_gmres, restart=50), "qmr": qmr}
ROLES = ["operator", "preconditioner", "monitor"]


def solve(method="gmres", role=None, accident=None, call=3):
    """The accident happens on the last rank, at this call of one of the three functions."""
    functions = {"operator": DIAGONAL.__mul__, "preconditioner": np.copy, "monitor": float}
    if role:
        plain, calls = functions[role], []

        def faulty(x):
            calls.append(None)
            if len(calls) >= call and WORLD.rank == WORLD.size - 1:
                assert len(calls) == call, "the solve went on"
                accident()
            return plain(x)

        functions[role] = faulty
    iteration = Iteration(WORLD, 1e-10, 200, functions.pop("monitor"))
    return METHODS[method](iteration, *functions.values(), np.ones(30))


def raising(error):
    def accident():
        raise error

    return accident


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.fixture(autouse=True)
def python_handles_ctrl_c():
    """A job that a shell has put in the background would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("call", [1, 3])
def test_an_exception_comes_out_as_itself_on_all_ranks(method, role, call, capfd):
    accidents = {KeyboardInterrupt: press_ctrl_c, ZeroDivisionError: lambda: 1 / 0}
    for kind, accident in (accidents | {SystemExit: raising(SystemExit(3))}).items():
        with pytest.raises(kind):
            solve(method, role, accident, call)
    assert capfd.readouterr() == ("", "")
    np.testing.assert_allclose(solve(method), 1 / DIAGONAL, rtol=1e-6)


def test_an_exception_that_cannot_be_sent_is_named_on_the_other_ranks():
    class Local(Exception):
        pass

    with pytest.raises(Local if WORLD.rank == WORLD.size - 1 else oc.FetiocpError, match="mine"):
        solve("gmres", "operator", raising(Local("mine")))


def test_ctrl_c_in_a_solve_within_a_solve():
    def inner(x):
        return x * solve("gmres", "operator", press_ctrl_c)

    with pytest.raises(KeyboardInterrupt):
        left_gmres(Iteration(WORLD, 1e-8, 50), inner, np.copy, np.ones(30))
