"""A transient problem, as methods see it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fetiocp.assembly.data import not_finite
from fetiocp.assembly.kernels import Watch, owned
from fetiocp.assembly.scheme import Scheme
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.objectives.reduction import Solvers
from fetiocp.objectives.series import Course, Series, Start
from fetiocp.objectives.stepping import Stepper
from fetiocp.objectives.sweeps import Sweeps
from fetiocp.objectives.timetable import Rows, Timetable
from fetiocp.objectives.trajectory import Trajectory
from fetiocp.parallel import Array, anywhere
from fetiocp.problems.constraints import Constraint
from fetiocp.problems.formulation import Formulation, Iterate, Snapshot, Stored, Traits
from fetiocp.problems.initial import Initial
from fetiocp.problems.observations import Observations
from fetiocp.problems.tables import Table


class Evolution(Formulation):
    """`memory` is the bytes that each rank may spend on the trajectory."""

    def __init__(
        self,
        scheme: Scheme,
        traits: Traits,
        forms: list[ufl.Form],
        observations: Observations,
        constraints: dict[str, Constraint],
        initial: Initial,
        tables: Sequence[Table],
        memory: float,
    ) -> None:
        super().__init__(scheme.system, traits, forms, observations, constraints)
        self.scheme, self.initial, self.tables, self.memory = scheme, initial, tables, memory
        self._stepper = Stepper(scheme)
        self._solution: Rows | None = None  # the last solve's controls
        self._course: tuple[Rows, Course] | None = None  # such controls, and what they led to
        self._running: Sweeps | Trajectory | None = None

    def take_in_data(self, bounded: bool = True) -> Start:
        """The varying controls start as the last solve's, if the user has left its last step's."""
        system, clock, self._running = self.system, self.scheme.clock, None
        for table in self.tables:
            table.read()
        clock.set(0)
        system.assign({ADJOINT: np.zeros(system.fields[ADJOINT].size)})
        self._rest = system.start(bounded)
        clock.set(-1)
        state, given = self.initial.values(), system.packing.join(self._rest)
        clock.set(0)
        last, timetable = self._solution, self._timetable()
        start = Start(state, self._rest, timetable.repeated(given), self.initial.parts)
        if last is None or anywhere(
            self.comm, not np.array_equal(start.controls.each[-1], last.each[-1])
        ):
            return start
        course = self._course[1] if self._course and self._course[0] is last else None
        bounds = system.nonsmooth.lower, system.nonsmooth.upper
        limits = (timetable.repeated(bound).each for bound in bounds)
        each = np.clip(last.each, *limits) if bounded else last.each
        return start._replace(controls=replace(start.controls, each=each), course=course)

    def _timetable(self) -> Timetable:
        return Timetable(self.system.packing, self.scheme.steady, self.scheme.steps)

    def sweeps(self) -> Sweeps:
        self._running = sweeps = Sweeps(self._stepper, self.take_in_data(), self.memory)
        return sweeps

    def trajectory(self, start: Start) -> Trajectory:
        self._running = trajectory = Trajectory(self.scheme, start)
        return trajectory

    def objectives(self) -> Callable[[], Sweeps]:
        return self.sweeps

    def watch(self) -> Watch:
        read = [*self.initial.inputs, *self.observations.inputs]
        read += [table.checksum for table in self.tables]
        readers = [table.read for table in self.tables]
        return self.system.watch(self.written, read, self.scheme.clock.written, readers)

    def snapshot(self) -> Snapshot:
        timed = [array.copy() for array in self.scheme.clock.written]
        return Snapshot(self.system.snapshot(), timed, self._solution)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._solution = snapshot.controls
        for array, values in zip(self.scheme.clock.written, snapshot.timed):
            array[...] = values

    def keep(self) -> Callable[[], float]:
        controls, course = self._kept()
        self.system.assign(self.system.packing.split(controls[-1], self._rest))
        return lambda: course.cost if course else np.nan

    def _kept(self) -> tuple[Rows, Course | None]:
        running = self._running
        assert running is not None
        self._solution, course = running.rows(running.x), running.course()
        if course is not None:
            self._course = (self._solution, course) if np.isfinite(course.cost) else None
        return self._solution, course

    def report(self) -> tuple[float, Iterate]:
        (controls, course), self._running = self._kept(), None
        if course is None:
            nothing = self._series(STATE, lambda _: np.zeros(0), 0)
            return np.nan, Iterate(nothing, nothing, self._controls(controls))
        return course.cost, self._reached(controls, course)

    def boundary_values(self) -> Iterator[int]:
        for k in range(self.scheme.steps):
            self.scheme.clock.set(k)
            if self.scheme.moving_conditions:
                self.system.conditions.read()
            yield from (k for _ in super().boundary_values())

    def final_cost(self) -> float:
        return self.scheme.final.cost.scalar()

    def kept_steps(self) -> Iterator[int]:
        for k in range(self.scheme.steps):
            if self._course:
                self._go(k, *self._course)
            yield k

    def _go(self, k: int, controls: Rows, course: Course) -> None:
        system, states = (
            self.system,
            [course.state(k), course.state(k - 1) if k else course.initial],
        )
        self.scheme.clock.set(k)
        system.assign(
            system.packing.split(controls[k], self._rest) | dict(zip(self.scheme.lags, states))
        )

    def simulate(self, solvers: Solvers | None = None) -> tuple[float, Iterate]:
        start = self.take_in_data(bounded=False)
        sweeps = Sweeps(self._stepper, start, self.memory)
        course = sweeps.simulated()
        return course.cost, self._reached(sweeps.rows(sweeps.x), course)

    def _reached(self, controls: Rows, course: Course) -> Iterate:
        """The fields along a course, at whose end it leaves the problem."""
        scheme, steps = self.scheme, self.scheme.steps
        for k in sorted({steps - 1}.union(*(each.steps for each in scheme.observed))):
            self._go(k, controls, course)
            for each in scheme.observed:
                each.predict(k)
        return Iterate(
            self._series(STATE, course.state, steps),
            self._series(ADJOINT, course.adjoint, steps) if course.adjoint else [],
            self._controls(controls),
            scheme.clock.times,
            self.readings(),
            self.multipliers(),
        )

    def iterate(self, controls: Array | None) -> Iterate:
        assert self._running is not None
        rows = self._running.rows(self._running.x if controls is None else controls)
        return Iterate(
            [], [], self._controls(rows), self.scheme.clock.times, (), self.multipliers()
        )

    def resume(self, iterate: Iterate) -> None:
        packing, timetable = self.system.packing, self._timetable()
        given = dict(zip(packing.free, iterate.control))
        once = timetable.once.join({i: owned(given[i]) for i in timetable.once.free})
        each = [
            timetable.each.join({i: owned(given[i][k]) for i in timetable.each.free})
            for k in range(self.scheme.steps)
        ]
        self._solution = timetable.rows(np.concatenate([once, *each]))
        self.system.assign(packing.split(self._solution[-1], self.system.values()))

    def warn_of_held_dofs(self, cost: float, optimum: Iterate) -> None:
        """Look at the first, a middle and the last step."""
        system, steps = self.system, self.scheme.steps
        saved = self.snapshot()
        for k in sorted({0, steps // 2, steps - 1}) if system.holds_dofs() else []:
            self.scheme.clock.set(k)
            now = [u[k] if isinstance(u, Series) else u for u in optimum.control]
            fields = dict(zip(system.supports, map(owned, now)))
            state = system.fields[STATE].join([owned(series[k]) for series in optimum.state])
            system.assign(fields | dict.fromkeys(self.scheme.lags, state))
            if system.warn_of_held_dofs(cost / steps):
                break
        self.restore(saved)

    def not_finite(self) -> InputError:
        names = dict.fromkeys(self.system.fields[STATE].functions, "The state")
        return not_finite(self.system.mesh, self.written, names)

    def _series(self, i: int, values: Callable[[int], Array], steps: int) -> list[Series]:
        stack = self.system.fields[i]

        def series(n: int, function: fem.Function) -> Series:
            space, name = function.function_space, function.name
            return Series(space, steps, lambda k: stack.split(values(k))[n], name)

        return [series(n, function) for n, function in enumerate(stack.functions)]

    def _controls(self, rows: Rows) -> list[Stored]:
        packing, rest = self.system.packing, self._rest

        def stored(i: int) -> Stored:
            (series,) = self._series(i, lambda k: packing.split(rows[k], rest)[i], len(rows))
            return series[0] if i in self.scheme.steady else series

        return list(map(stored, packing.free))
