"""The reduced functional, for users who bring their own optimizer."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike

from fetiocp.errors import InputError
from fetiocp.linalg.blocks import differ
from fetiocp.linalg.exchange import lasting
from fetiocp.machine import on_threads, threads_of_a_rank
from fetiocp.objectives.objective import Objective
from fetiocp.parallel import Array, anywhere, dot
from fetiocp.problems.formulation import Formulation


class ReducedFunctional:
    """The cost as a function of the control's unknowns alone. All methods are collective.

    A vector is a NumPy array of this rank's unknowns. Each call leaves its control and the state
    in the problem's `Function`s, whatever was written there in between, and reads the other data
    as they stand. The L1 term is in `value` and, away from zero, in `derivative`.

    Attributes:
        x0: The unknowns as they were when the functional was made.
        bounds: The lower and the upper bounds, infinite where there is none.
    """

    def __init__(self, problem: Formulation) -> None:
        self._problem, self._objectives, self._data = problem, problem.objectives(), problem.watch()
        self._data.changed()
        self._threads = threads_of_a_rank(problem.comm)
        self._cost: float | None = None
        self._gradient: Array | None = None
        self._begin()
        self.comm, self._x = self._objective.comm, self._objective.x
        self.x0, self._unknowns = self._x.copy(), problem.system.packing.free

    def value(self, x: Array | None = None) -> float:
        """The cost at x, by default at the last point."""
        x = self._x if x is None else self._checked(x)
        self._resume()
        if self._cost is None or anywhere(self.comm, x != self._x):
            self._cost = self._gradient = None
            with on_threads(self._threads):
                self._cost = self._objective.move(x) + self._objective.nonsmooth.cost(x)
            self._x, self._point = x, self._problem.snapshot()
        return self._cost

    __call__ = value

    def derivative(self, x: Array | None = None) -> Array:
        """The partial derivatives in the unknowns."""
        self.value(x)
        if self._gradient is None:
            with on_threads(self._threads):
                self._gradient = self._objective.gradient()
            self._point = self._problem.snapshot()
        return self._gradient + self._objective.nonsmooth.price * np.sign(self._x)

    def gradient(self, x: Array | None = None) -> Array:
        """The gradient in the control's L2 metric: a control, which converges with the mesh."""
        derivative = self.derivative(x)
        with on_threads(self._threads):
            return self._objective.riesz(derivative)

    def hessian(self, x: Array | None, direction: Array) -> Array:
        """The derivative of `derivative` at x in a direction."""
        self.derivative(x)
        with on_threads(self._threads):
            return self._objective.hessian(self._checked(direction))

    def riesz(self, derivative: Array) -> Array:
        """Turn partial derivatives, such as those from `hessian`, into a control."""
        self._resume()
        with on_threads(self._threads):
            return self._objective.riesz(self._checked(derivative))

    def scaled(self) -> "ScaledFunctional":
        """The same in variables whose Euclidean norm is the lumped L2 norm, for SciPy and TAO."""
        self._resume()
        return ScaledFunctional(self, self._objective)

    def _begin(self) -> None:
        """Take in the data, and forget what was computed from them."""
        with on_threads(self._threads):
            self._objective: Objective = self._objectives()
        self._starts, self._point = self._problem.system.starts, self._problem.snapshot()
        self.bounds = (self._objective.nonsmooth.lower, self._objective.nonsmooth.upper)
        self._cost = self._gradient = None

    def _resume(self) -> None:
        """Undo what others wrote to the unknowns, and catch up with the data."""
        system = self._problem.system
        system.snapshot()
        self._problem.restore(self._point)
        if self._data.changed() or self._starts != system.starts:
            self._starts = -1
            self._begin()
            if anywhere(self.comm, differ(self._unknowns, system.packing.free)):
                self._starts = -1
                raise InputError(
                    "The data have changed which dofs of the control F depends on, so this "
                    "functional's vectors no longer fit. Call problem.reduced() again."
                )

    def _checked(self, x: ArrayLike) -> Array:
        x = np.array(x, dtype=float)
        if anywhere(self.comm, x.shape != self.x0.shape or not np.isfinite(x).all()):
            raise InputError(
                f"Expected {len(self.x0)} finite numbers on this rank, as in `x0`, but got an "
                f"array of shape {x.shape}."
            )
        return x


