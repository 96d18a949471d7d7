"""The switches of the fast paths.

A fast path saves time or solves. It changes no answer, except perhaps which of several roots or
minima is found. Users cannot reach these switches. Tests turn each one off to compare the answers,
and benchmarks do so to measure the gain.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields


@dataclass(slots=True)
class FastPaths:
    """One switch for each fast path. Set them alike on all ranks, before a `Problem` is made."""

    shared_matrices: bool = True
    """Steady linear states with equal matrices are solved as one block."""

    combined_loads: bool = True
    """A load that is a linear combination of other loads gets that combination of solutions."""

    reciprocity: bool = True
    """Products with the Jacobian use one stored adjoint field for each receiver."""

    shared_receivers: bool = True
    """The groups of an ensemble share out the adjoint fields that all of them need."""

    dense_jacobian: bool = True
    """The Jacobian of a survey with few data is formed, once its products would pay for that."""

    cell_tensor: bool = True
    """dF/du of many sources or steps comes from one tensor for each cell."""

    affine_residuals: bool = True
    """An affine F comes from its matrices, without a pass over the mesh."""

    chord_steps: bool = True
    """Newton's method first takes steps with a factorisation that is at hand."""

    predicted_steps: bool = True
    """A time step starts from the increment that it had at nearby controls."""

    assembled_squares: bool = True
    """A sum of squares over cells uses assembled forms instead of its quadrature points."""

    chebyshev_metric: bool = True
    """The metric is inverted by a Chebyshev polynomial instead of a solve."""

    state_penalties: bool = True
    """The metric takes in the penalties that reach a control through states."""

    constraint_preconditioner: bool = True
    """A factor of the optimality system preconditions the steps under pointwise constraints."""

    eliminated_constants: bool = True
    """Constants beside a field follow its changes, in the metric of the steps."""

    krylov_recycling: bool = True
    """CG starts from the directions of earlier iterates."""

    reorthogonalisation: bool = True
    """CG keeps its residuals orthogonal."""

    rough_products: bool = True
    """Iterative tangent and adjoint solves within a step are only as accurate as the step."""

    anderson_steps: bool = True
    """Gauss-Newton steps near a minimum with a large residual are accelerated."""

    geodesic_steps: bool = True
    """A Krylov step that would be rejected is first corrected for the bend of R."""

    quasi_newton_steps: bool = True
    """L-BFGS steps replace Gauss-Newton steps while they gain more for each solve."""

    symmetric_solvers: bool = True
    """A symmetric matrix gets Cholesky's method or CG."""

    cholmod_factors: bool = True
    """CHOLMOD factorises a small symmetric matrix in 3D, or one that many states share."""

    kept_hierarchies: bool = True
    """BoomerAMG is not set up again for a symmetric matrix that has hardly changed."""

    deflated_pins: bool = True
    """A field split or a preconditioner from P solves exactly along the null vectors."""

    diagonal_solves: bool = True
    """A diagonal matrix is solved with by division."""

    block_solves: bool = True
    """A factor solves for many loads in one call."""

    redundant_factors: bool = True
    """Each of several ranks factorises a whole copy of a small matrix."""

    fused_checks: bool = True
    """A solution by a factor for one field passes all its checks in one reduction."""

    dropped_zeros: bool = True
    """Entries that the elements make zero are left out of a matrix."""

    form_families: bool = True
    """Forms that differ only in coefficients, numbers or tags are compiled once."""

    joint_compiling: bool = True
    """Small forms that will probably be needed are compiled along with the next one that is."""

    rescaled_eigenpairs: bool = True
    """`laplace` with a fitted noise scales the eigenpairs that it has found for the stated one."""

    quick_tables: bool = True
    """Blocks of plain numbers and of dates in a table are read at once."""


fast_paths = FastPaths()
NAMES = tuple(field.name for field in fields(FastPaths))


@contextmanager
def without(*names: str) -> Iterator[None]:
    """Turn the named fast paths off within the block."""
    before = {name: getattr(fast_paths, name) for name in names}
    for name in names:
        setattr(fast_paths, name, False)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(fast_paths, name, value)
