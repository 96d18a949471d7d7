"""Which linear solver a matrix gets, and that solver's default options.

The methods of a plan are:

    small      PETSc's own factorisation or CHOLMOD's, of which each rank makes its own
    direct     MUMPS, or the user's factorisation
    iterative  CG, or GMRES for a nonsymmetric matrix, with multigrid or the user's preconditioner
    gmres      the same with GMRES in any case
    boomeramg  for elasticity: "iterative" with BoomerAMG on the separate components
    gamg       for elasticity: "iterative" with GAMG and the rigid body modes
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from petsc4py import PETSc

from .._errors import InputError
from .._switches import fast_paths
from .events import Tally
from .fields import Fields
from .matrices import Sparse
from .multigrid import boomeramg_options, gamg_options, has_coarse_grid, interpolates_modes
from .options import Options, OptionValue
from .scaling import Balance, Magnitudes, find_balance
from .singularity import NullSpace
from .splits import Split

FACTORISATIONS = ("small", "direct")
CHOICES = ("ksp_type", "pc_type", "ksp_rtol", "ksp_atol", "ksp_norm_type")
"""A user who sets one of these options gets that solver, without our fast paths."""
_FOR_EACH_SOLVE = ("ksp_view", "ksp_monitor", "ksp_converged_reason", "ksp_diagonal_scale")
HAS_HYPRE = bool(PETSc.Sys.hasExternalPackage("hypre"))
_HAS_CHOLMOD = bool(PETSc.Sys.hasExternalPackage("cholmod"))
_PACKAGE = next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), "petsc")
HAS_FACTORISER = _PACKAGE != "petsc"
"""Whether a matrix on several ranks can be factorised."""

_DIRECT_UP_TO = {1: float("inf"), 2: 1_500_000, 3: 25_000}
"""The unknowns up to which "auto" factorises, by dimension.

These are estimates. A higher limit costs memory and a long set-up, above all in 3D, and a lower one
slows runs with many solves for each matrix.
"""
_RANKS_FOR_FACTORS = 16
"""Beyond so many ranks, the limits for a factorisation fall in proportion to the ranks.

MUMPS orders the matrix and gathers the loads on one rank, and its triangular solves follow a tree.
It therefore gains little from more ranks, while multigrid goes on gaining. The number is an
estimate, which keeps a workstation's limits as they are, and leaves 94,000 unknowns in 2D to 256
ranks.
"""
_RESCUE_UP_TO = {1: float("inf"), 2: 5_000_000, 3: 400_000}
"""The unknowns up to which a factorisation follows a failed multigrid solve.

These too are estimates, of the size at which a factor would exhaust the memory.
"""
HUGE_FACTOR = {1: float("inf"), 2: 5_000_000, 3: 100_000}
"""The unknowns from which a factorisation may take gigabytes and minutes, and warns."""
_SMALL_PLANE = 12_000
"""The unknowns in 2D up to which PETSc's own serial LU beats the fixed cost of each call to MUMPS.

It is slower to set up and faster to apply, so that a higher limit slows short runs and a lower one
long runs.
"""
_SMALL_SYMMETRIC = 1_000_000
"""The nonzeros up to which PETSc's own Cholesky factor beats that of MUMPS in 2D.

It takes three times as long to set up and a third of the time to apply, which pays from about 30
solves on.
"""
_SMALL_SOLID = 10_000
"""The nonzeros up to which PETSc's own factors are used in 3D.

They fall behind with the nonzeros, of which vectors and higher degrees have many. For 1,677
displacements they took seven times as long as MUMPS.
"""
_WIDE_BLOCK, _SMALL_FOR_BLOCKS = 8, 2_000
"""From so many right-hand sides at once, and so many unknowns, MUMPS is the faster in 2D too.

A block of loads shares the fixed cost of a call.
"""

_MOST_REFUSALS = 3
"""Once CHOLMOD has refused so many matrices of an operator, later calls do not try it either.

