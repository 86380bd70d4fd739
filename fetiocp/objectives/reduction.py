"""A stationary problem as an `Objective`: the state and the adjoint follow from the control."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.finite import NotFinite
from fetiocp.assembly.support import scattered_values
from fetiocp.assembly.system import System
from fetiocp.decomposition.tearing import Tearing
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, plainly_convex
from fetiocp.linalg.direct import DirectOperator, OperatorSolver
from fetiocp.linalg.groups import GroupedOperator
from fetiocp.objectives.continuation import StateEquation
from fetiocp.objectives.control_metric import ControlMetric, own_terms
from fetiocp.objectives.expansion import expanded
from fetiocp.objectives.full import FullSpace
from fetiocp.objectives.metric import Gram, Grams, mass_grams
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.state import StateSolver, groups_of
from fetiocp.parallel import Array, Indices, Mask, anywhere, dot, norm


class Solvers(NamedTuple):
    """What assembles a problem's matrices in some layout, and solves its state equation there."""

    assembler: Assembler
    state: StateSolver


class Reduction(Objective, FullSpace):
    """`fields` holds the whole point, which `system` is kept at."""

    def __init__(self, system: System, solvers: Solvers) -> None:
        self.system, (self.assembler, self.solver) = system, solvers
        self.comm, self.quadratic = system.comm, system.quadratic
        self.fields: Fields = system.start()
        self.solver.hold(system.free[STATE])
        self.free, self.packing, self.nonsmooth = system.free, system.packing, system.nonsmooth
        self._matrices: dict[bool, BlockMatrix] = {}
        self._metric = ControlMetric(system, self.assembler, self.packing, own_terms(system))
        self._stiffened: tuple[BlockMatrix, BlockMatrix] | None = None
        self._settle()

    @functools.cached_property
    def x(self) -> Array:  # type: ignore[override]
        """Joined only on demand, as a step in all fields needs no second copy of the controls."""
        return self.packing.join(self.fields)

    @property
    def matrix(self) -> BlockMatrix:
        """`_plain`, with the stiffness of the penalty."""
        plain = self._plain
        if self.system.constraints.penalty is None:
            return plain
        if self._stiffened is None or self._stiffened[0] is not plain:
            self._stiffened = plain, self.assembler.stiffness.added_to(plain)
        return self._stiffened[1]

    @property
    def _plain(self) -> BlockMatrix:
        """The Hessian of the Lagrangian at the point of the last `gradient`."""
        if self.exact not in self._matrices:
            kind = contextlib.nullcontext() if self.exact else self.system.without_misfits()
            with kind, self.system.constraints.bending():
                self._matrices[self.exact] = self.assembler.hessian(self.exact)
        return self._matrices[self.exact]

    def _settle(self) -> None:
        self._cost: float | None = None
        if (constraints := self.system.constraints).penalty:
            constraints.settle(constraints.read(0, np.zeros(constraints.size)))
            self._stiffened = None

    def move(self, x: Array, persist: bool = True) -> float:
        system, trial = self.system, self.fields | self.packing.split(x, self.fields)
        try:
            system.assign(trial)
            residual = functools.partial(self._residual, STATE)
            equation = StateEquation(self.solver, residual, system.conditions.applied(trial))
            trial[STATE] = equation.solve(trial[STATE], system.linear_state, persist)
            system.assign({STATE: trial[STATE]})
            self._settle()
            cost = system.cost() + system.constraints.cost
            if not np.isfinite(cost):
                raise NotFinite
        except BaseException:
            self.restore(self.fields)
            raise
        self.fields, self.x = trial, x
        return float(cost)

    def slide(self, x: Array, step: Array) -> Array | None:
        system, before = self.system, self.fields
        change = self._tangent(step)
        moved = {i: before[i] + change[i] for i in (STATE, ADJOINT)} | self.packing.split(x, before)
        moved[STATE] = system.conditions.applied(moved)
        self.restore(moved)
        try:
            missed = norm(self.comm, self.solver.solve(system.residual(ADJOINT)))
            if missed <= 1e-11 * norm(self.comm, moved[STATE]):
                return self._slope()
        except NotFinite:
            pass
        self.restore(before)
        return None

    def restore(self, fields: Fields) -> None:
        self.system.assign(fields)
        self.fields = fields
        vars(self).pop("x", None)
        self._settle()

    def bookmark(self) -> Callable[[], None]:
        return functools.partial(self.restore, self.fields)

    def completed(self, fields: Fields) -> Fields:
        return fields | {STATE: self.system.conditions.applied(fields)}

    def residuals_at(self, fields: Fields, renew: bool = False) -> Fields:
        self.restore(self.completed(fields))
        residuals = self._residuals()
        if renew:
            self._matrices.clear()
        return residuals

    def _residuals(self) -> Fields:
        system, constraints = self.system, self.system.constraints
        if not (constraints.penalty and system.is_linear_quadratic):
            return system.residuals()
        point = self._plain, self.free, self.fields, self.assembler.stiffness.loads(self.free)
        residuals, self._cost = expanded(
            constraints, *point, lambda: (system.residuals(), system.cost())
        )
        return residuals

    def smooth_cost(self) -> float:
        return self.system.cost() if self._cost is None else self._cost

    def first_point(self) -> Fields:
        """The start, with a state that roughly solves its equation, and so is on its branch."""
        if self.system.has_quadratic_lagrangian:  # then Newton's first step solves that equation
            return self.fields
        gap = self.system.conditions.applied(self.fields) - self.fields[STATE]
        if anywhere(self.comm, gap) or not self._roughly_solved():
            with self.roughly():
                self.move(self.x, persist=False)
        return self.fields

    def starts_feasible(self) -> bool:
        return not (self.system.has_quadratic_lagrangian or self.system.constraints)

    @contextlib.contextmanager
    def roughly(self) -> Iterator[None]:
        self.solver.loosen(1e-2)
        try:
            yield
        finally:
            self.solver.loosen(0.0)

    def _roughly_solved(self) -> bool:
        state, scatter = self.fields[STATE], self.assembler.scatters[STATE]
        missed = norm(self.comm, self.system.residual(ADJOINT))
        if not (missed and anywhere(self.comm, state)):
            return not missed
        load = scatter.summed(self.assembler.operator() @ scatter.viewed(state))
        return missed <= 1e-3 * norm(self.comm, load * self.free[STATE])

    def linearize_without_adjoint(self) -> None:
        with self.using(exact=False):
            self._matrices = {True: self._plain}

    def gradient(self) -> Array:
        residual = functools.partial(self._residual, ADJOINT)
        linear = self.system.linear_state
        adjoint = self.solver.corrected(self.fields[ADJOINT], residual, True, linear)
        self.fields = self.fields | {ADJOINT: adjoint}
        self.system.assign({ADJOINT: adjoint})
        return self._slope()

    def hessian(self, direction: Array) -> Array:
        change = self._tangent(direction)
        return self.packing.join({i: self.matrix.row(i, change) for i in self.packing.free})

    def _residual(self, i: int, values: Array) -> Array:
        """The residual of the equation for the state or for the adjoint, at these values of it."""
        self.system.assign({i: values})
        return self.system.residual(ADJOINT if i == STATE else STATE)

    def _slope(self) -> Array:
        if not self.quadratic:
            self._matrices.clear()
            self._metric.expire()
        return self.packing.join({i: self.system.residual(i) for i in self.packing.free})

    def _tangent(self, direction: Array) -> Fields:
        """How all fields change along a direction of the controls."""
        change = self._response(direction)
        change[ADJOINT] = -self.solver.solve(self.matrix.row(STATE, change), transpose=True)
        return change

    def _response(self, direction: Array) -> Fields:
        """The same without the adjoint."""
        change = self.packing.split(direction)
        moved = {i: part for i, part in change.items() if anywhere(self.comm, part)}
        return change | {STATE: -self.solver.solve(self.matrix.row(ADJOINT, moved))}

    def curvature(self, direction: Array) -> float:
        """The second derivative along a direction, which needs no adjoint solve."""
        return float(self.curvatures(direction[:, None])[0, 0])

    def curvatures(self, directions: Array) -> Array:
        changes, small = list(map(self._response, directions.T)), np.zeros(2 * directions.shape[1:])
        for k, change in enumerate(changes):
            loads = {i: self._plain.row(i, change) for i in change}
            small[k] = [sum(np.vdot(other[i], loads[i]) for i in loads) for other in changes]
        return self.comm.allreduce(small + small.T) / 2

    def places(self, i: int) -> Indices:
        return self.packing.places(i)

    def _current_metric(self) -> ControlMetric:
        def curvatures(directions: Array, exact: bool) -> Array:
            self.solver.update(self.system.linear_state)
            with self.using(exact):
                return self.curvatures(directions)

        def energy() -> float:
            with self.using(exact=False):
                return self._tracking_energy() or abs(self.system.cost())

        return self._metric.at(self.x, self.probe, curvatures, energy)

    @property
    def grams(self) -> dict[int, Gram]:
        return self._current_metric().grams.of

    def distortion(self, x: Array) -> float:
        return self._metric.distortion(x)

    def idle_parameters(self) -> Mask:
        return self._current_metric().idle()

    def precondition(self, gradient: Array, free: Mask) -> Array:
        return self._current_metric().precondition(gradient, free)

    def optimality(self, gradient: Array) -> float:
        residuals = {i: self.system.residual(i) for i in (STATE, ADJOINT)}
        return self.optimality_of(residuals | self.packing.split(gradient))

    def optimality_of(self, residuals: Fields) -> float:
        leverage = self._current_metric().leverage() if self.system.lagrangian.parameters else None
        return self.system.optimality(self.fields, residuals, self._plain, leverage)

    def energy(self) -> float:
        return self._tracking_energy() + dot(self.comm, self.x, self.metric(self.x))

    def _tracking_energy(self) -> float:
        state, scatter = self.fields[STATE], self._plain.scatters[STATE]
        copies, block = scatter.spread(state), self._plain.local(STATE, STATE)
        return 0.0 if block is None else abs(dot(self.comm, copies, block @ copies))

    def regularized(self) -> bool:
        return all(gram.definite for gram in self.grams.values())

    def has_control_costs(self) -> bool:
        """As `regularized`, but it may be asked before any state is known."""
        lagrangian, assembler = self.system.lagrangian, self.assembler
        for i, free in self.packing.free.items():
            if i not in lagrangian.regularization or i in lagrangian.parameters:
                return False
            diagonal = assembler.block(lagrangian.regularization[i]).diagonal()
            if anywhere(self.comm, assembler.scatters[i].collect(diagonal)[free] <= 0):
                return False
        return self.regularized()

    def plainly_convex(self) -> bool:
        return plainly_convex(self._plain)

    def probe(self) -> Array:
        spaces = {i: self.system.fields[i].function.function_space for i in self.packing.free}
        return self.packing.join({i: scattered_values(U) for i, U in spaces.items()})

    def weights(self) -> Array:
        return self.packing.join({i: s.weights() for i, s in self.system.supports.items()})

    @functools.cached_property
    def _masses(self) -> Grams:
        return mass_grams(self.system.lagrangian, self.assembler, self.packing)

    def riesz(self, gradient: Array) -> Array:
        return self._masses.solve(gradient, np.ones(len(gradient), bool))


def solvers_of(system: System, assembler: Assembler, backend: OperatorSolver) -> Solvers:
    scatter = assembler.scatters[STATE]
    return Solvers(assembler, StateSolver(assembler.operator, scatter, system.free[STATE], backend))


def undecomposed_solvers(system: System) -> Solvers:
    """What solves the state equation by MUMPS."""
    assembler = system.undecomposed()
    return solvers_of(system, assembler, direct_operator(system, assembler))


def direct_operator(system: System, assembler: Assembler) -> OperatorSolver:
    scatter, components = assembler.scatters[STATE], system.lagrangian.components
    groups = groups_of(system.lagrangian, scatter)
    if groups:
        return GroupedOperator(groups, components)
    return DirectOperator(scatter, components, planar=system.mesh.topology.dim < 3)


def torn_solvers(tearing: Tearing) -> Solvers:
    """What solves the whole state equation by FETI-DP."""
    return solvers_of(tearing.system, tearing.assembler, tearing.operator())
