"""The user's handle on a reduced problem."""

from collections.abc import Callable, Iterable
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .. import _checks
from .._constraints.multipliers import multipliers_of
from .._errors import InputError, ReglsError
from .._fixed import FixedArguments
from .._forms.entity_maps import checked_maps
from .._io.files import PathLike
from .._model.constraint import Constraint
from .._model.control import Control
from .._model.description import description_of
from .._model.interpolation import Interpolation
from .._model.measured_residuals import IntegralResidual, PointResidual
from .._model.residual import AnyResidual, listed_residuals
from .._model.state import State
from .._model.transient_state import TransientState
from .._mpi.collective import Array, anywhere, together
from .._mpi.groups import in_all_groups
from .._mpi.hosts import warn_if_transport_hangs
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import Product, as_product, shell, vector
from .._reduced.composition.system import ProblemDescription
from .._variables.coefficients import FUNCTION_OR_CONSTANT, FunctionOrConstant, entries, label
from .._variables.variable import Variable
from . import queries
from .call import Call, data_digest
from .compiled import CompiledProblem

_OUTDATED = "The data have changed since jacobian(); call it again."


class Problem(FixedArguments):
    """Minimise the sum of the residuals' terms over the controls, subject to the states.

    Every method is collective, and works at the current values of the controls, data, boundary
    values, weights and mesh coordinates. A `with` block closes the problem at its end.

    Args:
        states: A `State`, `TransientState` or `Interpolation`, or a list of them in any order.
            Those that feed each other are solved as one system.
        controls: A `Control`, Function or Constant, or a list of them.
        residuals: A `Residual`, `PointResidual`, `IntegralResidual` or prior, or a list of them.
        metric: "auto" measures steps in each control's regulariser where it has one, and "l2"
            always in a scaled, diagonal mass matrix.
        memory_budget: The bytes that each rank may spend on what grows with the time steps, and
            on stored Jacobians. What does not fit is computed again when it is needed.
        scratch: A folder for the steps that do not fit, which are then read instead.
        entity_maps: What `fem.form` takes for forms that hold submeshes, once for all of them.
        constraints: A `Constraint`, or a list of them. Only `solve` imposes them.
        ensemble: Spreads the experiments over groups of ranks, and joins rank i of every group.
            Each group has the same mesh and controls on a communicator of its own, and its own
            states and data. J is the sum over the groups. Every group lists the residuals and
            constraints that hold no state, which count once.

    Raises:
        InputError: If the parts do not fit together.

    Example:
        A source u whose state y is near to a target::

            state = State(inner(grad(y), grad(v)) * dx - u * v * dx, y, bcs=[bc])
            problem = Problem(state, u, [Residual(y - target), Residual(u, weight=1e-6)])
            print(problem.objective(), problem.gradient().norm())
    """

    _added = ("entity_maps", "scratch", "constraints", "ensemble")
    states: tuple[State | Interpolation, ...]
    controls: tuple[Control, ...]
    residuals: tuple[AnyResidual, ...]
    constraints: tuple[Constraint, ...]

    def __init__(
        self,
        states: State | Interpolation | Iterable[State | Interpolation],
        controls: Control | FunctionOrConstant | Iterable[Control | FunctionOrConstant],
        residuals: AnyResidual | Iterable[AnyResidual],
        *,
        metric: str = "auto",
        memory_budget: float = 2e9,
        scratch: PathLike | None = None,
        entity_maps: Any = None,
        constraints: Constraint | Iterable[Constraint] = (),
        ensemble: MPI.Comm | None = None,
    ) -> None:
        if ensemble is not None and not (isinstance(ensemble, MPI.Intracomm) and ensemble):
            raise InputError(
                "ensemble must be an MPI communicator that has not been freed, such as "
                f"MPI.COMM_WORLD.Split(mesh.comm.rank), not {_checks.kind_of(ensemble)}."
            )
        with in_all_groups(ensemble):
            self._keep_parts(states, controls, residuals, constraints, ensemble)
            _checks.choice("metric", metric, ("auto", "l2"))
            unlimited = isinstance(memory_budget, float) and memory_budget == np.inf
            description = ProblemDescription(
                [description_of(state) for state in self.states],
                [description_of(control) for control in self.controls],
                self.residuals,
                metric,
                np.inf if unlimited else _checks.number("memory_budget", memory_budget),
                checked_maps(entity_maps),
            )
        self._compiled = CompiledProblem(description, self._constraints, scratch, ensemble)
        warn_if_transport_hangs(self._compiled.groups.comm)
        self._compiled.check()

    def _keep_parts(
        self, states: Any, controls: Any, residuals: Any, constraints: Any, ensemble: object
    ) -> None:
        self._keep(states=tuple(_checks.listed("states", states, (State, Interpolation))))
        listed = _checks.listed("controls", controls, (Control, *FUNCTION_OR_CONSTANT))
        self._keep(
            controls=tuple(item if isinstance(item, Control) else Control(item) for item in listed),
            residuals=tuple(listed_residuals(residuals)),
        )
        for name in ("states", "controls", "residuals"):
            items = getattr(self, name)
            if not items:
                who = "a problem" if ensemble is None else "each group of an ensemble"
                raise InputError(f"{name} is empty; {who} needs at least one.")
            if len(set(map(id, items))) < len(items):
                raise InputError(f"{name} lists the same object twice.")
        self._constraints = _checks.listed("constraints", constraints, (Constraint,))
        # A subclass may have an attribute of this name.
        vars(self).setdefault("constraints", tuple(self._constraints))
        if len(set(self._constraints)) < len(self._constraints):
            raise InputError("constraints lists the same object twice.")

    def objective(self) -> float:
        """Return J. The states receive their solutions."""
        with self._compiled.whole_call("objective") as call:
            return self._compiled.solve_and_keep(call).objective

    def gradient(self) -> PETSc.Vec:
        """The derivative of J by each dof of the controls, zero at pinned dofs.

        Each rank holds its owned dofs of the first control, step after step, then of the second,
        and so on. Rank 0 owns the entries of Constants.
        """
        with self._compiled.whole_call("gradient") as call:
            gradient = self._compiled.solve_and_keep(call).linearize().gradient
            return vector(self._compiled.comm, self._compiled.groups.spread(gradient.array_r))

    def jacobian(self) -> PETSc.Mat:
        """The derivative G of the residual vector R, with J = ½‖R‖², as a matrix-free matrix.

        Its columns are laid out as `gradient()`. It stays at the controls and weights of this
        call, and refuses to work once the data have changed.
        """
        with self._compiled.whole_call("jacobian") as call:
            inner = self._compiled.solve_and_keep(call).linearize().jacobian(TIGHT)
        reduced, system = call.reduced, call.reduced.system
        data, seen, groups = data_digest(system), system.workspace.dry_run, self._compiled.groups

        def guarded(product: Product) -> Product:
            def apply(x: Array) -> Array:
                with groups.together():
                    if self._compiled.reduced() is not reduced or data_digest(system) != data:
                        raise ReglsError(_OUTDATED)
                with self._compiled.whole_call("a product with jacobian()") as now:
                    # The digest sees the last step only, and the dry run of on_step all of them.
                    same_steps = system.workspace.has_step_data_of(seen)
                    if not all(groups.gathered(now.reduced is reduced and same_steps)):
                        raise ReglsError(_OUTDATED)
                    return product(x)

            return apply

        forward, back = (guarded(as_product(inner, adjoint=adjoint)) for adjoint in (False, True))
        ends = np.cumsum([0, *groups.gathered(inner.getLocalSize()[0])])
        return shell(
            self._compiled.comm,
            (int(ends[-1]), reduced.layout.size),
            lambda x: groups.stacked(forward(groups.owned(x))),
            lambda rows: groups.spread(back(rows[ends[groups.index] : ends[groups.index + 1]])),
        )

    def residual(self) -> PETSc.Vec:
        """Return R, in the rows of `jacobian()`, so that GᵀR is the gradient."""
        with self._compiled.whole_call("residual") as call:
            rows = self._compiled.solve_and_keep(call).linearize().residual()
            return vector(self._compiled.comm, self._compiled.groups.stacked(rows.array_r))

    def predict(self, residual: PointResidual | IntegralResidual) -> Array:
        """The model's values for these data, on every rank, in the shape of `residual.values`.

        They include `combine` and `transform`. A missing value is predicted too, unless its point
        is off the mesh. The residual need not be one of the problem's.
        """
        predicted = queries.predict(self._compiled, residual, "predict").values
        return predicted.reshape(np.shape(residual.values))

    def tangent(self, y: fem.Function, direction: Any) -> fem.Function | list[fem.Function]:
        """The change of a state along a change of the controls, to first order.

        Args:
            y: The Function of a state, or the target of an `Interpolation`.
            direction: A Function in the control's space, a number or an array; for a per-step
                control that, or one for each step. With several controls, a list of those. Or a
                `PETSc.Vec` laid out as `gradient()`. Pinned dofs do not move.

        Returns:
            A new Function; for a transient state a list, with one for each of t_1..t_N.
        """
        return queries.tangent(self._compiled, y, direction)

    def adjoint(self, y: fem.Function) -> fem.Function | list[fem.Function]:
        """The λ that makes J + Σ F(y, u; λ) stationary in the states, shaped as `tangent`.

        It solves (dF/dy)ᵀ λ = -dJ/dy, and is zero at the Dirichlet dofs.
        """
        return queries.adjoint(self._compiled, y)

    def multiplier(self, constraint: Constraint) -> Any:
        """The Lagrange multipliers of a constraint, as the latest `solve` left them.

        Returns:
            A number; for a pointwise constraint a Function with one at each node. With components,
            a list of those. If it holds at several times, an array or a list with one for each.
        """
        if not any(constraint is own for own in self._constraints):
            raise InputError("multiplier takes one of the problem's constraints.")
        with self._compiled.call() as call:
            return multipliers_of(call.reduced.system, self._constraints.index(constraint))

    @property
    def times(self) -> Array | None:
        """The times t_0..t_N, or None if all states are steady."""
        return next((s.times for s in self.states if isinstance(s, TransientState)), None)

    def get_series(self, function: FunctionOrConstant) -> Array:
        """A copy of a transient state at t_0..t_N, or of a per-step control at t_1..t_N.

        The target of an `Interpolation` that follows the time is given at t_1..t_N too. Each row
        is laid out as `function.x.array` on this rank, or has the shape of a Constant.
        """
        with self._compiled.call() as call:
            variable = self._timed_variable(call, function)
            levels = self._compiled.steps_of(call, variable)
            series = np.empty((len(levels), entries(function).size))
            for row, values in zip(series, self._compiled.series(call, variable), strict=True):
                row[:] = values
        is_function = isinstance(function, fem.Function)
        return series if is_function else series.reshape(-1, *function.ufl_shape)

    def set_series(
        self, control: FunctionOrConstant, values: ArrayLike | Callable[[float], object]
    ) -> None:
        """Give a per-step control its values at t_1..t_N.

        Args:
            control: Its Function or Constant.
            values: An array as from `get_series`, or a function of t that returns one such row or,
                for a Function, anything that `Function.interpolate` takes.
        """
        with self._compiled.call() as call:
            layout, clock = call.reduced.layout, call.reduced.system.clock
            variable = self._timed_variable(call, control)
            if variable not in layout.variables or clock is None:
                raise InputError("set_series takes a per-step control; states are solved for.")
            u = call.u.copy()
            with together(variable.comm):
                rows = values if callable(values) else _checks.reals("values", values)
                if not callable(rows) and rows.shape[:1] != (variable.depth,):
                    raise InputError(
                        f"values needs one row for each of the {variable.depth} steps."
                    )
            for step, target in enumerate(layout.part(u, variable)):
                with together(variable.comm):
                    row = rows(float(clock.times[step + 1])) if callable(rows) else rows[step]
                    variable.assign(row)
                target[:] = variable.read()
            if anywhere(variable.comm, not np.isfinite(u).all()):
                raise InputError("values holds NaN or infinity.")
            call.u = u

    @staticmethod
    def _timed_variable(call: Call, function: FunctionOrConstant) -> Variable:
        for variable in call.reduced.system.workspace.variables_among([function]):
            if variable.timed and variable.source is variable:
                return variable
        what = label(function) if isinstance(function, FUNCTION_OR_CONSTANT) else "argument"
        raise InputError(
            f"The {what} is not the y of a TransientState or a per-step control's u, nor a target "
            "that follows the time."
        )

    def close(self) -> None:
        """Release the PETSc objects. The Functions keep their values."""
        self._compiled.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def compiled_of(caller: str, problem: object) -> CompiledProblem:
    """Return the compiled form of the `problem` that the public function `caller` was given."""
    if not isinstance(problem, Problem):
        raise InputError(f"{caller} needs a Problem, not {_checks.kind_of(problem)}.")
    return problem._compiled  # noqa: SLF001