PETSc leaks half a copy of each matrix that it refuses. One or two may come from far trial points.
"""

_REDUNDANT, _REDUNDANT_PLANE = 400_000, 2_000_000
"""Each rank factorises a whole copy if the nonzeros times the ranks stay within the first.

At that size a factorisation takes some tens of milliseconds, of which MUMPS would save part. The
second is for PETSc's own factors in 2D, whose solves are so much faster that few ranks of MUMPS do
not catch up, if there are `MANY_SOLVES`.
"""
MANY_SOLVES = 30
"""About so many solves with one of PETSc's own factors in 2D repay its slower set-up."""
_FEW_RANKS = 16
"""More ranks count as so many in that product, since they do not speed up so small a factor."""

_FOR_ELASTICITY = ("boomeramg", "gamg")
_SLENDER = 3.0
"""The slenderness of a beam of 5:1 or a plate of 10:1, from about which GAMG is the faster.

BoomerAMG knows no rotations, so that its iterations grow with a body's slenderness.
"""
_ITERATIONS_BEFORE_GAMG = 200
"""After so many iterations on an elastic body, BoomerAMG gives way to GAMG.

A compact body takes 40 to 100. Far more mean that stiff parts rotate in a soft one.
"""
_MOST_ITERATIONS, _MOST_CHOSEN_ITERATIONS = 1000, 10_000
"""The limits on the iterations with our multigrid, and with a preconditioner of the user's.

Multigrid that suits the matrix needs a tenth of the first, and a higher limit only delays the next
method. The second is PETSc's default.
"""
_GMRES_RESTART = 100
"""GMRES restarts after so many iterations, in place of PETSc's 30.

Each restart slows the convergence, and each iteration before it keeps one more vector.
"""
ZERO_PIVOT = 1e-300
"""PETSc's test for a zero pivot is absolute, so that any larger limit would depend on the units."""
_NULL_PIVOT = 1e-14
"""MUMPS counts a pivot as null below this share of the matrix's norm.

That is some fifty rounding errors. A smaller limit misses singular matrices, and a larger one
refuses ill-conditioned ones.
"""
_FILL = 12
"""PETSc's own factor gets room for so many times the matrix's entries, as a large plane mesh needs.

With its default of 5, the symbolic phase has to allocate again and again.
"""
_SPARE_WORKSPACE = 100
"""MUMPS gets this percentage of memory beyond its estimate, since it fails if pivots need more."""
_HELD_BY_MUMPS, _HELD_BY_HYPRE, _HELD_BY_NESTED = 5, 2, 10
"""About how many communicators MUMPS holds, and Hypre, and a preconditioner with solvers inside.

The last has room for two factors by MUMPS, as in a split into two fields.
"""


