"""One step in time, as a stationary problem with the earlier states as more fields.

    mass(y) - mass(y_old) + dt (theta F(y, u, t) + (1 - theta) F(y_old, u, t_old)) = 0

is the theta scheme, whose cost weighs the running cost in the same way. BDF2 has theta = 1, and the
mass of a second earlier state. An equation without a mass holds at the end of each step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.clock import Clock
from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.assembly.continuity import Link
from fetiocp.assembly.derivatives import Derivative, compile_together
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.integrals import added, depends_on, has_kinks, is_polynomial, prepared
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.observations import ObservedInTime, Placed
from fetiocp.assembly.system import System
from fetiocp.linalg.blocks import ADJOINT, CONTROL, STATE
from fetiocp.parallel import anywhere

_FEW_KINDS = 8


class Equation(NamedTuple):
    """`starts` tells whether its state has a value at time zero."""

    mass: ufl.Form | None
    F: ufl.Form
    starts: bool


class Final:
    """The cost of the last state, with its derivatives in that state and in the controls it holds.

    Attributes:
        gradient, hessian: Those that are not zero, by field and by pair (i, j), i >= j.
    """

    def __init__(self, form: ufl.Form | None, fields: dict[int, Stack]) -> None:
        self.cost = Derivative.of(form)
        first = {i: self.cost.along(stack) for i, stack in fields.items()}
        second = {(i, j): first[i].along(fields[j]) for i in fields for j in fields if j <= i}
        self.gradient = {i: each for i, each in first.items() if each or i == STATE}
        self.hessian = {key: each for key, each in second.items() if each}
        derivatives = [self.cost, *self.gradient.values(), *self.hessian.values()]
        compile_together(fields[STATE].mesh, derivatives)
        twins = [twin for stack in fields.values() for twin in stack.twins]
        self.quadratic = is_polynomial(form, self.hessian.values(), twins)


class Step:
    """The forms of one step. Collective.

    Attributes:
        history: The previous state, and for BDF2 the one before.
        observed: The sensors' terms of the step's cost.
    """

    def __init__(
        self,
        clock: Clock,
        equations: Sequence[Equation],
        running: ufl.Form | None,
        final: ufl.Form | None,
        *,
        states: Stack,
        controls: list[Stack],
        sensors: Sequence[Placed] = (),
    ) -> None:
        self.clock, self._states, self._controls = clock, states, controls
        self.history = [states.like("previous") for _ in range(1 + (clock.scheme == "bdf2"))]
        # A state without an initial value has its new one all through the first step.
        self._earlier = {
            new: old if equation.starts else clock.first * new + (1 - clock.first) * old
            for new, old, equation in zip(states.twins, self.history[0].twins, equations)
        }
        self._earlier |= clock.earlier(1)
        self.observed = [ObservedInTime(each, clock.times, self._earlier) for each in sensors]
        clock.signals += self.observed
        written = [form for equation in equations for form in (equation.mass, equation.F)]
        unknowns = [twin for stack in (states, *controls) for twin in stack.twins]
        *written, self.running, final = prepared(
            states.mesh, *written, running, final, unknowns=unknowns
        )
        self.equations = list(map(self._equation, written[::2], written[1::2]))
        self.cost = None if self.running is None else self._averaged(self.running, clock.weight)
        self.final = Final(final, {STATE: states} | dict(enumerate(controls, CONTROL)))

    def lagrangian(
        self, links: Sequence[Link], footprints: Sequence[ufl.Form], constraints: Constraints
    ) -> Lagrangian:
        fields, sums = (self._states, self._controls), [each.form for each in self.observed]
        lagrangian = Lagrangian(
            self.equations, self.cost, *fields, links, footprints, self.history, sums, constraints
        )
        self.clock.signals += [constraints] if constraints else []
        for i in [i for i, probe in lagrangian.probe.items() if self.clock.drives(probe)]:
            del lagrangian.probe[i]  # a control that acts at any time is an unknown
        return lagrangian

    def mean(self, thing: ufl.Form | Expr) -> ufl.Form | Expr:
        """Over the step, by the scheme's rule for the running cost."""
        if self.clock.scheme != "crank-nicolson":
            return thing
        return 0.5 * thing + 0.5 * ufl.replace(thing, self._earlier)

    def _equation(self, mass: ufl.Form | None, F: ufl.Form) -> ufl.Form:
        clock = self.clock
        if mass is None:
            return clock.length * F
        old, rest = ufl.replace(mass, self._earlier), self._averaged(F, clock.length)
        if clock.scheme != "bdf2":
            return added(mass, -old, rest)
        further = dict(zip(self._states.twins, self.history[1].twins)) | clock.earlier(2)
        oldest = clock.older * ufl.replace(mass, further)
        return added(clock.new * mass, -(clock.new + clock.older) * old, oldest, rest)

    def _averaged(self, form: ufl.Form, dt: fem.Constant) -> ufl.Form:
        if self.clock.scheme != "crank-nicolson":
            return dt * form
        return added((0.5 * dt) * form, (0.5 * dt) * ufl.replace(form, self._earlier))


