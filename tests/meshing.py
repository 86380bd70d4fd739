"""What the tests of the mesh layer share."""

from mpi4py import MPI

import ufl
from dolfinx import fem

WORLD = MPI.COMM_WORLD


def integral(form, comm=WORLD):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def measure(dx):
    """The length, area or volume that a measure covers."""
    return integral(ufl.as_ufl(1.0) * dx, dx.ufl_domain().ufl_cargo().comm)


def sizes(domain):
    return {(group.name or group.number, group.dim): group.size for group in domain.groups}
