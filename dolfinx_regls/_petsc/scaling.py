"""Measures a matrix row by row and field by field, so that units drop out.

`Magnitudes` says how large the terms are that each row adds up. `Balance` gives the fields and
their equations units in which a solver's norms and pivots make sense.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._mpi.collective import Array, Mask, anywhere, total
from .fields import UNDERFLOW, Fields
from .matrices import Sparse

TINY = 1e-300
"""Added to a divisor that may be zero. It is near the smallest double that has all its digits."""
_SMALLEST_SUM = 1e-150
"""Row sums count as at least this, so that one over them times a number up to 1e150 is finite."""
_ASYMMETRY = 1e-13
"""The share of a row's terms by which rounding may set Ax apart from Aᵀx.

That is some hundreds of rounding errors. A smaller share treats symmetric matrices as general ones,
which costs time, and a larger one nears the backward error that `Refinement` allows.
"""
_OFF_DIAGONAL = 2e-14
"""The share of a diagonal entry that rounding may leave in the rest of its row.

That is about a hundred rounding errors. It is also the error of the division, which nothing
refines.
"""
_COUPLED = 1e-8
"""Two fields are coupled if their block is above this share of the largest block.

That is far above rounding, and below the coupling within very flat cells.
"""
_LARGE, _PIECES = 20_000, 8
"""From so many rows on the average rank, |A| is built in so many pieces.

Each piece costs a set-up and a product for each field. Below this size a whole copy takes only some
megabytes.
"""
_SAMPLES = 500
"""A quartile is estimated from at most so many rows, which places it to about 2 % of the rows."""
_SPREAD = 1e3
"""Blocks within this factor of each other are left as they are.

A larger factor loses as many more digits in the smaller field, and a smaller one makes more
matrices pay for a scaled copy.
"""
_DRIFT = 30.0
"""How far the blocks of later matrices may move before they get new factors.