@dataclass
class Plan:
    """How to solve with the matrices of one operator, and what has been learnt about them.

    Attributes:
        methods: The methods left to try, best first.
        options: The user's PETSc options.
        dimension: That of the mesh, which decides the fill of a factorisation.
        tally: The counters that the solves add to.
        fields: The fields of the unknown; None stands for one.
        nullspace: The null space along which the matrices have been made regular.
        rigid_body_modes: Those of the unknown, if it has the shape of a displacement.
        splits: The parts of the unknown, for a field split preconditioner.
        divides: Whether a diagonal matrix is solved with by division, instead of by `methods`.
        has_dense_rows: Whether an unknown is coupled to a whole mesh, as one in a Real space is.
        sharers: The most equations that are solved with one matrix at once.
        has_few_solves: Whether each matrix is known to serve fewer than `MANY_SOLVES`.
        symmetric: True until a matrix of the operator is found not to be.
        coarsens: True until BoomerAMG may find no coarse grid for a symmetric matrix.
        is_redundant: Whether each of several ranks factorises a whole copy of the latest matrix.
        elastic: Whether the latest matrix, or a user's option, is that of an elastic body.
        balance: The units in which the latest matrix was solved.
        description: The name of the latest solver, for the log and for messages.
        epoch: How many times the plan has forgotten what it had learnt.
    """

    methods: list[str]
    options: Options
    dimension: int
    tally: Tally = field(default_factory=Tally)
    fields: Fields | None = None
    nullspace: NullSpace | None = None
    rigid_body_modes: PETSc.NullSpace | None = None
    splits: list[Split] = field(default_factory=list)
    divides: bool = False
    has_dense_rows: bool = False
    sharers: int = 1
    has_few_solves: bool = False
    # What the matrices and their solves teach:
    symmetric: bool = True
    coarsens: bool = True
    is_redundant: bool = False
    elastic: bool = False
    balance: Balance | None = None
    description: str = "no solver yet"
    epoch: int = 0
    _first_methods: list[str] | None = None
    _is_due: bool = False
    _refusals: int = 0

    def restart(self) -> None:
        """Have the next new matrix solved as if it were the first. Old ones keep their solvers."""
        self._first_methods = self._first_methods or list(self.methods)
        self._is_due = True

    def expect_new_matrix(self) -> None:
        """Forget what has been learnt, if `restart` has asked for that."""
        if self._is_due and self._first_methods is not None:
            self.methods[:], self.balance = self._first_methods, None
            self.symmetric = self.coarsens = True
            self._is_due = False
            self.epoch += 1

    @property
    def factorises(self) -> bool:
        """Whether the method that is tried first is a factorisation."""
        return self.methods[0] in FACTORISATIONS

    def prefer_multigrid(self) -> None:
        """Try multigrid before any factorisation, unless the user has chosen a preconditioner."""
        if self.factorises and self.options.get("pc_type") is None:
            self.methods[:] = ["iterative", "gmres", "direct"]

    def configuration(self, method: str) -> tuple[str, bool, bool, bool]:
        """What the default options depend on. A change of it needs a new solver."""
        return method, self.symmetric, self.coarsens, self.is_redundant

    @cached_property
    def factor_transposes(self) -> bool:
        """Whether a factor of A solves with Aᵀ too. SuperLU_DIST's answers for A instead."""
        return (self.options.get("pc_factor_mat_solver_type") or _PACKAGE) in ("mumps", "petsc")

    @cached_property
    def has_own_factors(self) -> bool:
        """Whether a factor is applied directly: the user neither chooses nor watches a KSP."""
        return self.factor_transposes and not self.options.mentions(*CHOICES, *_FOR_EACH_SOLVE)

    @cached_property
    def _is_untouched(self) -> bool:
        return self.has_own_factors and not self.options.mentions("pc_", "mat_")

    @property
    def prefers_cholmod(self) -> bool:
        """Whether "small" is CHOLMOD. In 3D and for wide blocks it is twice as fast as MUMPS."""
        gains = self.dimension == 3 or (self.dimension == 2 and self.sharers >= _WIDE_BLOCK)
        suits = self.symmetric and self._refusals < _MOST_REFUSALS and self._is_untouched
        return _HAS_CHOLMOD and fast_paths.cholmod_factors and gains and suits

    def give_up(self, count: int) -> None:
        """Drop so many methods, which have failed where the next one has not."""
        self._refusals += self.methods[0] == "small" and self.prefers_cholmod
        del self.methods[:count]

    def destroy(self) -> None:
        for modes in (self.rigid_body_modes, *(split.near_nullspace for split in self.splits)):
            if modes is not None:
                modes.destroy()

    def expect_elasticity(self, request: str, slenderness: Callable[[], float]) -> None:
        """Put the methods for elasticity first, unless the user's options name a multigrid."""
        if not HAS_HYPRE or self.options.mentions("pc_type", "pc_hypre"):
            return
        slender = request == "auto" and slenderness() > _SLENDER
        self.methods[:0] = ["gamg"] if slender else _FOR_ELASTICITY

    def review(self, matrix: Sparse, magnitudes: Magnitudes) -> None:
        """Learn a new matrix's symmetry and units, and drop the methods that do not suit it."""
        if self.symmetric:
            self.symmetric = fast_paths.symmetric_solvers and magnitudes.is_symmetric(matrix)
        self.balance = find_balance(magnitudes, self.symmetric, self.balance)
        if self.rigid_body_modes is not None:
            # A rotation mixes the components, so that they must share a unit and be coupled.
            self.elastic = self.balance is None and magnitudes.couples_all_fields()
            self.elastic |= interpolates_modes(self.options)
            if not self.elastic:
                self.methods[:] = [name for name in self.methods if name not in _FOR_ELASTICITY]
        if HAS_HYPRE and self.symmetric and self.methods[0] in ("iterative", "boomeramg"):
            self.coarsens = self.coarsens and has_coarse_grid(matrix)
        if self.methods[0] == "small" and self.dimension > 1 and self._needs_mumps(matrix.mat):
            del self.methods[0]
        if magnitudes.fields.comm.size > 1 and self.factorises:
            self._review_copies(matrix.mat)

    def _review_copies(self, mat: PETSc.Mat) -> None:
        """Decide whether each rank factorises the whole matrix. PETSc's own factor needs that."""
        # The loads of a wide block share MUMPS's messages, and the ranks share their work.
        wanted = fast_paths.redundant_factors and self.sharers < _WIDE_BLOCK
        entries = float("inf")
        if wanted and self._is_untouched:
            entries = mat.getInfo()["nz_used"] * min(mat.comm.size, _FEW_RANKS)
        small = self.methods[0] == "small"
        repays = small and self.dimension < 3 and not self.has_few_solves
        limit = _REDUNDANT_PLANE if repays else _REDUNDANT
        self.is_redundant = entries <= limit
        if small and not self.is_redundant:
            del self.methods[0]

    def _needs_mumps(self, mat: PETSc.Mat) -> bool:
        """Whether MUMPS is faster than PETSc's own factorisation."""
        size, nonzeros = mat.getSize()[0], mat.getInfo()["nz_used"]
        if self.dimension == 3:
            large = nonzeros > _SMALL_SOLID and not self.prefers_cholmod
        else:
            large = size > _SMALL_PLANE and (not self.symmetric or nonzeros > _SMALL_SYMMETRIC)
        wide = self.sharers >= _WIDE_BLOCK and size > _SMALL_FOR_BLOCKS
        return bool(large or (wide and not self.prefers_cholmod))


