"""Blocks and scatters over space and time, with which a `BlockMatrix` holds a whole trajectory.

A field's vector has the values of each dof at all steps side by side.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg import kernels
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.sparse import Sparse, same_pattern
from fetiocp.parallel import Array, Indices


@dataclass(frozen=True, eq=False)
class Term:
    """In step k, `weights[k]` times a local matrix, from the time `k - lags[1]` to `k - lags[0]`.

    If there are `lines`, entries x steps, they are the matrix's values. `channels` say which of a
    dof's lines the rows and the columns are, where it has two.
    """

    matrix: sp.csr_array
    weights: Array
    lags: tuple[int, int] = (0, 0)
    lines: Array | None = None
    channels: tuple[int, int] = (0, 0)

    @classmethod
    def of_diagonal(cls, lines: Array) -> "Term":
        return cls(sp.eye_array(len(lines), format="csr"), np.ones(lines.shape[1]), lines=lines)

    @property
    def values(self) -> Array:
        """Entries x steps, or x 1 if they do not vary."""
        return self.matrix.data[:, None] if self.lines is None else self.lines

    def with_values(self, values: Array, weights: Array) -> "Term":
        if self.lines is not None:
            return replace(self, weights=weights, lines=values)
        return replace(self, matrix=_filled(self.matrix, values[:, 0]), weights=weights)

    def transposed(self) -> "Term":
        term = self._picked(self._places().T.tocsr())
        return replace(term, lags=self.lags[::-1], channels=self.channels[::-1])

    def sorted(self) -> "Term":
        """With ascending columns in each row."""
        if self.matrix.has_sorted_indices:
            return self
        return self._picked(self._places().sorted_indices())

    def restricted(self, rows: Indices | slice | None, columns: Indices | slice | None) -> "Term":
        """To some rows and some columns. None stands for all."""
        if rows is None and columns is None:
            return self
        places = self._places() if rows is None else self._places()[rows]
        return self._picked(places if columns is None else places[:, columns])

    def _places(self) -> sp.csr_array:
        """The pattern, with each entry's number as its value."""
        return _filled(self.matrix, np.arange(self.matrix.nnz))

    def _picked(self, places: sp.csr_array) -> "Term":
        lines = None if self.lines is None else self.lines[places.data]
        return replace(self, matrix=_filled(places, self.matrix.data[places.data]), lines=lines)

    def diagonal(self) -> Array:
        """Of the matrix, like `values`."""
        places = _filled(self.matrix, np.arange(1, self.matrix.nnz + 1)).diagonal()
        diagonal = np.zeros((len(places), self.values.shape[1]))
        diagonal[places > 0] = self.values[places[places > 0] - 1]
        return diagonal

    def mean(self) -> sp.csr_array:
        """Over the steps."""
        if self.lines is None:
            return self.matrix * self.weights.mean()
        return _filled(self.matrix, self.lines @ self.weights / len(self.weights))


def _filled(pattern: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


class Terms:
    """A sum of terms, as the kernels take it."""

    def __init__(self, terms: Sequence[Term], steps: int, channels: int = 1) -> None:
        ffi, groups = kernels.load().ffi, _grouped(terms)
        self._held = [(t, Sparse(t.matrix, t.lines), len(group)) for group in groups for t in group]
        members = [
            (matrix.members, pointer(t.weights), t.lines is not None, *t.lags, *t.channels, count)
            for t, matrix, count in self._held
        ]
        self.depth = max([1, *(max(term.lags) for term in terms)])
        self._array = ffi.new("TimeTerm[]", members)
        self.struct: Any = ffi.new(
            "TimeTerms *", (len(terms), steps, channels, self.depth, self._array)
        )

    def add_product(self, x: Array, y: Array, sign: float = 1.0, first: int = 0) -> Array:
        """Add to y, which has a row for each dof, from the row `first` on. Return y."""
        arrays = pointer(np.ascontiguousarray(x)), pointer(y)
        if kernels.load().lib.add_time_product(self.struct, first, len(y), sign, *arrays):
            raise MemoryError
        return y


def _grouped(terms: Sequence[Term]) -> list[list[Term]]:
    """Up to three that do not vary go together, if they read the same entries of a vector."""
    groups: list[list[Term]] = []
    for term in map(Term.sorted, terms):
        group = next((group for group in groups if len(group) < 3 and _alike(group[0], term)), [])
        groups += [] if group else [group]
        group.append(term)
    return groups


def _alike(a: Term, b: Term) -> bool:
    if a.lines is not None or b.lines is not None or a.channels[1] != b.channels[1]:
        return False
    return same_pattern(a.matrix, b.matrix)


class TimeBlock:
    """A sum of terms, with as much of a SciPy matrix's interface as a `BlockMatrix` uses."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self._steps = list(terms), len(terms[0].weights)
        self._rows, self._columns = terms[0].matrix.shape

    @functools.cached_property
    def _compiled(self) -> Terms:
        return Terms(self.terms, self._steps)

    @functools.cached_property
    def T(self) -> "TimeBlock":
        return TimeBlock([term.transposed() for term in self.terms])

    def __matmul__(self, x: Array) -> Array:
        return self._compiled.add_product(x, np.zeros((self._rows, self._steps))).ravel()

    def __add__(self, other: "TimeBlock | sp.dia_array") -> "TimeBlock":
        if isinstance(other, TimeBlock):
            return TimeBlock([*self.terms, *other.terms])
        return TimeBlock([*self.terms, Term.of_diagonal(other.diagonal().reshape(-1, self._steps))])

    def __rmul__(self, factor: float) -> "TimeBlock":
        return TimeBlock([replace(term, weights=factor * term.weights) for term in self.terms])

    def __abs__(self) -> "TimeBlock":
        """Term by term."""
        return TimeBlock([t.with_values(abs(t.values), abs(t.weights)) for t in self.terms])

    def power(self, n: int) -> "TimeBlock":
        """Term by term."""
        return TimeBlock([t.with_values(t.values**n, t.weights**n) for t in self.terms])

    def diagonal(self) -> Array:
        diagonal = np.zeros((self._rows, self._steps))
        for term in (term for term in self.terms if term.lags[0] == term.lags[1]):
            lag = term.lags[0]
            diagonal[:, : self._steps - lag] += (term.diagonal() * term.weights)[:, lag:]
        return diagonal.ravel()

    def sum(self, axis: int) -> Array:
        return self @ np.ones(self._columns * self._steps) if axis else self.T.sum(1)

    def tocsr(self) -> "TimeBlock":
        return self


class TimeScatter(Scatter):
    """Spreads and sums at all steps, for a scatter whose owned dofs come first."""

    def __init__(self, scatter: Scatter, steps: int) -> None:
        self.comm, self.halo, self._steps = scatter.comm, Halo.of_scatter(scatter), steps
        self.owned, self.copies = scatter.owned * steps, scatter.copies * steps
        self.is_identity = scatter.is_identity

    def spread(self, originals: np.ndarray) -> np.ndarray:
        if self.is_identity:
            return originals
        return self.halo.spread(originals.reshape(-1, self._steps)).ravel()

    def collect(self, copies: np.ndarray, *_: object, **__: object) -> np.ndarray:
        """Sums, in the memory of `copies`."""
        return self.halo.add(copies.reshape(-1, self._steps)).ravel()

    summed = collect
