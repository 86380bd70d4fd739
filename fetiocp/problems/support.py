"""Where a control acts: its unknowns, its L2 metric and its facets."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from fetiocp.parallel import Indices, Mask
from fetiocp.problems.integrals import region_ids
from fetiocp.problems.kernels import Kernel, Watch, assemble_vector, assign, owned


def measures_of(form: ufl.Form, control: fem.Function) -> list[ufl.Measure]:
    """The measures under which a prepared form holds the control, each region once."""
    found: dict[str, list[ufl.Integral]] = {}
    for integral in form.integrals():
        if control in ufl.algorithms.extract_coefficients(integral):
            found.setdefault(integral.integral_type(), []).append(integral)
    measures = {}
    for kind, integrals in found.items():
        ids = [region_ids(integral) for integral in integrals]
        union = tuple(sorted({i for some in ids for i in some})) if all(ids) else "everywhere"
        domain, regions = integrals[0].ufl_domain(), integrals[0].subdomain_data()
        measures[kind] = ufl.Measure(kind, domain, union, subdomain_data=regions)
    if "cell" in measures and measures["cell"].subdomain_id() == "everywhere":
        return [measures["cell"]]
    return list(measures.values())


def integrated(integrand: ufl.core.expr.Expr, measures: list[ufl.Measure]) -> ufl.Form:
    """The sum of the integrals over the measures, from both sides of interior facets."""
    terms = [
        (ufl.avg(integrand) if measure.integral_type() == "interior_facet" else integrand) * measure
        for measure in measures
    ]
    return sum(terms[1:], terms[0])


def facets_of(mesh: Mesh, measures: list[ufl.Measure]) -> Indices | None:
    """This rank's facets under a single boundary measure, or None for any other measures."""
    if [measure.integral_type() for measure in measures] != ["exterior_facet"]:
        return None
    (measure,), topology = measures, mesh.topology
    if not region_ids(measure):
        return exterior_facet_indices(topology)
    regions = [measure.subdomain_data()[i][1] for i in region_ids(measure)]
    cells, sides = np.concatenate(regions).reshape(-1, 2).T
    facets = topology.connectivity(topology.dim, topology.dim - 1)
    return np.unique(facets.array[facets.offsets[cells] + sides])


class Reach:
    """Finds the dofs of a control that F depends on.

    `probe` is the derivative of F in the control, with the stand-in `weights` as test function.
    For random weights it is zero exactly on the dofs that F does not depend on.
    """

    def __init__(self, probe: Kernel, weights: fem.Function) -> None:
        self._probe, self._weights = probe, weights
        self._watch = Watch(
            weights.function_space.mesh, probe.ufl_form, substitutes={weights: None}
        )

    def dofs(self) -> Mask:
        """The owned dofs. The same array is returned until they may have changed. Collective."""
        if self._watch.changed():
            noise = fem.Function(self._weights.function_space)
            assign(noise, np.random.default_rng(0).uniform(1, 2, len(owned(noise))))
            form = self._probe.attach(self._probe.spaces, {self._weights: noise})
            self._dofs = assemble_vector(form) != 0
        return self._dofs
