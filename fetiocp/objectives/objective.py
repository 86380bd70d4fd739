"""The interface that every optimizer in the control alone works against."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from mpi4py import MPI

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.controls import Nonsmooth
from fetiocp.assembly.system import System
from fetiocp.parallel import Array, Indices, Mask, total


class ControlSpace(ABC):
    """One vector of the controls' unknowns, spread over the ranks. All methods are collective.

    Attributes:
        x: The current point.
        nonsmooth: The bounds and the L1 term.
        quadratic: Whether the cost's Hessian is the same everywhere.
    """

    system: System
    comm: MPI.Comm
    x: Array
    nonsmooth: Nonsmooth
    quadratic: bool

    @abstractmethod
    def metric(self, direction: Array) -> Array:
        """The product with the regularization, which is the Hessian for short wavelengths."""

    @abstractmethod
    def metric_diagonal(self) -> tuple[Array, bool]:
        """A diagonal matrix that is at least `metric`, and whether the two are equal."""

    @abstractmethod
    def plainly_convex(self) -> bool:
        """Whether the cost's own terms show that a quadratic objective is convex."""

    @abstractmethod
    def probe(self) -> Array:
        """A direction without symmetries, which is the same on any number of ranks."""


class Objective(ControlSpace):
    """A smooth cost as a function of the controls. `x` is where the last `move` went.

    Gradients and Hessian products are dual vectors: their Euclidean product with a direction is
    the derivative.

    Attributes:
        exact: Whether `hessian` is the true one. Else it is that of Gauss and Newton, which lacks
            the curvature of F and of what sensors read.
    """

    assembler: Assembler
    exact = True

    @contextlib.contextmanager
    def using(self, exact: bool) -> Iterator[None]:
        """Set `exact` for the while."""
        before, self.exact = self.exact, exact or self.quadratic
        try:
            yield
        finally:
            self.exact = before

    @contextlib.contextmanager
    def roughly(self) -> Iterator[None]:
        """For the while, a nonlinear state equation need only be solved to a few digits."""
        yield

    def bookmark(self) -> Callable[[], None]:
        """What brings the present state back, for the next `move` to start from.

        A state equation may have several branches, and a move that is undone may have left its own.
        """
        return lambda: None

    def expect_end(self) -> None:
        """The next evaluations are likely the last, for objectives that then keep more."""

    @abstractmethod
    def move(self, x: Array, persist: bool = True) -> float:
        """Solve the state equation for x, and return the cost. After an error, nothing moved.

        A line search, which can try a shorter step, need not `persist` where that is hard.
        """

    @abstractmethod
    def slide(self, x: Array, step: Array) -> Array | None:
        """Go to a point nearby along the tangent of state and adjoint, and return the gradient.

        New solves would bring new round-off, which swamps the gradient of a close fit. `step` is
        the way to x before rounding. Where the tangent does not serve, nothing moves and the
        answer is None.
        """

    @abstractmethod
    def gradient(self) -> Array:
        """Solve the adjoint equation, and return the gradient."""

    @abstractmethod
    def hessian(self, direction: Array) -> Array:
        """The product with the Hessian at the point of the last `gradient`."""

    @abstractmethod
    def curvatures(self, directions: Array) -> Array:
        """The small matrix of the Hessian between some columns, on all ranks.

        It leaves out the stiffness of a penalty, which is no measure of the cost.
        """

    @abstractmethod
    def places(self, i: int) -> Indices:
        """Where the unknowns of control i are in `x`."""

    def fixed_parameters(self) -> dict[int, Indices]:
        """The `places` of the parameters that do not vary in time."""
        places = {i: self.places(i) for i in self.system.lagrangian.parameters}
        fields = self.system.fields
        return {i: p for i, p in places.items() if total(self.comm, len(p)) == fields[i].bounds[-1]}

    @abstractmethod
    def distortion(self, x: Array) -> float:
        """The largest factor by which x's parameters change the state operator's diagonal."""

    @abstractmethod
    def idle_parameters(self) -> Mask:
        """Marks the unknowns of parameters that have no effect on the cost."""

    @abstractmethod
    def precondition(self, gradient: Array, free: Mask) -> Array:
        """The inverse of `metric` on the unknowns `free`, or a better one on parameters."""

    @abstractmethod
    def optimality(self, gradient: Array) -> float:
        """The relative residual of the first-order conditions after the last `gradient`."""

    @abstractmethod
    def energy(self) -> float:
        """The size of the cost's quadratic terms after the last `gradient`, before they cancel."""

    @abstractmethod
    def regularized(self) -> bool:
        """Whether a term of the cost rises along every direction of the controls."""

    @abstractmethod
    def weights(self) -> Array:
        """The lumped L2 product."""

    @abstractmethod
    def riesz(self, gradient: Array) -> Array:
        """The function whose L2 product with a direction is that of a dual vector."""
