"""Runs FFCx, with a repair for forms that mix quadrature rules.

Under a one-point rule, FFCx 0.11 takes every value as constant on the cell. It then reuses that
value under the kernel's other rules: in `f * v * dx(degree=1) + f * v * dx(degree=2)`, both terms
would see f at the midpoint. Derivatives of a Lagrangian mix rules all the time.
"""

from typing import Any

import ffcx.codegeneration.jit
import numpy as np
import ufl
from dolfinx import jit
from ffcx.codegeneration.integral_generator import IntegralGenerator

_GENERATOR: Any = IntegralGenerator
_generate_partition = _GENERATOR.generate_partition


def _generate_afresh(self: Any, symbol: Any, graph: Any, mode: str, *rest: Any) -> Any:
    """Hide the cell-wise value of whatever varies under the present rule."""
    constant = self.scopes[None, None]
    nodes = graph.nodes.values() if mode == "varying" else []
    varying = [node["expression"] for node in nodes if node["status"] == mode]
    hidden = {value: constant.pop(value) for value in varying if value in constant}
    try:
        return _generate_partition(self, symbol, graph, mode, *rest)
    finally:
        constant.update(hidden)


@jit.mpi_jit_decorator
def compile_forms(forms: list[ufl.Form]) -> Any:
    """Takes a communicator first, and gives the compiled forms, their module and its code."""
    options, settings = ffcx.get_options({"scalar_type": np.float64}), jit.get_options()
    # The flag enters the cache's key, so no kernel that was made without the repair is taken.
    settings["cffi_extra_compile_args"] = [*settings["cffi_extra_compile_args"], "-DFETIOCP"]
    _GENERATOR.generate_partition = _generate_afresh
    try:
        return ffcx.codegeneration.jit.compile_forms(forms, options=options, **settings)
    finally:
        _GENERATOR.generate_partition = _generate_partition
