"""The receivers of a survey: the distinct linear functionals by which data read its states."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._mpi.collective import Array, Indices, anywhere, total
from .._petsc.matrices import random_like
from .._states.block import StateBlock
from .._terms.data_term import MeasuredTerm
from .._terms.integrals import Integrals
from .._terms.quantity import SampledExpression
from .._terms.samples import Readings
from .._terms.term import Term
from .._variables.variable import Variable
from .._workspace.workspace import Snapshot

MOST_RECEIVERS = 1000
"""From so many receivers on, a product with their adjoint fields costs about as much as a solve."""
_MOST_FUNCTIONALS = 4 * MOST_RECEIVERS
"""So many functionals on one state are not searched for repeats. Three in four would have to be
repeats for reciprocity to pay."""
_SAME_ANGLE = 1e-11
"""Functionals are compared entry by entry if two random projections show so near an angle. That is
well above the rounding of a projection, and a chance match costs only the comparison."""
_SAME_ENTRY = 1e-13
"""The relative difference of entries that is put down to rounding. It is some hundred roundings,
and far below the tolerance of any solve."""

Measured: TypeAlias = SampledExpression | Integrals
"""The quantities that data are compared with. Their derivatives are matrices."""


class Receivers(NamedTuple):
    """The receivers, and how the data follow from a table of sources by receivers.

    Attributes:
        rows: Each receiver, on this rank's entries of the unknowns.
        readings: Those of the terms that read the table.
        picks: The matrix that takes the flattened table to the sums of all terms, on every rank.
    """

    rows: scipy.sparse.csr_array
    readings: Sequence[Readings]
    picks: scipy.sparse.csr_array


class DataLayout:
    """Lays out one vector for the sums, as in `Data.summation`, of the terms that read states.

    Attributes:
        readers: The readings that depend on each state of a survey.
        places: Where the sums of each lie in the vector.
    """

    def __init__(self, states: Iterable[Variable], terms: Iterable[Term]) -> None:
        self.readers: dict[Variable, list[Readings]] = {y: [] for y in states}
        self.places: dict[Readings, slice] = {}
        self.size = 0
        for term in terms:
            if read := self.readers.keys() & term.variables:
                assert isinstance(term, MeasuredTerm)
                self.places[term.readings] = slice(self.size, self.size + term.data.size)
                self.size += term.data.size
                for y in read:
                    self.readers[y].append(term.readings)


class _Functionals(NamedTuple):
    """The derivatives of a quantity's numbers by one state, without those that are zero.

    Attributes:
        rows: Each derivative, on this rank's entries of the state.
        numbers: Which number each belongs to, counted over all ranks.
        own: The numbers that this rank reports.
    """

    rows: scipy.sparse.csr_array
    numbers: Indices
    own: range


def measured(readings: Readings) -> Measured:
    """Return the quantity of readings that are compared with data."""
    assert isinstance(readings.quantity, Measured)
    return readings.quantity


def find_receivers(snapshot: Snapshot, block: StateBlock, data: DataLayout) -> Receivers | None:
    """Return the receivers of a block, or None if they are too many or one is not finite.

    Functionals that differ only by a factor are one receiver.
    """
    found: list[tuple[int, Readings, _Functionals]] = []
    parts, size = [], block.unknowns.size
    for source, equation in enumerate(block.equations):
        for y, part in equation.unknowns.slices.items():
            for readings in data.readers[y]:
                functionals = _functionals(measured(readings), snapshot, y)
                if functionals is None or len(functionals.numbers) > _MOST_FUNCTIONALS:
                    return None
                rows = functionals.rows
                parts.append((rows.data, rows.indices + part.start, np.diff(rows.indptr)))
                found.append((source, readings, functionals))
    values, columns, lengths = map(np.concatenate, zip(*parts, strict=True))
    layout = (values, columns, np.append(0, lengths.cumsum()))
    every = scipy.sparse.csr_array(layout, shape=(len(lengths), size))
    firsts, factors = _multiples(block.unknowns.comm, every)
    distinct, receivers = np.unique(firsts, return_inverse=True)
    if len(distinct) >= MOST_RECEIVERS:
        return None
    entries: dict[Readings, list[tuple[Array, Indices, Indices]]] = {}
    start = 0
    for source, readings, (_, numbers, own) in found:
        mine = np.flatnonzero((numbers >= own.start) & (numbers < own.stop))
        places = source * len(distinct) + receivers[start + mine]
        triple = (factors[start + mine], numbers[mine] - own.start, places)
        entries.setdefault(readings, []).append(triple)
        start += len(numbers)
    picks, table = [], len(block.equations) * len(distinct)
    for readings, triples in entries.items():
        values, numbers, places = map(np.concatenate, zip(*triples, strict=True))
        shape = (readings.summation.shape[1], table)
        pick = (
            readings.summation @ scipy.sparse.csr_array((values, (numbers, places)), shape)
        ).tocoo()
        picks.append((pick.data, pick.row + data.places[readings].start, pick.col))
    shares = block.unknowns.comm.allgather(tuple(map(np.concatenate, zip(*picks, strict=True))))
    values, rows, columns = map(np.concatenate, zip(*shares, strict=True))
    whole = scipy.sparse.csr_array((values, (rows, columns)), shape=(data.size, table))
    return Receivers(every[distinct], list(entries), whole)


def _functionals(quantity: Measured, snapshot: Snapshot, y: Variable) -> _Functionals | None:
    """Return the derivatives of a quantity by y, or None if one of them is not finite."""
    if isinstance(quantity, Integrals):
        rows = snapshot.fetch(quantity.derivatives[y], None).rows
        if anywhere(y.comm, not np.isfinite(rows.data).all()):
            return None
        nonzero = np.flatnonzero(total(y.comm, np.diff(rows.indptr)))
        return _Functionals(rows[nonzero], nonzero, range(rows.shape[0] * (y.comm.rank == 0)))
    # Only the components that hold y are visited, which are few in a list of many states.
    parts, numbers, components = [], [], quantity.components
    for place, builder in quantity.blocks[y]:
        matrix, width = snapshot.fetch(builder, None), place.stop - place.start
        if matrix.any_broken:
            return None
        rows, within = matrix.nonzero_rows()
        parts.append(rows)
        numbers.append(within // width * components + place.start + within % width)
        own = range(*(end // width * components for end in matrix.mat.getOwnershipRange()))
    rows = scipy.sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
    return _Functionals(rows, np.concatenate(numbers), own)


def _multiples(comm: MPI.Comm, rows: scipy.sparse.csr_array) -> tuple[Indices, Array]:
    """Return for each row the first row that it is a multiple of, and the factor."""
    own, projections = np.arange(rows.shape[0]), random_like(comm, 2 * rows.shape[1]).reshape(-1, 2)
    first, second = total(comm, rows @ projections).T
    with np.errstate(all="ignore"):
        angles = np.arctan(first / second)
        order = np.argsort(angles)
        starts = np.flatnonzero(~(np.diff(angles[order], prepend=-np.inf) <= _SAME_ANGLE))
        leaders = np.empty_like(own)
        leaders[order] = np.minimum.reduceat(order, starts).repeat(np.diff(starts, append=len(own)))
        factors = np.where(
            abs(first) > abs(second), first / first[leaders], second / second[leaders]
        )
    factors = np.nan_to_num(factors, posinf=0.0, neginf=0.0)
    # Entry by entry, since the projections cannot see a field that is small in its units.
    excess = abs(rows - scipy.sparse.diags_array(factors) @ rows[leaders]) - _SAME_ENTRY * abs(rows)
    differs = total(comm, (excess > 0).sum(axis=1)) > 0
    return np.where(differs, own, leaders), np.where(differs, 1.0, factors)
