"""Forms for the user to compile, with a `fem.form` that lacks the repair in compiler/repair.py.

The fault there needs two rules in one kernel, and FFCx makes one kernel for each region. So a term
whose rule could do harm gets a region of its own, with the same entities.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from fetiocp.assembly.integrals import region_ids
from fetiocp.assembly.rules import tells_constants_apart
from fetiocp.compiler.conditionals import with_single_branches
from fetiocp.meshes.regions import Regions
from fetiocp.parallel import Indices


def for_users(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """A prepared form that any compiler gets right. The problem's own regions stay as they are."""
    integrals = [i.reconstruct(subdomain_data=i.subdomain_data().spare) for i in form.integrals()]
    return with_rules_apart(with_single_branches(ufl.Form(integrals)), mesh)


def with_rules_apart(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """The same form, with the regions that this takes entered in its tables."""
    integrals = []
    for integral in form.integrals():
        kind, table = integral.integral_type(), integral.subdomain_data()
        if tells_constants_apart(integral) or not (kind == "cell" or "facet" in kind):
            integrals.append(integral)
            continue
        for region in region_ids(integral) or [None]:
            twin = _twin(table, region, repr(integral.metadata()), mesh, kind)
            integrals.append(integral.reconstruct(subdomain_id=twin))
    return ufl.Form(integrals)


def _twin(table: Regions, region: int | None, rule: str, mesh: Mesh, kind: str) -> int:
    """The number under which this rule covers a region, or everything for None."""
    if (region, rule) not in table.twins:
        table.twins[region, rule] = len(table)
        table.append((len(table), everywhere(mesh, kind) if region is None else table[region][1]))
    return table.twins[region, rule]


def everywhere(mesh: Mesh, kind: str) -> Indices:
    """The integration entities of this rank that a plain `dx`, `ds` or `dS` covers."""
    topology, dim = mesh.topology, mesh.topology.dim
    if kind == "cell":
        return np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    if kind == "exterior_facet":
        facets = exterior_facet_indices(topology)
    else:
        facets = np.flatnonzero(np.diff(topology.connectivity(dim - 1, dim).offsets) == 2)
    return fem.compute_integration_domains(
        fem.IntegralType[kind], topology, facets.astype(np.int32)
    )
