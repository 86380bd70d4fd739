"""Controls that do not change in time."""

from dolfinx import fem

from fetiocp.assembly.data import describe
from fetiocp.errors import InputError

type Control = fem.Function | fem.Constant


class Steady:
    """In the `control` of a `TransientProblem`, one that has the same value at all steps.

    It may be in any form and in `initial`. In `final_cost` it is charged once. The result holds one
    `Function` or `Constant` for it.
    """

    def __init__(self, control: Control) -> None:
        if not isinstance(control, fem.Function | fem.Constant):
            raise InputError(
                f"Steady got {describe(control)}. Give one dolfinx.fem.Function or Constant, as in "
                "control=[Steady(k), Steady(c)]."
            )
        self.control = control
