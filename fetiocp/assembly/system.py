"""The undecomposed first-order conditions, evaluated from the user's forms."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from fetiocp.assembly import gauge
from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.conditions import Conditions
from fetiocp.assembly.controls import Nonsmooth
from fetiocp.assembly.data import condition_inputs, not_finite, storage, terminals
from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.finite import NotFinite, finite
from fetiocp.assembly.held import ledger_of, warn_if_costly
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.kernels import Watch, frozen
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.limits import Limits
from fetiocp.assembly.observations import Observed
from fetiocp.assembly.optimality import optimality
from fetiocp.assembly.support import Support
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, CONTROL, STATE, BlockMatrix, Fields, Masks
from fetiocp.linalg.packing import Packing
from fetiocp.parallel import Array, anywhere, largest, total
from fetiocp.timing import timed


class System:
    """Reads and writes the fields, and evaluates the cost and the residuals there.

    `start` takes in the user's data. After it, `free` marks the unknowns of each field, and
    `packing` and `nonsmooth` describe those of the controls. All methods are collective.

    Attributes:
        levels: The constants that the state equation leaves open, each held at one dof.
        starts: How often `start` has run.
        is_fit: Whether there are sensors or parameters.
        has_quadratic_lagrangian: Whether it is quadratic in the fields, for any multipliers.
        is_linear_quadratic: Whether the constraints are affine besides.
    """

    def __init__(
        self,
        lagrangian: Lagrangian,
        conditions: Conditions,
        limits: list[Limits],
        observed: Sequence[Observed] = (),
        final_slope: Derivative | None = None,
    ) -> None:
        """`final_slope` is the derivative in the state of a cost that the Lagrangian lacks."""
        self.lagrangian, self.fields, self.conditions = lagrangian, lagrangian.fields, conditions
        self.mesh, self.comm = lagrangian.mesh, lagrangian.mesh.comm
        self.linear_state, self.observed = lagrangian.linear_state, observed
        self.constraints = lagrangian.constraints
        self.has_quadratic_lagrangian = lagrangian.quadratic and conditions.affine
        self.is_linear_quadratic = self.has_quadratic_lagrangian and self.constraints.affine
        self.is_fit = bool(observed or lagrangian.parameters)
        self.limits = dict(zip(lagrangian.controls, limits, strict=True))
        self.limited = any(each.given for each in limits)  # by bounds or an L1 term
        self._unset, self._final_slope, self.starts = conditions.unset, final_slope, 0
        self.free: Masks = {STATE: self._unset, ADJOINT: self._unset}
        self._floating = gauge.floating_parts(lagrangian, self._unset)
        self.levels: list[gauge.Level] = []
        self._assembler: Callable[[], Assembler | None] = lambda: None
        self._ledgers = {i: ledger_of(self.fields[i].function) for i in lagrangian.controls}
        self.supports = {
            i: Support(lagrangian.mass[i], lagrangian.probe.get(i), self.fields[ADJOINT])
            for i in lagrangian.controls
        }

    @property
    def quadratic(self) -> bool:
        """With the penalty that is now imposed."""
        return self.has_quadratic_lagrangian and self.constraints.quadratic

    @property
    def is_mixed(self) -> bool:
        """Whether a state has a mixed element, as a flow's has."""
        return any(state.ufl_element().is_mixed for state in self.fields[STATE].functions)

    @property
    def is_vector(self) -> bool:
        """Whether a state has several components at its nodes, as a displacement has."""
        return any(field.width > 1 for field in self.fields[STATE].fields)

    def movable(self) -> Masks:
        """The owned dofs that are unknowns, or that follow some."""
        steered = [each.dofs for each in self.conditions.steered]
        steered += [each.dofs for each in self.conditions.fitted]
        return self.free | {STATE: np.logical_or.reduce([self._unset, *steered])}

    @timed("assembly")
    def start(self, bounded: bool = True) -> Fields:
        """Return the starting point, its controls `bounded` or not. Its state is untouched."""
        self.starts += 1
        for function in self.lagrangian.form.coefficients():
            function.x.scatter_forward()
        if anywhere(
            self.comm, [not np.isfinite(values).all() for values in self.values().values()]
        ):
            raise self.not_finite()
        self.conditions.read()
        for each in self.observed:
            each.read()
        self.free = {STATE: self._unset, ADJOINT: self._unset}
        for i, support in self.supports.items():
            self.free[i] = support.dofs(
                [t.reach for t in self.conditions.steered if t.control == i]
            )
        if not total(self.comm, [self.free[i].sum() for i in self.supports]):
            raise InputError(
                "F does not depend on any dof of the control: its factor in F is zero everywhere. "
                "Check the coefficient that multiplies it."
            )
        self.packing, x = Packing({i: self.free[i] for i in self.supports}), self.values()
        given = {i: ledger.given(self.fields[i].function) for i, ledger in self._ledgers.items()}
        if self.limited:
            lower, upper, price = self.limit_fields()
            self.nonsmooth = Nonsmooth(self.comm, *map(self.packing.join, (lower, upper, price)))
            for i, ledger in self._ledgers.items():
                ledger.note_bounds(lower[i], upper[i])
        else:
            none = (np.broadcast_to(value, self.packing.size) for value in (-np.inf, np.inf, 0.0))
            self.nonsmooth = Nonsmooth(self.comm, *none)
        unknowns = self.packing.join(x)
        if bounded and self.limited:
            unknowns = self.nonsmooth.clip(unknowns)
        x |= self.packing.split(unknowns, given)
        self.assign({i: x[i] for i in self.supports})
        self._hold_levels(x)
        return x

    def _hold_levels(self, x: Fields) -> None:
        """Find the levels, at a point where they are not zero, as a derivative may vanish there."""
        self.levels = []
        for part in self._floating:
            one = part.constant
            state = x[STATE] + 0.73 * (1 + largest(self.comm, abs(x[STATE] * one))) * one
            with contextlib.suppress(NotFinite), self._state_at(state):
                matrix = self.undecomposed().hessian()
                slopes = [self.unconstrained(STATE)]
                slopes += [self._final_slope.vector()] if self._final_slope else []
                for level in gauge.levels_of(self.fields[STATE], part, matrix, self._unset):
                    if gauge.is_free(level, matrix, self.free, slopes):
                        self.levels.append(level)
        for level in self.levels:
            self.free[STATE] = self.free[ADJOINT] = self.free[STATE] & ~level.pin
        self.check_flow()

    def check_flow(self) -> None:
        """Check that the boundary values and the sources leave a solution in each closed region."""
        for level in self.levels:
            x = self.values()
            state = self.conditions.applied(x | {STATE: 0 * x[STATE]})
            with self._state_at(state):
                level.check_flow(self.unconstrained(ADJOINT), state)

    @contextlib.contextmanager
    def _state_at(self, state: Array) -> Iterator[None]:
        """For the while, this is the state, and the previous one too. The adjoint is zero."""
        saved = {i: v for i, v in self.values().items() if i not in self.supports}
        self.assign(dict.fromkeys(saved, state) | {ADJOINT: 0 * state})
        try:
            yield
        finally:
            self.assign(saved)

    def centred(self, values: Array) -> Array:
        """A state or an adjoint, with zero mean where the equation leaves a constant open."""
        for level in self.levels:
            values = level.centred(values)
        return values

    def undecomposed(self) -> Assembler:
        """The assembler on the whole mesh, which is shared for as long as a solver keeps it."""
        if (assembler := self._assembler()) is None:
            assembler = Assembler(self.lagrangian, Layout(), self.conditions)
            self._assembler = weakref.ref(assembler)
        return assembler

    def watch(
        self,
        forms: Sequence[ufl.Form | Expr],
        arrays: Sequence[Array] = (),
        ignored: Sequence[Array] = (),
        readers: Sequence[Callable[[], None]] = (),
    ) -> Watch:
        """A watch on the data of these forms, of the conditions and of the limits."""
        arrays = [*arrays, *map(storage, terminals(list(forms)))]
        arrays += [array for bc in self.conditions.bcs for array in condition_inputs(bc)]
        arrays += [array for limits in self.limits.values() for array in limits.inputs]
        ignored = [*ignored, *(twin.x.array for twin in self.lagrangian.unknowns)]
        ignored += self.parameter_values
        data = [a for a in arrays if not any(np.may_share_memory(a, other) for other in ignored)]
        return Watch(self.lagrangian.mesh, arrays=data, readers=readers)

    @property
    def parameter_values(self) -> list[Array]:
        """The arrays of the user's `Constant`s that are controls."""
        constants = (stack.fields[0].constant for stack in self.fields.values())
        return [constant.value for constant in constants if constant is not None]

    def holds_dofs(self) -> bool:
        """Whether any dof of a control is no unknown."""
        return anywhere(self.comm, [not self.free[i].all() for i in self.supports])

    def warn_of_held_dofs(self, cost: float) -> bool:
        """Warn if J could fall through dofs of the controls that are no unknowns."""
        for i in self.supports if self.holds_dofs() else ():
            name = "the control" if len(self.supports) == 1 else f"control[{i - CONTROL}]"
            values, (lower, upper) = self.fields[i].values(), self.limits[i].bounds(self.free[i])
            limits = Nonsmooth(self.comm, lower, upper, np.zeros(len(values)))
            held = ~self.free[i]
            if self.conditions.traces_of(i):  # but for its ends, where other conditions hold
                held &= self.supports[i].weights() == 0
            if warn_if_costly(name, values, self.unconstrained(i), held, limits, cost):
                return True
        return False

    def limit_fields(self) -> list[Fields]:
        """The lower bounds, the upper bounds and the L1 prices of the controls' owned dofs."""
        lower, upper, price = {}, {}, {}
        for i, limits in self.limits.items():
            lower[i], upper[i] = limits.bounds(self.free[i])
            weight = limits.sparsity()
            price[i] = weight * self.supports[i].weights() if weight else np.zeros(len(lower[i]))
        return [lower, upper, price]

    def values(self) -> Fields:
        return {i: stack.values() for i, stack in self.fields.items()}

    def snapshot(self) -> Fields:
        """The values, for `assign` to bring back, after noting which of them are the user's."""
        for i, ledger in self._ledgers.items():
            ledger.given(self.fields[i].function)
        return {i: frozen(stack.values()) for i, stack in self.fields.items()}

    def assign(self, x: Fields) -> None:
        for i, values in x.items():
            self.fields[i].assign(values)
            if i in self._ledgers:
                self._ledgers[i].note(values)

    def cost(self) -> float:
        """The value of J, which leaves out the L1 term."""
        return self.lagrangian.cost.scalar()

    def residual(self, i: int) -> Array:
        """The derivative of the Lagrangian in field i, zero where that has no unknown."""
        residual = self.unconstrained(i)
        for trace in self.conditions.traces_of(i):
            residual = residual + trace.transposed(self.unconstrained(STATE))
        for level in self.levels if i == ADJOINT else ():
            residual = level.balanced(residual)
        return finite(self.comm, np.where(self.free[i], residual, 0.0))

    def residuals(self) -> Fields:
        return {i: self.residual(i) for i in self.fields}

    @timed("optimality")
    def optimality(
        self, x: Fields, residuals: Fields, matrix: BlockMatrix, leverage: Fields | None = None
    ) -> float:
        """The relative size of the residuals at x, of which `matrix` is the derivative."""
        join, violations = self.packing.join, {}
        if self.limited:  # what bounds and the L1 term leave of the controls' residuals
            violations = self.packing.split(self.nonsmooth.violation(join(x), join(residuals)))
        J = self.lagrangian.J
        costless = [i for i in self.supports if not depends_on(J, self.fields[i].twins)]
        return optimality(x, residuals, matrix, self.free, violations, costless, leverage)

    @contextlib.contextmanager
    def without_misfits(self) -> Iterator[None]:
        """For the while, the adjoint is zero and the sensors read what the fields predict.

        The Hessian is then that of Gauss and Newton.
        """
        adjoint = self.fields[ADJOINT].values()
        with contextlib.ExitStack() as stack:
            stack.callback(self.assign, {ADJOINT: adjoint})
            self.assign({ADJOINT: np.zeros(len(adjoint))})
            for each in self.observed:
                stack.enter_context(each.matched())
            yield

    def not_finite(self) -> InputError:
        roles = {STATE: "The state", ADJOINT: "The adjoint"}
        names = {
            twin: roles.get(i, "The control")
            for i, stack in self.fields.items()
            for twin in stack.twins
        }
        return not_finite(self.mesh, [self.lagrangian.form], names)

    def unconstrained(self, i: int) -> Array:
        """The derivative of the Lagrangian in every dof of field i."""
        return self.lagrangian.gradient[i].vector()
