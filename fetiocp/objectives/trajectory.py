"""A transient problem as one `FullSpace`: its fields hold each dof's values at all steps."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from fetiocp.assembly.constraints.integral import Integral
from fetiocp.assembly.controls import Nonsmooth
from fetiocp.assembly.finite import finite
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.optimality import optimality
from fetiocp.assembly.scheme import Scheme
from fetiocp.assembly.support import scattered_values
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, plainly_convex
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.maps import Side
from fetiocp.linalg.packing import Packing
from fetiocp.linalg.spacetime.blocks import Term, TimeBlock, TimeScatter
from fetiocp.linalg.spacetime.history import History
from fetiocp.objectives.expansion import expanded
from fetiocp.objectives.full import FullSpace
from fetiocp.objectives.metric import Gram
from fetiocp.objectives.series import Course, Start
from fetiocp.objectives.timetable import Rows
from fetiocp.parallel import Array, anywhere, dot


class Trajectory(FullSpace):
    """A control's field has only its unknowns."""

    def __init__(self, scheme: Scheme, start: Start) -> None:
        self._scheme, self.system = scheme, scheme.system
        self._initial, self._rest = start.state, start.fields
        system, steps = scheme.system, scheme.steps
        self.comm, self.quadratic, self._steps = system.comm, scheme.quadratic, steps
        self._is_affine = self.quadratic and not system.constraints  # the residuals, in the fields
        self._step_packing, scatters = system.packing, scheme.assembler.scatters
        self._sides = {i: Side.packed(scatters, {i: system.free[i]}) for i in system.supports}
        state = TimeScatter(scatters[STATE], steps)
        self.halo, self._scatters = state.halo, dict[int, Scatter]({STATE: state, ADJOINT: state})
        self._scatters |= {i: TimeScatter(side.scatter, steps) for i, side in self._sides.items()}
        self.free = dict.fromkeys((STATE, ADJOINT), np.repeat(system.free[STATE], steps))
        self.free |= {i: np.ones(self._scatters[i].owned, bool) for i in self._sides}
        self.packing = Packing({i: self.free[i] for i in self._sides})
        self.nonsmooth = self._limits()

        self.restore(self._first_states(start) | self.packing.split(_by_dofs(start.controls.each)))
        self._matrix: BlockMatrix | None = None
        self._stiffened: BlockMatrix | None = None
        self._data: Fields | None = None  # the residuals at zero, of a quadratic problem

    @property
    def matrix(self) -> BlockMatrix:
        """`_plain`, with the stiffness of the penalty."""
        if self.system.constraints.penalty is None:
            return self._plain
        if self._stiffened is None:
            self._stiffened = self._with_stiffness(self._plain)
        return self._stiffened

    @property
    def _plain(self) -> BlockMatrix:
        if self._matrix is None:
            self._matrix, self._stiffened = self._hessian(self.fields), None
        return self._matrix

    @functools.cached_property
    def grams(self) -> dict[int, Gram]:  # type: ignore[override]
        return {
            i: _TimeGram(self._plain.blocks[i, i], self._scatters[i], False) for i in self._sides
        }

    def first_point(self) -> Fields:
        return self.fields

    def restore(self, fields: Fields) -> None:
        self.fields, self.x = fields, self.packing.join(fields)
        self._cost: float | None = None
        self._amends = 0.0  # what solving the state equation exactly would add to the cost
        if (constraints := self.system.constraints).penalty:
            values = np.zeros(constraints.size)
            for k in self._visit(fields):
                constraints.read(k, values)
            constraints.settle(values)
            if not self.quadratic:
                self._stiffened = None

    def residuals_at(self, fields: Fields, renew: bool = False) -> Fields:
        self.restore(fields)
        if renew and not self.quadratic:
            self._matrix = None
        if self._is_affine:
            if self._data is None:
                self._data = self._slopes({i: np.zeros(len(part)) for i, part in fields.items()})
            present = {i: part for i, part in fields.items() if anywhere(self.comm, part)}
            residuals = {i: self.matrix.row(i, present) + data for i, data in self._data.items()}
        elif self.quadratic and self.system.is_linear_quadratic:
            point = self._plain, self.free, fields, self._loads()
            residuals, self._cost = expanded(
                self.system.constraints, *point, lambda: (self._slopes(fields), self.smooth_cost())
            )
        else:
            residuals = self._slopes(fields)
        for i, residual in residuals.items():
            finite(self.comm, np.multiply(residual, self.free[i], out=residual))
        self._amends = dot(self.comm, fields[ADJOINT], residuals[ADJOINT])
        return residuals

    def optimality_of(self, residuals: Fields) -> float:
        violations: Fields = {}
        if self.system.limited:
            gradient = self.packing.join(residuals)
            violations = self.packing.split(self.nonsmooth.violation(self.x, gradient))
        return optimality(self.fields, residuals, self._plain, self.free, violations, ())

    def smooth_cost(self) -> float:
        if self._cost is None:
            running = sum(self.system.cost() for _ in self._visit(self.fields))
            self._cost = running + self._scheme.final.cost.scalar()
        return self._cost

    def cost_error(self, residuals: Fields, cost: float) -> float:
        """The `course` makes amends for it."""
        return 0.0

    def linearize_without_adjoint(self) -> None:
        self._matrix = self._stiffened = None
        self._matrix = self._hessian(self.fields | {ADJOINT: 0 * self.fields[ADJOINT]})

    def plainly_convex(self) -> bool:
        return self._plain is not None and self._convex

    def probe(self) -> Array:
        spaces = {i: self.system.fields[i].function.function_space for i in self._sides}
        shape = self._step_packing.join({i: scattered_values(U) for i, U in spaces.items()})
        return np.outer(shape, self._scheme.clock.ripple()).ravel()

    def rows(self, x: Array) -> Rows:
        """The packed controls of each step."""
        return Rows.of_steps(np.ascontiguousarray(x.reshape(-1, self._steps).T))

    def course(self) -> Course:
        state, adjoint = (self.fields[i].reshape(-1, self._steps) for i in (STATE, ADJOINT))
        cost = self.smooth_cost() + self._amends + self.nonsmooth.cost(self.x)
        return Course(
            cost, self._initial, lambda k: state[:, k].copy(), lambda k: adjoint[:, k].copy()
        )

    def _first_states(self, start: Start) -> Fields:
        """State and adjoint of an earlier solve, or else the initial state at all times."""
        scheme, conditions, course = self._scheme, self.system.conditions, start.course
        states, adjoints = np.zeros((2, self._steps, len(start.state)))
        for k in range(self._steps):
            if scheme.moving_conditions:
                scheme.clock.set(k)
                conditions.read()
            states[k] = conditions.applied({STATE: course.state(k) if course else start.state})
            adjoints[k] = course.adjoint(k) if course and course.adjoint else 0.0
        return {STATE: _by_dofs(states), ADJOINT: _by_dofs(adjoints)}

    def _limits(self) -> Nonsmooth:
        limits, size = self.system.nonsmooth, self.packing.size
        if not self.system.limited:
            return Nonsmooth(self.comm, *(np.broadcast_to(v, size) for v in (-np.inf, np.inf, 0.0)))
        lower, upper = (np.repeat(bound, self._steps) for bound in (limits.lower, limits.upper))
        price = np.outer(limits.price, self._scheme.clock.weights).ravel()
        return Nonsmooth(self.comm, lower, upper, price)

    def _visit(self, fields: Fields, steps: range | None = None) -> Iterator[int]:
        """Put each step's arguments into the forms in turn."""
        scheme, lines = self._scheme, {i: x.reshape(-1, self._steps) for i, x in fields.items()}
        controls = self.packing.join(fields).reshape(-1, self._steps)
        states = [self._initial] * len(scheme.lags)
        for k in steps or range(self._steps):
            states = [lines[STATE][:, k].copy(), *states[:-1]]
            x = self._step_packing.split(controls[:, k], self._rest) | dict(
                zip(scheme.lags, states)
            )
            scheme.clock.set(k)
            self.system.assign(x | {ADJOINT: lines[ADJOINT][:, k]})
            yield k

    def _slopes(self, fields: Fields) -> Fields:
        """The derivatives of the whole Lagrangian. If they are affine, `fields` are zero."""
        scheme, system = self._scheme, self.system
        gradients = {i: each for i, each in system.lagrangian.gradient.items() if each}
        steady = {
            i for i, each in gradients.items() if self._is_affine and not scheme.clock.drives(each)
        }
        latest: Fields = {}

        def of_step(k: int) -> tuple[int, Fields]:
            fresh = [i for i in gradients if i not in steady or k < len(scheme.lags)]
            latest.update({i: gradients[i].vector() for i in fresh})
            return k, latest

        slopes = self._summed(map(of_step, self._visit(fields)))
        slopes[STATE][self._steps - 1 :: self._steps] += scheme.final.gradient[STATE].vector()
        return slopes

    def _terms(
        self, histories: dict[tuple[int, int], History]
    ) -> dict[tuple[int, int], list[Term]]:
        """The blocks over all steps, from those of a step's fields."""
        scheme, terms = self._scheme, defaultdict[tuple[int, int], list[Term]](list)
        for (i, j), history in histories.items():
            (row, row_lag), (column, column_lag) = scheme.place(i), scheme.place(j)
            chosen = [self._sides[n].chosen if n in self._sides else None for n in (i, j)]
            for term in (term.restricted(*chosen) for term in history.terms((row_lag, column_lag))):
                if row >= column:
                    terms[row, column].append(term)
                if row <= column and i != j:
                    terms[column, row].append(term.transposed())
        return terms

    def _with_stiffness(self, matrix: BlockMatrix) -> BlockMatrix:
        """Limits at points must each belong to one step, and an integral must have one value."""
        constraints, layout = self.system.constraints, self._scheme.assembler.layout
        for item in constraints.stiff():
            weights = constraints.charge.weights[constraints.parts[constraints.items.index(item)]]
            quantity, steps = item.quantity, self._visit(self.fields)
            if isinstance(quantity, Integral):
                loads = ((k, quantity.slopes(layout).transposed(item.factors[[k]])) for k in steps)
                matrix = matrix.plus_outer(weights[0], self._summed(loads))
                continue
            histories = defaultdict[tuple[int, int], History](
                lambda: History(self.comm, self._steps, may_repeat=False)
            )
            rows = item.factors[:, None] * weights.reshape(item.rows, -1)
            for k in steps:
                for key, block in quantity.slopes(layout).blocks(rows[k]).items():
                    histories[key].append(block)
            matrix = matrix.plus({key: TimeBlock(t) for key, t in self._terms(histories).items()})
        return matrix

    def _loads(self) -> Fields:
        """The penalty's gradient, for limited values that are affine."""
        constraints, layout = self.system.constraints, self._scheme.assembler.layout

        def loads() -> Iterator[tuple[int, Fields]]:
            for k in range(self._steps):
                self._scheme.clock.set(k)
                for item, row, factor in constraints.at(k):
                    multipliers = factor * constraints.charge.multipliers[row]
                    yield k, item.quantity.slopes(layout).transposed(multipliers)

        return self._summed(loads())

    def _summed(self, steps: Iterable[tuple[int, Fields]]) -> Fields:
        """Derivatives in the whole trajectory, from those in each step's fields."""
        sums = {i: np.zeros((self._steps, len(x) // self._steps)) for i, x in self.free.items()}
        for k, slopes in steps:
            for i, slope in slopes.items():
                field, lag = self._scheme.place(i)
                if k >= lag:
                    sums[field][k - lag] += slope[self.system.free[i] if i in self._sides else ...]
        return {i: _by_dofs(sums.pop(i)) for i in self.free}

    def _hessian(self, fields: Fields) -> BlockMatrix:
        with self.system.constraints.bending():
            scheme, terms = self._scheme, self._terms(self._histories(fields))
        if scheme.final.hessian:
            terms[STATE, STATE].append(self._final_curvature(fields))
        components = self.system.lagrangian.components
        if components:
            components = components[0], np.repeat(components[1], self._steps)
        blocks = {key: TimeBlock(each) for key, each in terms.items()}
        return BlockMatrix(blocks, self._scatters, components)

    def _histories(self, fields: Fields) -> dict[tuple[int, int], History]:
        """Of the blocks of a step's Hessian. On the way it sees whether the cost is convex."""
        assembler, lagrangian = self._scheme.assembler, self.system.lagrangian
        histories, varying = {}, {}
        for key, derivative in lagrangian.hessian.items():
            bent = depends_on(derivative, lagrangian.unknowns)
            histories[key] = History(self.comm, self._steps, may_repeat=not bent)
            if bent or self._scheme.clock.drives(derivative):
                varying[key] = derivative
        self._convex, checked = True, None
        for k in self._visit(fields, range(self._steps if varying else 1)):
            wanted = varying if k else lagrangian.hessian
            blocks = {key: assembler.block(derivative) for key, derivative in wanted.items()}
            for key, block in blocks.items():
                histories[key].append(block)
            curvatures = {key: block for key, block in blocks.items() if ADJOINT not in key}
            costs = BlockMatrix(curvatures, assembler.scatters)
            if self._convex and not costs.same_as(checked):
                self._convex, checked = plainly_convex(costs), costs
        return histories

    def _final_curvature(self, fields: Fields) -> Term:
        scheme, last = self._scheme, self._steps - 1
        scheme.clock.set(last)
        self.system.assign({STATE: fields[STATE][last :: self._steps]})
        block = scheme.assembler.block(scheme.final.hessian[STATE, STATE])
        self._convex &= plainly_convex(
            BlockMatrix({(STATE, STATE): block}, scheme.assembler.scatters)
        )
        return Term(block, 1.0 * (np.arange(self._steps) == last))


def _by_dofs(rows: Array) -> Array:
    """A field from its rows for each step. Zeros that were never written take no memory."""
    return rows.T.flatten() if rows.any() else np.zeros(rows.size)


class _TimeGram(Gram):
    def is_diagonal(self) -> bool:
        widths = [np.diff(term.matrix.indptr).max(initial=0) for term in self.block.terms]
        return not anywhere(self._scatter.comm, max(widths) > 1)