def calls_for_multigrid(size: int, ranks: int, dimension: int) -> bool:
    """Whether a matrix with so many rows is too large to be factorised as a matter of course."""
    return size * max(ranks / _RANKS_FOR_FACTORS, 1) > _DIRECT_UP_TO[dimension]


def is_huge(size: int, ranks: int, dimension: int) -> bool:
    """Whether its factorisation would be so costly on these ranks that the user should act."""
    return size * max(ranks / _RANKS_FOR_FACTORS, 1) > HUGE_FACTOR[dimension]


def choose_methods(
    request: str, options: Options, *, size: int, ranks: int, dimension: int, elliptic: bool
) -> list[str]:
    """The methods to try in turn. `elliptic` says that the space is one that AMG is made for."""
    preconditioner = options.get("pc_type")
    if preconditioner in ("lu", "cholesky"):
        return ["direct"]
    if preconditioner is not None or request == "amg":
        return ["iterative", "gmres"]
    direct = ["direct"] if ranks == 1 or HAS_FACTORISER else []
    if request == "direct":
        if not direct:
            raise InputError('linear_solver="direct" needs a PETSc with MUMPS on several ranks.')
        return direct
    if not direct or (elliptic and calls_for_multigrid(size, ranks, dimension)):
        return ["iterative", "gmres"] + (direct if size <= _RESCUE_UP_TO[dimension] else [])
    untouched = options.get("pc_factor_mat_solver_type") is None
    if elliptic and untouched:
        return ["small", "direct"]
    return direct


