"""Tells PETSc's field split preconditioner the fields of a mixed or blocked unknown."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._mpi.collective import Indices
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


def declare_splits(pc: PETSc.PC, mat: PETSc.Mat, splits: Sequence[Split], options: Options) -> None:
    if len(splits) < 2 or any(options.get(name) is not None for name in _OWN_WAYS):
        return
    first = mat.getOwnershipRange()[0]
    for number, split in enumerate(_grouped(splits, options)):
        rows = PETSc.IS().createGeneral((first + split.entries).astype(PETSc.IntType), mat.comm)
        rows.setBlockSize(split.block)
        if split.near_nullspace is not None:
            rows.compose("nearnullspace", split.near_nullspace)
        # DOLFINx's solvers call a split "u_0" if its Function is named, and users call it "u".
        names = [f"{split.name}_{number}", split.name] if split.name else []
        used = (name for name in names if options.mentions(f"fieldsplit_{name}_"))
        pc.setFieldSplitIS((next(used, str(number)), rows))
        rows.destroy()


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
