"""Prepares the user's forms so that their derivatives are exact and can share one mesh."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from fetiocp.assembly.rules import with_cheapest_rule, with_facet_rules_alike, with_fixed_rules
from fetiocp.errors import InputError
from fetiocp.meshes.regions import Regions
from fetiocp.parallel import anywhere

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}


class Reader(Protocol):
    """A form, or several."""

    def coefficients(self) -> Sequence[fem.Function]: ...
    def constants(self) -> Sequence[fem.Constant]: ...


def region_ids(integral: ufl.Integral) -> tuple[int, ...]:
    """The regions that an integral covers. None listed means everywhere."""
    ids = integral.subdomain_id()
    return () if isinstance(ids, str) else ids if isinstance(ids, tuple) else (ids,)


def tags_of(form: ufl.Form, integral: ufl.Integral) -> object:
    """An integral's subdomain data. As in DOLFINx, one measure's serve the others on its mesh."""
    others = form.integrals_by_type(integral.integral_type())
    tags = [
        i.subdomain_data() for i in (integral, *others) if i.ufl_domain() == integral.ufl_domain()
    ]
    return next((each for each in tags if each is not None), None)


def covers_nothing(integral: ufl.Integral, tags: object) -> InputError:
    kind, named = integral.integral_type(), region_ids(integral)
    cause = "has no subdomain_data" if tags is None and named else "covers nothing"
    return InputError(
        f"The measure {_MEASURES.get(kind, kind)}({integral.subdomain_id()}) {cause}, so its term "
        "would vanish. Take it from a Domain, or check the number of the group."
    )


def prepared(
    mesh: Mesh, *forms: ufl.Form | None, unknowns: Sequence[fem.Function] = ()
) -> list[Any]:
    """The same forms, with one table of regions and with their quadrature rules fixed.

    DOLFINx takes one set of tags for each form, while derivatives mix the terms of several. And
    left alone, it would integrate a derivative by another rule than the form that it came from.
    Sums over points need none of this, and are added afterwards.
    """
    regions: dict[str, Regions] = defaultdict(Regions)
    numbers: dict[tuple[str, int, int], int] = {}

    def renumbered(form: ufl.Form, integral: ufl.Integral) -> int | tuple[int, ...] | str:
        kind, tags, ids = integral.integral_type(), tags_of(form, integral), region_ids(integral)
        fresh = [i for i in ids if (kind, id(tags), i) not in numbers]
        found = dict(get_integration_domains(fem.IntegralType[kind], tags, fresh)) if fresh else {}
        for i in fresh:
            numbers[kind, id(tags), i] = len(regions[kind])
            regions[kind].append((len(regions[kind]), np.asarray(found.get(i, []), np.int32)))
        new = tuple(numbers[kind, id(tags), i] for i in ids)
        if ids and not anywhere(mesh.comm, [len(regions[kind][i][1]) for i in new]):
            raise covers_nothing(integral, tags)
        return new[0] if len(new) == 1 else new or "everywhere"

    def prepare(form: ufl.Form) -> ufl.Form:
        integrals = [
            integral.reconstruct(
                subdomain_id=renumbered(form, integral),
                subdomain_data=regions[integral.integral_type()],
            )
            for integral in form.integrals()
        ]
        expanded = remove_complex_nodes(expand_derivatives(ufl.Form(integrals)))
        return with_fixed_rules(expanded, unknowns)

    ready = iter(with_facet_rules_alike([prepare(form) for form in forms if form is not None]))
    return [None if form is None else next(ready) for form in forms]


def derivative(form: ufl.Form, field: fem.Function) -> ufl.Form | None:
    """The derivative of a prepared form, as one with one more argument. None if it is zero."""
    if field not in form.coefficients():
        return None
    terms = ufl.Form([i for i in form.integrals() if field in extract_coefficients(i)])
    direction = ufl.Argument(field.function_space, len(form.arguments()))
    result = expand_derivatives(ufl.derivative(terms, field, direction))
    return None if result.empty() else ufl.Form(list(map(with_cheapest_rule, result.integrals())))


def added(*forms: ufl.Form | None) -> Any:
    """The sum of the forms that are not None, or None."""
    integrals = [integral for form in forms if form is not None for integral in form.integrals()]
    return ufl.Form(integrals) if integrals else None


def depends_on(form: Reader | None, items: Sequence[fem.Function | fem.Constant]) -> bool:
    return form is not None and not set(items).isdisjoint([*form.coefficients(), *form.constants()])


def is_polynomial(
    form: ufl.Form | None, derivatives: Iterable[Reader], fields: list[fem.Function]
) -> bool:
    """Whether it is one in the fields, of the degree that these are its `derivatives` of."""
    return not has_kinks(form, fields) and not any(depends_on(each, fields) for each in derivatives)


def has_kinks(form: ufl.Form | None, fields: list[fem.Function]) -> bool:
    """Whether a field decides a branch, which differentiation does not reveal."""
    return form is not None and any(
        isinstance(node, classes.Condition | classes.Abs | classes.MinValue | classes.MaxValue)
        and not set(fields).isdisjoint(extract_coefficients(node))
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )
