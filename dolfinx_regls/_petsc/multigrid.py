"""How the two algebraic multigrid methods are set up. docs/performance.md has the measurements."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._mpi.collective import Array, anywhere, maxima
from .matrices import Sparse
from .options import Options, OptionValue

_BOOMERAMG = "pc_hypre_boomeramg_"
_ROW_SUM = 0.85
"""A row counts for a coarse grid if its sum is below this share of its diagonal entry.

That is a little below BoomerAMG's max_row_sum of 0.9, for safety.
"""
_DRIFT = 10.0
"""By what factor the rows may grow or shrink against each other before GAMG interpolates anew.

A smaller drift costs few iterations, so that a lower limit would only add set-ups.
"""
_SLIGHT_DRIFT = 1.5
"""Within this factor, BoomerAMG's whole hierarchy is tried on a new matrix as it is.

The iterations of CG then grow by about its root, and a set-up costs as much as 35 of them.
"""
_SPARE_ITERATIONS = 12
"""That trial fails after the drift times the iterations for its own matrix, and so many more.

They allow for a solve that is tighter than those were, and cost a third of a set-up.
"""
_GAMG_THRESHOLD = 0.01
"""GAMG leaves couplings below this share of the diagonal out of its aggregates.

A lower threshold lets aggregates cross jumps of a coefficient, and a higher one coarsens more
slowly, which costs memory.
"""
_GAMG_VECTOR_THRESHOLD = 0.02
"""The same for vectors, where an aggregate must not straddle the surface of a stiff inclusion."""


def boomeramg_options(
    given: Options, *, half_sweeps: bool, elastic: bool, dimension: int
) -> dict[str, OptionValue]:
    """Hypre coarsens each component of a vector on its own.

    Its nodal coarsening with rigid body modes is several times slower for elasticity, and breaks
    down for other vector fields.
    """
    # Hypre's manual recommends these for diffusion, since they keep the coarse levels sparse.
    options: dict[str, OptionValue] = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    options["keeptranspose"] = True  # a stored restriction is quicker than a transposed product
    if interpolates_modes(given):  # Hypre crashes without the modes, or without nodal coarsening
        if not elastic:
            raise InputError(
                f"The option {_BOOMERAMG}vec_interp_variant needs rigid body modes, which only "
                "an unknown with a component for each dimension of space has. Leave it out."
            )
        options["nodal_coarsen"] = 4  # a node's block counts by its largest row sum
    if half_sweeps and not given.mentions(_BOOMERAMG + "nodal", _BOOMERAMG + "vec_interp"):
        # Aggressive coarsening and half sweeps: more iterations, but much less time for each.
        options |= {"agg_nl": int(dimension > 1), "agg_num_paths": 2, "no_CF": True}
        if not given.mentions(_BOOMERAMG + "relax_type_all"):  # which these would outrank
            # Without the l1 damping a sweep can diverge on several ranks, and CG breaks down.
            options["relax_type_down"] = "l1-Gauss-Seidel"
            options["relax_type_up"] = "backward-l1-Gauss-Seidel"
    elif dimension == 3:
        options["strong_threshold"] = 0.5  # as Hypre's manual advises for 3D
    return {_BOOMERAMG + name: value for name, value in options.items()}


def interpolates_modes(given: Options) -> bool:
    """Whether the user has asked BoomerAMG to use the rigid body modes."""
    return given.number(_BOOMERAMG + "vec_interp_variant") > 0


def has_coarse_grid(matrix: Sparse) -> bool:
    """Whether BoomerAMG is sure to find one. Collective.

    It passes over each row whose sum is nearly its diagonal entry or more, as in a short time step.
    With no coarse grid it applies the downward sweep alone, so that CG needs a symmetric one.
    """
    bounds = _ROW_SUM * np.abs(matrix.diagonal)
    first_component = np.arange(bounds.size) % matrix.mat.getBlockSize() == 0
    found = (np.abs(matrix.apply(first_component)) < bounds)[first_component].any()
    return anywhere(matrix.mat.comm.tompi4py(), found)


def set_up_needs_diagonal(pc: PETSc.PC) -> bool:
    """Whether Hypre, with the active options, would fail on a zero in the diagonal.

    It would do so on one rank alone, and every later call to Hypre would fail too.
    """
    if pc.getType() != "hypre" or pc.getHYPREType() != "boomeramg":
        return False
    database = PETSc.Options((pc.getOptionsPrefix() or "") + _BOOMERAMG)
    names = (database.getString(f"relax_type_{sweep}", "") for sweep in ("all", "down", "up"))
    return any(
        word in name.lower() for name in names for word in ("l1-gauss", "l1scaled-sor", "cheb")
    )


def sweeps_need_diagonal(pc: PETSc.PC) -> bool:
    """Whether a preconditioner that is set up has PETSc's Gauss-Seidel, which stops at a zero."""
    if pc.getType() == "gamg" and pc.getMGLevels() > 1:
        pc = pc.getMGSmoother(pc.getMGLevels() - 1).pc
    return bool(pc.getType() == "sor")


