"""The factorization of a whole optimality system."""

import fetiocp as oc

import everyday
import pytest

from fetiocp.linalg.mumps import Mumps


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n"), [(2, 32), (3, 8)])
def test_boundary_control_delays_few_pivots(dim, n, monkeypatch):
    """Inside the body, state and adjoint have zero diagonals and must be eliminated in pairs."""
    delayed, factorize = [], Mumps.factorize

    def counted(self, rows, symmetric):
        factorize(self, rows, symmetric)
        delayed.append(self._pc.getFactorMatrix().getMumpsInfog(13) / rows.shape[1])

    monkeypatch.setattr(Mumps, "factorize", counted)
    assert oc.solve(everyday.traction(dim, n), oc.Direct()).optimality < 1e-10
    assert max(delayed) < 0.05