It is about the root of `_SPREAD`, so that blocks that move in opposite ways stay within that of
each other.
"""


class Magnitudes:
    """The sums of |A_ij| over each field's columns, for each row i of A or of Aᵀ.

    With a size for each field they bound the terms of row i of Ax. A residual over that bound is a
    backward error, which no scaling of the rows or of the fields can change.
    """

    def __init__(self, mat: PETSc.Mat, fields: Fields, *, adjoint: bool = False) -> None:
        self.fields = fields
        starts, columns, values = mat.getValuesCSR()
        np.abs(values, out=values)
        self.sums: Array = np.zeros((fields.count, len(starts) - 1))
        if fields.count == 1 and not adjoint:
            filled = (starts[:-1] < starts[1:]).nonzero()[0]
            self.sums[0][filled] = np.add.reduceat(values, starts[filled])
        elif fields.count == 1 and fields.comm.size == 1:
            self.sums[0] = np.bincount(columns, values, len(starts) - 1)
        elif fields.comm.size == 1:
            absolute = scipy.sparse.csr_array((values, columns, starts), mat.getSize())
            for field, sums in enumerate(self.sums):
                sums += (absolute.T if adjoint else absolute) @ (fields.labels == field)
        else:
            # A second whole copy of a large matrix would set the peak memory of a solve.
            large = mat.getSize()[0] > _LARGE * fields.comm.size
            ends = np.linspace(0, len(values), (_PIECES if large else 1) + 1).astype(int).tolist()
            for first, end in itertools.pairwise(ends):
                csr = (starts.clip(first, end) - first, columns[first:end], values[first:end])
                piece = Sparse(PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm))
                for field, sums in enumerate(self.sums):
                    sums += piece.apply(fields.labels == field, adjoint=adjoint)
                piece.destroy()

    def terms(self, sizes: Array) -> Array:
        """The bound on the terms of each row of Ax, if the fields of x have these sizes."""
        return self.sums[0] * sizes[0] if len(sizes) == 1 else sizes @ self.sums

    def relative(self, sizes: Array, *vectors: Array) -> list[Array]:
        """Each entry of the vectors over the terms of its row."""
        with np.errstate(over="ignore", invalid="ignore"):
            terms = self.terms(sizes + UNDERFLOW)
            terms += TINY
            return [vector / terms for vector in vectors]

    def errors(self, sizes: Array, *vectors: Array) -> Array:
        """The largest `relative` entry in each field's rows, for each vector."""
        return self.fields.sizes(*self.relative(sizes, *vectors))

    @cached_property
    def reciprocals(self) -> Array:
        """One over each row's sum, for a single field."""
        return 1 / np.maximum(self.sums[0], _SMALLEST_SUM)

    @cached_property
    def blocks(self) -> Array:
        """The typical sum for the rows of one field and the columns of another; 0 if there is none.

        The upper quartile passes over the rows that cancel to rounding and over penalised ones.
        """
        logs, weights = np.zeros((2, self.fields.count, self.fields.count))
        for row, part in enumerate(self.fields.parts):
            for column, sums in enumerate(self.sums[:, part]):
                present = sums[sums > 0]
                count = len(present)
                if count:
                    sample = np.sort(present[:: 1 + count // _SAMPLES])
                    logs[row, column] = count * np.log(sample[3 * (len(sample) - 1) // 4])
                    weights[row, column] = count
        logs, weights = total(self.fields.comm, np.array([logs, weights]))
        return np.where(weights > 0, np.exp(logs / np.maximum(weights, 1)), 0.0)

    @cached_property
    def spread(self) -> float:
        """How many times larger the largest row is than is typical for its field."""
        (largest,) = self.fields.sizes(self.sums.sum(axis=0))
        return float((largest / np.maximum(self.blocks.sum(axis=1), TINY)).max())

    def is_diagonal(self, diagonal: Array) -> bool:
        """Whether the matrix is regular, and its other entries are rounding within one field."""
        limits = np.abs(diagonal) * (1 + _OFF_DIAGONAL)
        if self.fields.count > 1:
            limits = limits * (self.fields.labels == np.arange(self.fields.count)[:, None])
        return not anywhere(
            self.fields.comm, np.count_nonzero(self.sums > limits) or not diagonal.all()
        )

    def is_symmetric(self, matrix: Sparse) -> bool:
        """Compare A and Aᵀ on each field alone, so that a weak coupling cannot hide."""
        fields, random, differences = self.fields, self.fields.random_vector, []
        for field in range(fields.count):
            x = random if fields.count == 1 else random * (fields.labels == field)
            differences.append(matrix.apply(x).copy() - matrix.apply(x, adjoint=True))
        gaps = np.abs(differences) / _ASYMMETRY
        if not anywhere(fields.comm, (gaps > self.sums).any()):
            return True
        return fields.count > 1 and not anywhere(
            fields.comm, (gaps > self.sums + self._between_fields()).any()
        )

    def _between_fields(self) -> Array:
        """The size of the terms that couple each row with another field, were they not to cancel.

        Whole rows may be nothing but their rounding. They are taken to grow with the row's own
        field, as in a stiff inclusion, but not beyond the largest such coupling anywhere.
        """
        labels = self.fields.labels
        own, typical = self.sums[labels, np.arange(len(labels))], self.blocks.diagonal()[labels]
        larger = (own > typical) & (typical > 0)
        stiffness = np.divide(own, typical, out=np.ones(len(labels)), where=larger)
        largest = self.fields.sizes(*self.sums)[:, labels]
        terms: Array = np.minimum(stiffness * self.blocks.T[:, labels], largest)
        terms[labels, np.arange(len(labels))] = 0.0
        return terms

    def couples_all_fields(self) -> bool:
        """Whether the rows of each field hold every other field, by more than rounding."""
        return bool(self.blocks.min() > _COUPLED * self.blocks.max())


@dataclass(frozen=True, eq=False)
class Balance:
    """Powers of two for each field's rows and columns, after which no block exceeds about one.

    Attributes:
        rows: The factors of the rows.
        columns: Those of the columns, which are the fields' natural units.
        leading: The blocks that become about one. They suffice to determine all fields.
    """

    rows: Array
    columns: Array
    leading: Mask

    def fits(self, blocks: Array) -> bool:
        """Whether the factors still suit a matrix with these `Magnitudes.blocks`."""
        scaled = self.rows[:, None] * blocks * self.columns
        return bool(scaled.max() <= _DRIFT and scaled[self.leading].min() >= 1 / _DRIFT)


class ScaledMatrix:
    """A matrix as it was `given`, and as PETSc gets it: `mat` is the same, or a scaled copy."""

    def __init__(self, given: PETSc.Mat) -> None:
        self.given = self.mat = given

    @property
    def is_copy(self) -> bool:
        return self.mat is not self.given

    def scale(self, rows: PETSc.Vec, columns: PETSc.Vec) -> None:
        if self.is_copy:
            self.given.copy(self.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self.mat = self.given.copy()
        self.mat.diagonalScale(rows, columns)

    def drop_copy(self) -> None:
        if self.is_copy:
            self.mat.destroy()
        self.mat = self.given


def find_balance(magnitudes: Magnitudes, symmetric: bool, known: Balance | None) -> Balance | None:
    """Factors for a matrix, `known` if those still do, or None if it needs none."""
    if magnitudes.fields.count == 1:
        return None
    blocks, populations = magnitudes.blocks, magnitudes.fields.populations()
    present = populations > 0
    own = np.where(present, blocks.diagonal(), blocks.max())
    if own.min() >= blocks.max() / _SPREAD:
        return None
    if known and known.fits(blocks) and (not symmetric or (known.rows == known.columns).all()):
        return known
    if own.all():
        factors = _powers_of_two(-np.log2(own) / 2)
        plain = Balance(factors, factors, np.diag(present))
        if plain.fits(blocks):
            return plain
    return _by_transport(blocks, populations, symmetric)


def _by_transport(blocks: Array, populations: Array, symmetric: bool) -> Balance | None:
    """Pair the rows with the columns so that the product of their entries is largest.

    The multipliers of that transport problem are the exponents. None if no pairing exists, so that
    the matrix is singular.
    """
    from scipy.optimize import linprog  # here, since it is slow to load and seldom needed

    count, (rows, columns) = len(blocks), np.nonzero(blocks)
    identity = np.eye(count)
    best = linprog(
        -np.log2(blocks[rows, columns]),
        A_eq=np.vstack([identity[:, rows], identity[:, columns]]),
        b_eq=np.tile(populations, 2),
    )
    if not best.success:
        return None
    exponents = best.eqlin.marginals.reshape(2, count)
    if symmetric:
        exponents[:] = exponents.mean(axis=0)
    leading = np.zeros(blocks.shape, dtype=bool)
    leading[rows, columns] = best.x > 0.5  # the numbers of paired rows are integers
    return Balance(_powers_of_two(exponents[0]), _powers_of_two(exponents[1]), leading)


def _powers_of_two(exponents: Array) -> Array:
    """Round the exponents to integers, since a product with a power of two is exact."""
    return np.exp2(np.rint(exponents))
