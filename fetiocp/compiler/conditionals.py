"""Writes conditionals so that FFCx 0.11 can compile them.

It fails where the two branches hold different components of a test or trial function, as the
derivative of `conditional(c, E[0], E[1])` does. It does not if one branch is zero.
"""

import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction


class _Splitter(MultiFunction):  # type: ignore[misc]
    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Expr, condition: Expr, true: Expr, false: Expr) -> Expr:
        if not (extract_arguments(true) and extract_arguments(false)):
            return self.reuse_if_untouched(node, condition, true, false)
        return ufl.conditional(condition, true, 0 * false) + ufl.conditional(
            condition, 0 * true, false
        )


def with_single_branches(form: ufl.Form) -> ufl.Form:
    return map_integrand_dags(_Splitter(), form)