class ScaledFunctional:
    """A reduced functional in variables z that make an optimizer independent of mesh and units.

    The Euclidean norm of z is the lumped L2 norm of the control, in the unit of a Newton step
    along the first gradient. That gradient has length one.
    """

    def __init__(self, functional: ReducedFunctional, objective: Objective) -> None:
        self._functional, comm = functional, functional.comm
        self._unit = 1 / np.sqrt(objective.weights())
        slope = functional.derivative(functional.x0)
        steepest = self._unit**2 * slope
        length = np.sqrt(dot(comm, slope, steepest))
        curvature = abs(dot(comm, steepest, functional.hessian(None, steepest)))
        step = length**3 / curvature if curvature else 1.0
        self._unit, self._worth = self._unit * step, length * step or 1.0
        self.x0 = functional.x0 / self._unit
        self.bounds = tuple(bound / self._unit for bound in functional.bounds)

    def value(self, z: Array) -> float:
        return self._functional.value(self._unit * z) / self._worth

    def derivative(self, z: Array) -> Array:
        return self._unit * self._functional.derivative(self._unit * z) / self._worth

    def hessian(self, z: Array, direction: Array) -> Array:
        product = self._functional.hessian(self._unit * z, self._unit * direction)
        return self._unit * product / self._worth

    def accept(self, z: Array | PETSc.Vec) -> float:
        """Put an optimizer's answer, an array or a PETSc vector, in the problem. Give its cost."""
        x = self._unit * (z.array_r if isinstance(z, PETSc.Vec) else z)
        return self._functional.value(np.clip(x, *self._functional.bounds))

    def scipy(self, hessian: bool = False) -> dict[str, object]:
        """The arguments of `scipy.optimize.minimize`, which runs on one rank only."""
        from scipy.optimize import Bounds

        if self._functional.comm.size > 1:
            raise InputError("SciPy's optimizers are serial. Use tao(), or run on one rank.")
        arguments = {"fun": self.value, "x0": self.x0, "jac": self.derivative}
        if np.isfinite(self.bounds).any():
            arguments["bounds"] = Bounds(*self.bounds)
        return arguments | ({"hessp": self.hessian} if hessian else {})

    def tao(self, kind: str = "bqnls") -> PETSc.TAO:
        """A PETSc TAO of this type, ready to `solve()`. The caller destroys it."""
        comm, size = lasting(self._functional.comm), (len(self.x0), None)
        PETSc.garbage_cleanup(comm)
        z, lower, upper = (
            PETSc.Vec().createWithArray(np.clip(a, PETSc.NINFINITY, PETSc.INFINITY), comm=comm)
            for a in (self.x0, *self.bounds)
        )
        hessian = _Hessian(self)
        matrix = PETSc.Mat().createPython((size, size), hessian, comm=comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setUp()

        def value_and_gradient(_: object, z: PETSc.Vec, gradient: PETSc.Vec) -> float:
            gradient.array[:] = self.derivative(z.array_r)
            return self.value(z.array_r)

        tao = PETSc.TAO().create(comm)
        tao.setType(kind)
        tao.setSolution(z)
        tao.setObjectiveGradient(value_and_gradient, z.duplicate())
        tao.setHessian(hessian.move, matrix)
        if anywhere(comm, np.isfinite(self.bounds)):
            tao.setVariableBounds((lower, upper))
        return tao


class _Hessian:
    """The context of TAO's Hessian matrix."""

    def __init__(self, functional: ScaledFunctional) -> None:
        self._functional, self._z = functional, functional.x0

    def move(self, _: object, z: PETSc.Vec, *__: object) -> None:
        self._z = z.array_r.copy()

    def mult(self, _: object, direction: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array[:] = self._functional.hessian(self._z, direction.array_r)