class Scheme:
    """A step's compiled `system`, and what its parts depend on.

    Attributes:
        lags: The numbers of the fields that hold the state, and then the earlier ones.
        steady: The controls that are the same at all steps.
        linear: Whether the step's equation is affine in both states and the control together.
        constant: Whether, besides, its matrices do not change with time.
        repeats: Whether, instead, they are the same in the steps of each of a few kinds.
        autonomous: Whether it is `constant`, and its data do not change either.
        constant_curvature: Whether no second derivative of the step changes.
        constant_cost: Whether, besides, the running cost does not change with time.
        tracks: Whether the running cost, the sensors or the constraints hold the state.
    """

    def __init__(self, step: Step, system: System, steady: Sequence[int] = ()) -> None:
        clock, lagrangian = step.clock, system.lagrangian
        self.clock, self.steps = clock, clock.steps
        self.system, self.final, self.steady = system, step.final, list(steady)
        self.observed, conditions = step.observed, system.conditions
        self.assembler = Assembler(lagrangian, Layout())
        self.lags = [STATE, *sorted(lagrangian.fields)[-len(step.history) :]]

        unknowns, states = lagrangian.unknowns, lagrangian.fields[STATE].twins
        jacobians = [block for key, block in lagrangian.hessian.items() if ADJOINT in key]
        curvatures = [block for key, block in lagrangian.hessian.items() if ADJOINT not in key]
        self.linear = conditions.affine and not (
            has_kinks(added(*step.equations), unknowns)
            or any(depends_on(block, unknowns) for block in jacobians)
        )
        moving = [
            each for each in conditions.imposed if anywhere(system.comm, clock.moves(each.bc))
        ]
        self.moving_conditions = bool(moving)
        follows_time = clock.times_drive(*jacobians) or any(
            c.expression is not None for c in moving
        )
        self.constant = self.linear and not (follows_time or clock.drives(*jacobians))
        few = clock.kinds.max() < _FEW_KINDS and not follows_time
        self.repeats = self.linear and few and not self.constant
        self.autonomous = self.constant and not (
            clock.drives(*step.equations) or self.moving_conditions
        )
        self.constant_curvature = system.quadratic and not clock.drives(*curvatures)
        self.constant_cost = self.constant_curvature and not clock.drives(lagrangian.penalized)
        self.tracks = depends_on(lagrangian.penalized, states)

    @property
    def quadratic(self) -> bool:
        return self.system.quadratic and self.final.quadratic

    def place(self, i: int) -> tuple[int, int]:
        """Field i of a step as a field of the whole trajectory, and how many steps back it is."""
        return (STATE, self.lags.index(i)) if i in self.lags else (i, 0)
