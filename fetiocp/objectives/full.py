"""The interface of optimizers that move state, adjoint and control together."""

from abc import abstractmethod

import scipy.sparse as sp

from fetiocp.assembly.optimality import ratio
from fetiocp.linalg.blocks import ADJOINT, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.packing import Packing
from fetiocp.linalg.scaling import equilibration
from fetiocp.objectives.metric import Gram, Grams
from fetiocp.objectives.objective import ControlSpace
from fetiocp.parallel import Array, dot


class FullSpace(ControlSpace):
    """A point that need not satisfy the state equation. All methods are collective.

    Attributes:
        fields: The point.
        free: The unknowns of each field.
        packing: From the controls' fields to `x`.
    """

    fields: Fields
    free: Masks
    packing: Packing

    @property
    @abstractmethod
    def matrix(self) -> BlockMatrix:
        """The Hessian of the Lagrangian, where it was last renewed."""

    @property
    @abstractmethod
    def grams(self) -> dict[int, Gram]:
        """The metric on each control."""

    @abstractmethod
    def first_point(self) -> Fields:
        """The start for Newton's method."""

    def starts_feasible(self) -> bool:
        """Whether `first_point` roughly meets the state equation and all constraints."""
        return False

    @abstractmethod
    def residuals_at(self, fields: Fields, renew: bool = False) -> Fields:
        """Go to a point without solving. `matrix` stays as it is, unless it is to be renewed."""

    @abstractmethod
    def optimality_of(self, residuals: Fields) -> float:
        """Their relative size, at the point as it stands."""

    def evaluate(self, fields: Fields, renew: bool = False) -> tuple[Fields, float]:
        """The `residuals_at` a point, and their optimality."""
        residuals = self.residuals_at(fields, renew)
        return residuals, self.optimality_of(residuals)

    @abstractmethod
    def restore(self, fields: Fields) -> None:
        """Go back to an earlier point without solving."""

    def completed(self, fields: Fields) -> Fields:
        """The point with the boundary values that its controls give."""
        return fields

    @abstractmethod
    def smooth_cost(self) -> float:
        """At `fields`, without the L1 term."""

    @abstractmethod
    def linearize_without_adjoint(self) -> None:
        """Make `matrix` that of Gauss and Newton, which lacks the curvature of F."""

    def scales(self) -> Fields:
        return self.matrix.derived(equilibration, self.free)

    def cost_error(self, residuals: Fields, cost: float) -> float:
        """How far off, relatively, the state equation's residual puts this cost."""
        return ratio(abs(dot(self.comm, self.fields[ADJOINT], residuals[ADJOINT])), abs(cost))

    def stiffened(self, shift: float, springs: Array | None) -> BlockMatrix:
        """`matrix` plus `shift` times the metric, and plus a diagonal on the controls."""
        matrix = self.matrix
        if shift:
            matrix = matrix.plus({(i, i): shift * gram.block for i, gram in self.grams.items()})
        for i, weights in ({} if springs is None else self.packing.split(springs)).items():
            scatter, local = matrix.scatters[i], self.grams[i].block.diagonal()
            shares = scatter.spread(weights * reciprocal(scatter.collect(local.copy())))
            matrix = matrix.plus({(i, i): sp.diags_array(local * shares)})
        return matrix

    def metric(self, direction: Array) -> Array:
        return Grams(self.packing, self.grams) @ direction

    def metric_diagonal(self) -> tuple[Array, bool]:
        return Grams(self.packing, self.grams).diagonal()
