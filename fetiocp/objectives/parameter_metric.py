"""The metric on parameters, which comes from the cost's curvature and so from no units."""

from collections.abc import Callable

import numpy as np

from fetiocp.linalg.blocks import reciprocal
from fetiocp.objectives.metric import STAND_IN
from fetiocp.parallel import Array, Mask

_NO_EFFECT = 1e-11  # a relative change of the misfit, for a change of a parameter by its own size
_FLAT = 1e-10  # a relative curvature that is round-off


class ParameterMetric:
    """From Gauss and Newton's Hessian G in some parameters. It is the same on all ranks.

    The metric is the largest multiple of G's diagonal that is at most G. A shift by it is so
    Marquardt's, and starts at Fletcher's cut-off, below which it changes little.

    Args:
        hessian: Gives G or, if its argument is true, the exact Hessian.
        values: Of the parameters.
        has_size: Tells whether a parameter's value is a measure for its changes, as that of a
            coefficient is. It is asked only of those that seem to have no effect.
        energy: The size of the cost's terms.
        scale: The size of the other controls' metric, relative to their curvature.

    Attributes:
        leverage: The curvature in each by itself, or a stand-in that is positive.
        idle: Marks those that have no effect, but for round-off.
        diagonal: The metric.
    """

    def __init__(
        self,
        hessian: Callable[[bool], Array],
        values: Array,
        has_size: Callable[[int], bool],
        energy: float,
        scale: float,
    ) -> None:
        G = hessian(False)
        D, natural = abs(G.diagonal()), (energy or 1.0) * reciprocal(values**2)
        for k in np.flatnonzero(_NO_EFFECT**2 * natural >= D):
            natural[k] *= has_size(int(k))
        self.idle = unseen = _NO_EFFECT**2 * natural >= D
        if unseen.any():  # the cost may be no misfit
            D[unseen] = abs(hessian(True).diagonal()[unseen])
            self.idle = unseen & (_FLAT * natural >= D)
        natural[natural == 0] = 1.0
        self.leverage = np.where(self.idle, natural, D)
        self._roots = np.sqrt(self.leverage)
        self._scaled = np.where(unseen | unseen[:, None], 0, G / np.outer(self._roots, self._roots))
        np.fill_diagonal(self._scaled, 1.0)
        least = abs(np.linalg.eigvalsh(self._scaled)).min()
        self.diagonal, self._scale = np.clip(least, STAND_IN, scale) * self.leverage, scale

    def precondition(self, gradient: Array, free: Mask) -> Array:
        """About the inverse of G on the parameters `free`."""
        solved = np.zeros(len(gradient))
        sizes, vectors = np.linalg.eigh(self._scaled[np.ix_(free, free)])
        parts = vectors.T @ (gradient / self._roots)[free] / np.maximum(abs(sizes), _FLAT)
        solved[free] = vectors @ parts
        return solved / self._roots / self._scale
