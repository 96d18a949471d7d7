"""The user's handle on the Gaussian approximation of the posterior."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from .. import _checks
from .._ensemble.agreement import refuse_difference
from .._errors import InputError, ReglsError
from .._model.control import Control
from .._model.interpolation import Interpolation
from .._model.measured_residuals import checked_scalar_form
from .._model.state import State
from .._mpi.agreement import agreed
from .._mpi.collective import Array, anywhere
from .._problem.call import Call, data_digest
from .._problem.compiled import CompiledProblem
from .._reduced.outputs import FormOutput, Moment, VariableOutput, check_known, moments
from .._solve.result import SharedResult
from .._variables.coefficients import FUNCTION_OR_CONSTANT, FunctionOrConstant, label
from .._variables.variable import Variable
from .gaussian import Gaussian
from .importance import ImportanceSample
from .modes import modes_of
from .propagation import Propagation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Subject: TypeAlias = FunctionOrConstant | Control | State | Interpolation | ufl.Form
_STALE = "The mesh or the data have changed since laplace(); call it again."


class Posterior(SharedResult):
    """What `laplace` returns. Its methods are collective, and need the problem to be open.

    It stays at the controls and weights of that call, and leaves the user's Functions as they are.
    What needs the states is refused once the data have changed.

    Attributes:
        eigenvalues: Those of the data's Hessian relative to the prior, falling. Directions above 1
            are decided by the data. With Functions among the controls these are theirs; Constants
            without a definite prior are scaled to a unit diagonal instead.
        covariance: That of all entries of the Constants, in order; exact for any rank.
        correlation: The same, normalised. An entry that is held fixed is correlated with no other.
        std_error: The relative standard error of `std` for Functions; 0 if it is computed exactly.
            It rises from 0 once a transient state has had to be sampled where controls need not be.
        noise: The factor on the data's σ: 1, unless it was fitted.

    Example:
        >>> posterior = regls.laplace(problem)
        >>> deviation, draw = posterior.std(u), posterior.sample(u, seed=1)
    """

    def __init__(
        self, compiled: CompiledProblem, call: Call, gaussian: Gaussian, noise: float
    ) -> None:
        solution, reduced, self._groups = gaussian.centre.own, call.reduced, compiled.groups
        self._compiled, self._reduced, self._solution = compiled, reduced, solution
        self._gaussian, self._propagation = gaussian, Propagation(gaussian)
        self._modes = self._groups.spread(gaussian.modes)
        self._system, self._layout = reduced.system, reduced.layout
        self._bounds, values = self._layout.bounds(), solution.snapshot.values
        self._given = call.given | {(y, None): values.at(y, None) for y in self._system.guessed()}
        self._data, self._dry_run = data_digest(self._system), self._system.workspace.dry_run
        # Closing the problem releases all of the above, but leaves the plain numbers below.
        compiled.dependents[self] = [name for name in vars(self) if name != "_compiled"]
        self.eigenvalues, self.covariance = gaussian.eigenvalues, gaussian.covariance
        self.std_error, self.noise = gaussian.std_error, noise
        spread, both = np.sqrt(np.diag(self.covariance)), np.outer(*[gaussian.varying] * 2)
        with np.errstate(invalid="ignore"):
            ratios = self.covariance / np.outer(spread, spread)
        self.correlation: Array = np.where(both, ratios, np.eye(len(spread)))

    @contextmanager
    def _in_call(self, caller: str) -> Iterator[None]:
        with self._compiled.whole_call(caller) as call:
            if any(self._compiled.groups.gathered(call.reduced is not self._reduced)):
                raise ReglsError(_STALE)
            yield

    def _check_data(self) -> None:
        """Sweeps read the user's data, and would mix new ones with the states of the old."""
        same_steps = self._system.workspace.has_step_data_of(self._dry_run)
        if data_digest(self._system) != self._data or not same_steps:
            raise ReglsError(_STALE)

    def _variable(self, x: object, caller: str) -> Variable:
        """The variable of a control, a state or a target."""
        for variable in self._system.workspace.variables:
            if variable.coefficient is x and variable.source is variable:
                return variable
        if isinstance(x, FUNCTION_OR_CONSTANT):
            what = (
                f"the {label(x)}. For a part of a state, take .sub() of the whole one's result; "
                "for an earlier step, pass time="
            )
        elif isinstance(x, ufl.core.expr.Expr):
            what = "an expression. Multiply it by a measure, or make it an Interpolation's source"
        else:
            what = _checks.kind_of(x)
        raise InputError(
            f"The argument of {caller} must be a control, a state or an Interpolation of the "
            f"problem, or a scalar form, not {what}."
        )

    def _subject(
        self, x: Subject | None, control: Subject | None, time: object, caller: str
    ) -> FormOutput | tuple[Variable, list[Moment]]:
        """Return a form's output, or a variable with its times. All groups need the same kind."""
        found: FormOutput | tuple[Variable, list[Moment]]
        with self._groups.together():
            x, time = (
                _one_of(x, control, caller),
                agreed(self._groups.own, caller, time=time)["time"],
            )
            if isinstance(x, ufl.Form | fem.Form):
                found, kind = self._form(x, time, caller), "a form"
            else:
                variable, controls = self._variable(x, caller), self._layout.variables
                found, kind = (variable, self._moments(variable, time, caller)), "a state"
                if variable in controls:
                    kind = f"controls[{controls.index(variable)}]"
                    kind += f" at t = {time}" if variable.timed and time is not None else ""
        remedy = "All must pass the same control, or each one of its states, or each a form."
        refuse_difference(self._groups, f"the argument of {caller}", kind, remedy)
        return found

    def _form(self, x: object, time: object, caller: str) -> FormOutput:
        self._check_data()
        form = checked_scalar_form(f"The argument of {caller}", x)
        return FormOutput(self._solution, form, time, caller)

    def _moments(self, variable: Variable, time: object, caller: str) -> list[Moment]:
        times = moments(self._system, time, caller, timed=variable.timed)
        check_known(self._system, [variable], times)
        if not self._is_at_hand(variable, times):
            self._check_data()
        return times

    def _is_at_hand(self, variable: Variable, times: list[Moment]) -> bool:
        """Whether these are `_rows` of a vector like u: of a control, and not between two steps."""
        return variable in self._layout.variables and len(times[0]) == 1

    def _rows(self, u: Array, variable: Variable, times: list[Moment]) -> Array:
        return self._layout.part(u, variable)[[variable.row(level) for (level,) in times]]

    def _copies(self, variable: Variable, rows: Array, time: object, name: str) -> Any:
        if time is not None:
            variable = variable.steady()
        return variable.copies(rows, name)

    def std(
        self, x: Subject | None = None, *, time: float | None = None, control: Subject | None = None
    ) -> Any:
        """The standard deviation of a control, or to first order of what follows from them.

        Args:
            x: A control, a state or an `Interpolation`, or its Function or Constant; or a scalar
                UFL form of any of these.
            time: Any from t_0 to t_N. Between two steps x is interpolated linearly.
            control: Another name for `x`.

        Returns:
            A Function with that of each dof, an array for a Constant, or a float for a form. What
            changes in time gives one for each of t_1..t_N unless `time` is given: a list of
            Functions, or an array.
        """
        with self._in_call("std"):
            subject = self._subject(x, control, time, "std")
            if isinstance(subject, FormOutput):
                return _numbers(subject, np.sqrt(self._propagation.of_form(subject)))
            variable, times = subject
            if self._is_at_hand(variable, times):
                of_controls = self._groups.spread(self._gaussian.variances)
                variances = self._rows(of_controls, variable, times)
            else:
                variances = self._propagation.of_variable(variable, times)
                self.std_error = max(self.std_error, self._propagation.std_error)
            return self._copies(variable, np.sqrt(variances), time, "std")

    def sample(
        self,
        x: Subject | None = None,
        *,
        seed: int = 0,
        time: float | None = None,
        control: Subject | None = None,
    ) -> Any:
        """One draw, with the arguments and the shape of `std`. Those with one seed belong together.

        States and forms follow the controls' draw to first order. With Functions among the
        controls, draws repeat on the same partition only.
        """
        with self._in_call("sample"):
            agreed(self._groups.comm, "sample", seed=seed)
            seed = _checks.count("seed", seed)
            self._check_bounded()
            step = self._groups.spread(self._gaussian.draw(seed)[0])
            subject = self._subject(x, control, time, "sample")
            with self._groups.together():
                if isinstance(subject, FormOutput):
                    return _numbers(subject, subject.values() + subject.tangent(step))
                variable, times = subject
                if self._is_at_hand(variable, times):
                    rows = self._rows(self._solution.u.array_r + step, variable, times)
                else:
                    output = VariableOutput(self._solution, [(variable, when) for when in times])
                    shape = (len(times), variable.size)
                    rows = (output.values() + output.tangent(step)).reshape(shape)
            return self._copies(variable, rows, time, "sample")

    def _check_bounded(self) -> None:
        if anywhere(self._groups.comm, self._gaussian.unbounded.any()):
            raise InputError("Some Constants have infinite variance; give them a prior to sample.")

    @cached_property
    def modes(self) -> Sequence[Any]:
        """The direction that belongs to each of `eigenvalues`, of length 1 in the prior's norm.

        Each is shaped as `std` of the control, or with several controls is a list of those, as
        `Problem.tangent` takes it. Reading them is collective.
        """
        if self._compiled.reduced() is not self._reduced:
            raise ReglsError(_STALE)
        return modes_of(self._layout, self._modes)

    def check(self, samples: int = 100, *, seed: int = 0) -> float:
        """Test the Gaussian against the true J, by solving the states at `samples` draws.

        Returns:
            The effective sample size of their importance weights: `samples` if the posterior is
            this Gaussian, and near 1 if it is far from it. Below half there is a warning.
        """
        with self._in_call("check"):
            agreed(self._groups.comm, "check", samples=samples, seed=seed)
            samples = _checks.count("samples", samples, minimum=2)
            seed = _checks.count("seed", seed)
            self._check_bounded()
            with self._groups.together():
                self._check_data()
            self._reduced.restart(self._given)
            draws = ImportanceSample(self._gaussian, self._bounds, samples, seed)
            draws.warn_if_doubtful()
            return draws.size

    def _draw(self, axes: "Axes") -> None:
        axes.semilogy(np.arange(1, len(self.eigenvalues) + 1), self.eigenvalues, ".-")
        axes.axhline(1, color="k", linestyle=":")
        axes.set(xlabel="number", ylabel="eigenvalue", title="data against prior")


def _one_of(x: Subject | None, control: Subject | None, caller: str) -> Any:
    """The one that is given; for one of our objects, what holds its values."""
    if x is not None and control is not None:
        raise InputError(f"{caller} takes x or control, which is another name for it, not both.")
    given = control if x is None else x
    if isinstance(given, State):
        unknowns = given.y if isinstance(given.y, tuple) else (given.y,)
        if len(unknowns) > 1:
            raise InputError(f"The state has {len(unknowns)} unknowns; pass one to {caller}.")
        return unknowns[0]
    if isinstance(given, Interpolation):
        return given.target
    return given.u if isinstance(given, Control) else given


def _numbers(form: FormOutput, values: Array) -> Array | float:
    return values if form.is_series else float(values[0])
