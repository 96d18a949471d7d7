"""The default preconditioner for several unknowns with a matrix P: block Gauss-Seidel.

Each unknown in turn is solved for with its diagonal block of P, and passes its result on to the
later ones through the blocks of A. For a saddle point problem the second block of P stands for the
Schur complement, and this is the usual block triangular preconditioner.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, total
from .matrices import Sparse
from .methods import Plan, default_options
from .multigrid import interpolates_modes, separate_components
from .options import OptionValue
from .splits import by_name

_DEFINITE = ("minres", "symmlq", "cg")
"""The Krylov methods that need a symmetric and positive definite preconditioner."""


def is_default_split(plan: Plan) -> bool:
    """Whether the plan has splits although the user has named no preconditioner."""
    return len(plan.splits) > 1 and plan.options.get("pc_type") is None


def split_options(plan: Plan) -> dict[str, OptionValue]:
    """The options that apply unless the user sets them."""
    definite = plan.options.get("ksp_type") in _DEFINITE
    options: dict[str, OptionValue] = {
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive" if definite else "multiplicative",
        "pc_fieldsplit_off_diag_use_amat": True,
    }
    for name, split in by_name(plan.splits, plan.options).items():
        start = f"fieldsplit_{name}_"
        inner = replace(plan, options=plan.options.within(start))
        inner.elastic = split.near_nullspace is not None
        # Half sweeps are not symmetric on a block without a coarse grid, such as a mass matrix.
        inner.coarsens = split.block > 1 and not definite
        own = default_options("iterative", inner, split.block)
        # With aggressive coarsening, the iterations for quadratic elements grow with the mesh.
        own["pc_hypre_boomeramg_agg_nl"] = 0
        own = {key: value for key, value in own.items() if not key.startswith("ksp_")}
        options |= {start + key: value for key, value in (own | {"ksp_type": "preonly"}).items()}
    return options


def signs(plan: Plan, matrix: Sparse, preconditioning: Sparse) -> Array:
    """1 or -1 for each row of P, so that each block has the sign of what it stands for.

    That is A's own block, or the Schur complement if that block is zero. Users write both the
    constraint and P with either sign, and the wrong one doubles the iterations. For MINRES all
    blocks are made positive.
    """
    assert plan.fields is not None
    fields, diagonal = plan.fields, matrix.diagonal.copy()
    given, found = preconditioning.diagonal.copy(), np.ones(len(diagonal))
    inverse = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    # PETSc's diagonal Schur preconditioner turns the sign of the second block by itself.
    positive = plan.options.get("ksp_type") in _DEFINITE
    positive &= plan.options.get("pc_fieldsplit_type") != "schur"
    for split in plan.splits:
        rows = split.entries[fields.free[split.entries]]
        votes = np.sign([given[rows], diagonal[rows], np.ones(len(rows))]).sum(axis=1)
        has, wanted, count = total(fields.comm, votes)
        if positive:
            wanted = 1.0
        elif abs(wanted) <= count / 2:  # a zero block may have a pin
            z = np.zeros_like(diagonal)
            z[rows] = fields.random_vector[rows]
            (wanted,) = total(fields.comm, np.array([-z @ matrix.apply(inverse * matrix.apply(z))]))
        found[rows] = -1.0 if has * wanted < 0 else 1.0
    return found


def separate_vector_splits(pc: PETSc.PC, plan: Plan) -> None:
    """Give BoomerAMG the separate components of each vector, after `pc` has been set up."""
    for inner in pc.getFieldSplitSubKSP():
        mat, pmat = inner.getOperators()
        options = plan.options.within(inner.getOptionsPrefix().removeprefix(plan.options.prefix))
        if (
            inner.pc.getType() == "hypre"
            and pmat.getBlockSize() > 1
            and not interpolates_modes(options)
        ):
            separated = separate_components(pmat)
            inner.setOperators(mat, separated)
            separated.destroy()