def separate_components(mat: PETSc.Mat) -> PETSc.Mat:
    """A new matrix with the entries of `mat` that couple a component of a vector with itself.

    In elasticity Korn's inequality bounds the condition of `mat` relative to it, whatever the
    mesh size. Its hierarchy takes a third of the memory.
    """
    (starts, columns, values), components = mat.getValuesCSR(), mat.getBlockSize()
    of_rows = (np.arange(len(starts) - 1) % components).astype(np.int8)
    of_columns = np.remainder(columns, components, out=np.empty(len(columns), np.int8))
    kept = np.flatnonzero(of_columns == of_rows.repeat(np.diff(starts)))
    del of_columns  # memory peaks here, so that each large array goes as soon as it can
    columns = columns[kept]
    values = values[kept]
    csr = (kept.searchsorted(starts).astype(starts.dtype), columns, values)
    return PETSc.Mat().createAIJ(mat.getSizes(), bsize=components, csr=csr, comm=mat.comm)


def gamg_options(given: Options, *, symmetric: bool, components: int) -> dict[str, OptionValue]:
    """PETSc's smoothed aggregation."""
    if symmetric and components > 1:
        return {
            "pc_gamg_threshold": _GAMG_VECTOR_THRESHOLD,
            # PETSc's margin of 1.1 on the estimated largest eigenvalue is too small near one.
            "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3",
        }
    options: dict[str, OptionValue] = {"pc_gamg_threshold": _GAMG_THRESHOLD}
    if given.mentions("mg_levels_pc_type", "mg_levels_ksp_type"):
        return options  # half of our smoother and half of the user's may diverge
    # One symmetric Gauss-Seidel sweep beats Chebyshev smoothing, and needs no real spectrum.
    return options | {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }


def keeps_interpolation(pc: PETSc.PC) -> bool:
    """Whether `pc` may hold GAMG, which keeps its first interpolation for all later matrices."""
    return pc.getType() in ("gamg", "fieldsplit")


def has_drifted(comm: MPI.Comm, then: Array, now: Array, factor: float = _DRIFT) -> bool:
    """Whether two diagonals differ by more than a factor, but for the ones in Dirichlet rows."""
    moved = (then != now) & (then != 0) & (now != 0)
    logs = np.log(np.abs(now[moved] / then[moved]))
    if ((then == now) & (now != 1)).any():
        logs = np.append(logs, 0.0)
    ends = np.array([logs.max(initial=-np.inf), -logs.min(initial=np.inf)])
    return bool(maxima(comm, ends).sum() > np.log(factor))


class KeptHierarchy:
    """Lets the preconditioner that `ksp` has built from `mat` serve later matrices that are alike.

    The diagonal shows a change in the rough modes, and the energy of a `solution` one in the soft
    ones, as by a reaction term. Neither shows new soft modes, as those of a coefficient that turns
    anisotropic, so the iterations are limited too.

    Attributes:
        is_adopted: Whether the hierarchy belongs to an earlier matrix than the solver's.
    """

    def __init__(self, ksp: PETSc.KSP, mat: PETSc.Mat, solution: PETSc.Vec) -> None:
        self._ksp, self._soft, self._work = ksp, solution.copy(), solution.duplicate()
        self._energies = self._measure(mat)
        self._limit, self._iterations = ksp.getTolerances()[3], ksp.getIterationNumber()
        self.is_adopted = False
        ksp.pc.setReusePreconditioner(True)

    def _measure(self, mat: PETSc.Mat) -> Array:
        mat.mult(self._soft, self._work)
        energy = self._soft.dot(self._work)
        return np.append(mat.getDiagonal(self._work).array_r, energy)

    def note_solve(self) -> None:
        """Take in the iterations of the solve that has just ended."""
        if not self.is_adopted:
            self._iterations = max(self._iterations, self._ksp.getIterationNumber())

    def adopt(self, mat: PETSc.Mat) -> bool:
        """Put the hierarchy on trial for new entries, unless they have drifted too far."""
        comm, energies = mat.comm.tompi4py(), self._measure(mat)
        flipped = np.sign(energies[-1]) != np.sign(self._energies[-1])
        if flipped or has_drifted(comm, self._energies, energies, _SLIGHT_DRIFT):
            return False
        most = int(_SLIGHT_DRIFT * self._iterations) + _SPARE_ITERATIONS
        self._ksp.setTolerances(max_it=min(most, self._limit))
        self.is_adopted = True
        return True

    def give_up(self) -> None:
        """Have the solver follow its matrix again."""
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.setTolerances(max_it=self._limit)
        self._soft.destroy()
        self._work.destroy()
