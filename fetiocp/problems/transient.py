"""The time-dependent optimal control problem."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from fetiocp.assembly.clock import SCHEMES, Clock
from fetiocp.assembly.data import condition_inputs, describe
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.scheme import Equation, Scheme, Step
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import CONTROL, STATE
from fetiocp.machine import memory_of_a_rank
from fetiocp.options import choice, count, positive
from fetiocp.parallel import Array
from fetiocp.problems import checks, inputs
from fetiocp.problems.constraints import Constraint, named
from fetiocp.problems.evolution import Evolution
from fetiocp.problems.formulation import Formulated, Traits
from fetiocp.problems.functional import ReducedFunctional
from fetiocp.problems.initial import Initial
from fetiocp.problems.observations import Observations
from fetiocp.problems.sensors import Sensors
from fetiocp.problems.steady import Control, Steady
from fetiocp.problems.tables import Table, targets_of
from fetiocp.problems.unknowns import Unknowns


class TransientProblem(Formulated):
    """Minimize a cost subject to `d/dt mass(y; v) + F(y, u, t; v) = 0`. Collective.

    Args:
        mass, F: Forms in the state, with one test function. For a list of states both are lists,
            and `mass` has None for an equation without a time derivative.
        state, control, bcs, bounds, sparsity, observations, constraints: As for `Problem`. A
            control has a value for each step, unless it is given as `Steady(control)`.
        initial: The state at time zero: a number, tuple, UFL expression, callable or `Function`.
            For a list of states it is a list, with None for a state that no `mass` holds.
        horizon, steps: The final time, and the number of equal steps to it. `steps` may instead
            be the rising times at which the steps end, and `horizon` is then not needed.
        running_cost: A functional of state, control and time, which is integrated over time.
        final_cost: A functional of the last state, and of steady controls.
        time: A `Constant` that the forms and the boundary values may use.
        data: For each `Constant` or `Function` that is to change in time, a sequence with an entry
            for each step, or a callable of t.
        scheme: "implicit-euler", "crank-nicolson", or "bdf2", which is of second order and damps.
        memory: The bytes that each rank may spend on the trajectory and its linearizations.
            By default, half of its share of the machine's.

    A solve leaves the last step's state and control in the `Function`s. It starts from the
    control's value at all steps or, if that is as the last solve left it, from that solve's result.
    """

    @checks.shallow_forms()
    def __init__(
        self,
        mass: ufl.Form | Sequence[ufl.Form | None],
        F: ufl.Form | Sequence[ufl.Form],
        *,
        state: fem.Function | Sequence[fem.Function],
        control: Control | Steady | Sequence[Control | Steady],
        initial: object,
        horizon: float | None = None,
        steps: int | Sequence[float] | Array,
        running_cost: ufl.Form | None = None,
        final_cost: ufl.Form | None = None,
        bcs: Sequence[object] = (),
        time: fem.Constant | None = None,
        bounds: object = None,
        scheme: str = "implicit-euler",
        sparsity: object = 0.0,
        memory: float | None = None,
        observations: Sequence[Sensors] = (),
        data: Mapping[fem.Constant | fem.Function, object] | None = None,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        states, controls = checks.unknowns(state, control)
        self._times, self.scheme = _times(horizon, steps), choice("scheme", scheme, *SCHEMES)
        self.horizon, self.steps = float(self._times[-1]), len(self._times)
        if memory is None:
            memory = memory_of_a_rank(states[0].function_space.mesh.comm) / 2
        self.memory = positive("memory", memory)
        self.mass, self.F, self.state, self.control, self.time = mass, F, state, control, time
        self.running_cost, self.final_cost = running_cost, final_cost
        self.bcs = checks.conditions(bcs)
        masses = checks.for_each_state("mass", mass, state)
        equations = checks.for_each_state("F", F, state)
        starts = checks.for_each_state("initial", initial, state)
        costs = {"running_cost": running_cost, "final_cost": final_cost}
        sensors, targets = Observations(observations, self.horizon), targets_of(data)
        self.observations, places = tuple(sensors.sensors), checks.steady_places(control)
        steady = [controls[k] for k in places]
        _check_equations(masses, equations, starts, states)
        _check_costs(costs, [*states, *controls], self.observations)
        _refuse_varying(masses | {"final_cost": final_cost}, set(controls) - set(steady))
        _check_time(time, controls)
        forms = {name: f for name, f in (equations | masses | costs).items() if f is not None}
        limited = named(constraints, is_transient=True)
        self.constraints = tuple(limited.values())
        unknowns = Unknowns(states, controls, forms, self.bcs, sensors, limited, targets)
        lifter, timed = unknowns.lifter, [*targets.values(), *([] if time is None else [time])]
        limits = unknowns.limits(bounds, sparsity, timed)
        start = Initial(unknowns, starts, controls, steady)
        read = start.inputs + [
            a for c in unknowns.conditions.imposed for a in condition_inputs(c.bc)
        ]
        taken = [*states, *controls, *timed[len(targets) :]]
        inputs.check_data(lifter.mesh.comm, targets, unknowns.written, read, taken)
        tables = [
            Table(name, f, data[f], self._times, lifter) for name, f in targets.items() if data
        ]

        clock = None if time is None else lifter.constant(time)
        step = Step(
            Clock(lifter.mesh, self._times, self.scheme, clock, tables),
            [
                Equation(unknowns.residual(m, k), unknowns.residual(f, k), given is not None)
                for k, (m, f, given) in enumerate(zip(masses, equations, starts.values()))
            ],
            *map(unknowns.functional, costs),
            states=unknowns.states,
            controls=unknowns.controls,
            sensors=unknowns.sensors,
        )
        footprints = unknowns.footprints + start.footprints
        lagrangian = step.lagrangian(
            unknowns.conditions.links, footprints, unknowns.constraints(step)
        )
        for table, target in zip(tables, targets.values()):
            table.attend(lagrangian.form, inputs.shares(lifter.mesh.comm, start.inputs, [target]))
        system = unknowns.system(lagrangian, limits, step.observed, step.final.gradient[STATE])
        stepping = Scheme(step, system, [CONTROL + k for k in places])
        traits = Traits(
            quadratic=stepping.quadratic and all(part.affine for part in start.parts),
            limited=stepping.system.limited,
            listed_states=checks.is_listed(state),
            listed_controls=checks.is_listed(control),
            steps=self.steps,
            varying=len(controls) - len(steady),
            steady=len(steady),
            tracks=stepping.tracks,
        )
        self._formulation = Evolution(
            stepping, traits, list(forms.values()), sensors, limited, start, tables, self.memory
        )

    @property
    def times(self) -> Array:
        """The time at the end of each step."""
        return self._times.copy()

    def reduced(self) -> ReducedFunctional:
        """The cost as a function of the steady controls, and then of each step's. Collective."""
        return ReducedFunctional(self._formulation)


