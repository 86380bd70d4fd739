"""Small solves that call every C kernel. test_sanitizers.py runs this with checked builds."""

import os

os.environ.pop("LD_PRELOAD", None)  # the compiler that this process starts needs no checking

import fetiocp as oc

import everyday
import numpy as np
import pytest
from cases import poisson, unit
from elasticity import unit_domain, volume_control
from robustness import stripes

from fetiocp.linalg import kernels
from fetiocp.linalg.fetidp import clusters, coarse, partial
from fetiocp.linalg.sparse import from_blocks
from fetiocp.methods import solve


class Recorder:
    """The compiled module, which notes the kernels that are asked for."""

    def __init__(self, module):
        self.ffi, self.lib, self._lib, self.used = module.ffi, self, module.lib, set()

    def __getattr__(self, name):
        self.used.add(name)
        return getattr(self._lib, name)

    def unused(self):
        return {name for name in dir(self._lib) if callable(getattr(self._lib, name))} - self.used


def agree(build, *methods):
    first, *others = (oc.solve(build(), method, progress=False).cost for method in methods)
    assert others == pytest.approx([first] * len(others), rel=1e-8)


def subdomains():
    adaptive = oc.FETIDP(5, coarse="adaptive")
    agree(lambda: volume_control(unit_domain(2, 23), young=stripes), oc.Direct(), adaptive)
    agree(lambda: volume_control(unit_domain(3, 5)), oc.Direct(), oc.FETIDP(3))
    agree(lambda: poisson(unit("triangle", 25), control=("P", 1)), oc.Direct(), oc.FETIDP((8, 8)))
    agree(lambda: everyday.bounded(2, 21), oc.Direct(), oc.FETIDP((7, 7)))


def main():
    recorder = Recorder(kernels.load())
    kernels.load = lambda: recorder
    solve.threads_of_a_rank = lambda _: 3
    subdomains()
    partial._SINGLE_FROM, coarse.THIRD_LEVEL, clusters._SIZE = 0, 200, 100
    subdomains()
    agree(lambda: everyday.bounded(2, 48), oc.Direct(), oc.Multigrid())
    agree(lambda: volume_control(unit_domain(3, 7)), oc.Direct(), oc.Multigrid())
    agree(lambda: everyday.stokes(2, 12), oc.Direct(), oc.Multigrid())
    agree(lambda: everyday.heat(2, 24, 5, 1e-2, cubic=20.0), oc.Reduced(), oc.SpaceTime())
    blocks = np.arange(12.0).reshape(2, 2, 3)
    matrix = from_blocks(np.array([0, 2]), np.array([0, 1], np.int32), blocks, (2, 3), 2)
    assert np.array_equal(matrix.toarray(), np.hstack(blocks))
    print("unused:", *sorted(recorder.unused()), "end")


if __name__ == "__main__":
    main()