def communicators_held(method: str, options: Options) -> int:
    """About how many MPI communicators one solver's libraries hold."""
    if method in FACTORISATIONS:
        own = method == "small" or options.get("pc_factor_mat_solver_type") == "petsc"
        return 0 if own else _HELD_BY_MUMPS
    preconditioner = options.get("pc_type")
    if preconditioner is None:
        return _HELD_BY_HYPRE * (HAS_HYPRE and method != "gamg")
    # Any other may have factorisations inside.
    return 0 if preconditioner in ("none", "jacobi", "sor", "ilu", "icc") else _HELD_BY_NESTED


def default_options(method: str, plan: Plan, block_size: int) -> dict[str, OptionValue]:
    """The options of `method` that apply unless the user sets them."""
    if method in FACTORISATIONS:
        return _factorisation(method, plan)
    chosen = plan.options.get("pc_type")
    preconditioner = chosen or ("hypre" if HAS_HYPRE and method != "gamg" else "gamg")
    limit = _ITERATIONS_BEFORE_GAMG if method == "boomeramg" else _MOST_ITERATIONS
    for_cg = plan.symmetric and method != "gmres"
    options: dict[str, OptionValue] = {
        "ksp_type": "cg" if for_cg else "gmres",
        "ksp_gmres_restart": _GMRES_RESTART,
        "ksp_max_it": _MOST_CHOSEN_ITERATIONS if chosen else limit,
        "ksp_atol": 0.0,
        "pc_type": preconditioner,
    }
    if preconditioner == "fieldsplit":
        options["ksp_type"] = "fgmres"  # the inner solvers may iterate
    elif preconditioner == "gamg":
        options |= gamg_options(plan.options, symmetric=plan.symmetric, components=block_size)
    elif preconditioner == "hypre":
        options |= boomeramg_options(
            plan.options,
            half_sweeps=for_cg and plan.coarsens,
            elastic=plan.elastic,
            dimension=plan.dimension,
        )
    return options


def _factorisation(method: str, plan: Plan) -> dict[str, OptionValue]:
    small = method == "small"
    own = "cholmod" if plan.prefers_cholmod else "petsc"
    package = plan.options.get("pc_factor_mat_solver_type") or (own if small else _PACKAGE)
    has_cholesky = small or package in ("mumps", "cholmod")
    options: dict[str, OptionValue] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if plan.symmetric and has_cholesky else "lu",
        "pc_factor_mat_solver_type": package,
    }
    if package == "petsc":
        options["pc_factor_zeropivot"] = ZERO_PIVOT
    if small and package == "petsc":
        options |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_fill": _FILL}
    elif small:
        options["mat_cholmod_print"] = 0  # an indefinite matrix just goes on to MUMPS
    if package == "mumps":
        # Null pivots are counted, or a singular matrix would give an arbitrary solution.
        options |= {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": _NULL_PIVOT}
        options["mat_mumps_icntl_14"] = _SPARE_WORKSPACE
        if plan.dimension < 3:
            # Minimum fill orders a plane mesh far faster than nested dissection, and as well.
            # A dense row would slow it down, unlike the minimum degree that looks for those.
            options["mat_mumps_icntl_7"] = 6 if plan.has_dense_rows else 2
    return options


def describe(ksp: PETSc.KSP) -> str:
    """Name the solver for the log."""
    kind = ksp.pc.getType()
    if kind in ("lu", "cholesky"):
        package = ksp.pc.getFactorSolverType()
        package = {"mumps": "MUMPS", "petsc": "PETSc"}.get(package, package)
        name = f"{package} {'LU' if kind == 'lu' else 'Cholesky'}"
    elif kind == "hypre":
        name = "Hypre " + ksp.pc.getHYPREType().replace("boomeramg", "BoomerAMG")
    else:
        name = "GAMG" if kind == "gamg" else kind
    return name if ksp.getType() == "preonly" else f"{ksp.getType().upper()} with {name}"
