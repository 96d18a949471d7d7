"""Tells PETSc's field split preconditioner the fields of a mixed or blocked unknown."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._mpi.collective import Array, Indices
from .matrices import like
from .options import Options

# With one of these, PETSc finds the fields by itself.
_OWN_WAYS = ("pc_fieldsplit_block_size", "pc_fieldsplit_detect_saddle_point")


@dataclass(frozen=True)
class Split:
    """One unknown of a list, or one part of a mixed element.

    Attributes:
        name: That of its Function, if it has one of its own.
        entries: This rank's rows that belong to it.
        block: How many components its entries take turns in.
        near_nullspace: For multigrid on it.
    """

    name: str | None
    entries: Indices
    block: int = 1
    near_nullspace: PETSc.NullSpace | None = None


def declare_splits(
    pc: PETSc.PC, splits: Sequence[Split], options: Options, units: Array | float
) -> None:
    """Give `pc` the splits of its matrix, whose columns have been multiplied by `units`."""
    if len(splits) < 2 or any(options.get(name) is not None for name in _OWN_WAYS):
        return
    first = pc.getOperators()[0].getOwnershipRange()[0]
    for name, split in by_name(splits, options).items():
        rows = PETSc.IS().createGeneral((first + split.entries).astype(PETSc.IntType), pc.comm)
        rows.setBlockSize(split.block)
        if split.near_nullspace is not None:
            factors = units[split.entries] if isinstance(units, np.ndarray) else units
            modes = _divided(split.near_nullspace, factors)
            rows.compose("nearnullspace", modes)
            modes.destroy()
        pc.setFieldSplitIS((name, rows))
        rows.destroy()


def by_name(splits: Sequence[Split], options: Options) -> dict[str, Split]:
    """The splits as the user's options group and name them."""
    found = {}
    for number, split in enumerate(_grouped(splits, options)):
        # DOLFINx's solvers call a split "u_0" if its Function is named, and users call it "u".
        names = [f"{split.name}_{number}", split.name] if split.name else []
        used = (name for name in names if options.mentions(f"fieldsplit_{name}_"))
        found[next((name for name in used if name not in found), str(number))] = split
    return found


def _divided(modes: PETSc.NullSpace, units: Array | float) -> PETSc.NullSpace:
    """The same modes in other units. A rotation is spoilt if its components' units differ."""
    vectors = [like(mode, mode.array_r / units) for mode in modes.getVecs()]
    for number, vector in enumerate(vectors):  # PETSc wants them orthonormal
        for earlier in vectors[:number]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
    divided = PETSc.NullSpace().create(vectors=vectors, comm=modes.comm)
    for vector in vectors:
        vector.destroy()
    return divided


def _grouped(splits: Sequence[Split], options: Options) -> Sequence[Split]:
    """PETSc reads pc_fieldsplit_<n>_fields only for the fields that it finds by itself."""
    groups: list[list[str]] = []
    while (listed := options.take(f"pc_fieldsplit_{len(groups)}_fields")) is not None:
        groups.append([word.strip() for word in listed.split(",")])
    if not groups:
        return splits
    if sorted(word for group in groups for word in group) != sorted(map(str, range(len(splits)))):
        raise InputError(
            f"The options pc_fieldsplit_<n>_fields list {groups}, but must name each of the "
            f"fields 0 to {len(splits) - 1} once."
        )
    members = [[splits[int(word)] for word in group] for group in groups]
    return [
        parts[0] if len(parts) == 1 else Split(None, np.sort(np.hstack([p.entries for p in parts])))
        for parts in members
    ]