def _times(horizon: object, steps: object) -> Array:
    """The end of each step."""
    if not np.iterable(steps) or isinstance(steps, str):
        end, number = positive("horizon", horizon), count("steps", steps)
        return np.append(end * np.arange(1, number) / number, end)
    try:
        times = np.array(steps, float)
    except (TypeError, ValueError):
        raise InputError(f"steps is {describe(steps)}. Give a count, or a list of times.") from None
    times = times[1:] if times.ndim == 1 and times.size and times[0] == 0 else times
    if times.ndim != 1 or not times.size:
        raise InputError("steps holds no list of times. Give the time at the end of each step.")
    if (wrong := ~(np.diff(times, prepend=0.0) > 0) | np.isinf(times)).any():
        raise InputError(
            f"The times in steps must rise from zero, but step {wrong.argmax()} would end at "
            f"{times[wrong.argmax()]}. Give the time at the end of each step, not its length."
        )
    if horizon is not None and abs(positive("horizon", horizon) - times[-1]) > 1e-9 * times[-1]:
        raise InputError(
            f"The times in steps end at {times[-1]}, but horizon={horizon}. Leave horizon out."
        )
    return times


def _check_equations(
    masses: dict[str, ufl.Form | None],
    equations: dict[str, ufl.Form],
    starts: dict[str, object],
    states: list[fem.Function],
) -> None:
    for (name, mass), equation, state in zip(masses.items(), equations.items(), states):
        if mass is not None or len(states) == 1:
            checks.residual(name, mass, state)
            if not depends_on(mass, states):
                raise InputError(f"{name} does not depend on the state. Write it as in y * v * dx.")
        checks.residual(*equation, state)
    if all(mass is None for mass in masses.values()):
        raise InputError("No equation has a mass, so nothing evolves. Give one, or use Problem.")
    for (name, given), state in zip(starts.items(), states):
        if given is None and any(depends_on(mass, [state]) for mass in masses.values()):
            raise InputError(f"{name} is None, but its state has a time derivative. Give a value.")


def _check_costs(
    costs: dict[str, ufl.Form | None], unknowns: list[Control], sensors: Sequence[Sensors]
) -> None:
    for name, cost in costs.items():
        if cost is not None:
            checks.functional(name, cost)
    if not (sensors or any(depends_on(cost, unknowns) for cost in costs.values())):
        raise InputError(
            "The problem has no cost in its state or control. "
            "Give running_cost, final_cost or observations."
        )


def _refuse_varying(forms: dict[str, ufl.Form | None], varying: set[Control]) -> None:
    for name, form in forms.items():
        if depends_on(form, list(varying)):
            raise InputError(
                f"{name} holds the control, which has a value for each step. Move that to F or to "
                "running_cost, or give control=Steady(u) for one that does not change."
            )


def _check_time(time: object, controls: list[Control]) -> None:
    if time is not None and not (isinstance(time, fem.Constant) and not time.ufl_shape):
        raise InputError(f"time is {describe(time)}. Give fem.Constant(mesh, 0.0).")
    if any(time is control for control in controls):
        raise InputError("The time is given as a control too. Give each a Constant of its own.")
