"""Numbers that do not fit their integers, and memory that is not there."""

from types import SimpleNamespace

import fetiocp as oc

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse as sp
from cases import WORLD

from fetiocp.linalg import kernels
from fetiocp.linalg.exchange import unrolled
from fetiocp.linalg.fetidp.subdomains import SubdomainFactors
from fetiocp.linalg.indices import narrowed
from fetiocp.linalg.mumps import petsc_csr


@pytest.mark.parallel
@pytest.mark.parametrize("edge", [2**31 - 1, -(2**31)])
def test_a_number_that_would_wrap_on_one_rank_is_refused_on_all(edge):
    assert narrowed(np.array([edge]), np.int32, WORLD).tolist() == [edge]
    with pytest.raises(oc.FetiocpError, match="64-bit"):
        narrowed(np.array([edge + np.sign(edge) * (WORLD.rank == 0)]), np.int32, WORLD)


@pytest.mark.skipif(np.dtype(PETSc.IntType) != np.int32, reason="PETSc has 64-bit indices")
def test_a_column_that_petsc_cannot_number_is_refused():
    rows = sp.csr_array(([1.0], ([0], [2**32 + 1])), shape=(1, 2**33))
    with pytest.raises(oc.FetiocpError, match="64-bit"):
        petsc_csr(WORLD, rows)


def test_the_dofs_of_a_node_do_not_wrap():
    assert unrolled(np.array([2**30], np.int32), 2).tolist() == [2**31, 2**31 + 1]


def test_factors_that_get_no_memory_say_so(monkeypatch):
    ffi = kernels.load().ffi
    lib = SimpleNamespace(factors_create=lambda *_: ffi.NULL)
    monkeypatch.setattr(kernels, "load", lambda: SimpleNamespace(ffi=ffi, lib=lib))
    with pytest.raises(oc.FetiocpError, match="not enough memory"):
        SubdomainFactors()
