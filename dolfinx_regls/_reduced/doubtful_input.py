"""Warns of input that is valid, but can hardly do what the user means."""

from .._forms.variables import Variable, label
from .._mpi.collective import warn
from .system import System


def warn_of_doubtful_input(system: System) -> None:
    for equation in system.equations:
        if loose := equation.loose_tolerances():
            warn(
                f"{equation.name} has a loose {' and '.join(loose)}, which limits J and its "
                "gradient to a few digits. Leave it out: solves are rough already where that "
                "is safe."
            )
    for name in dict.fromkeys(term.name for term in system.terms if term.is_inert()):
        warn(
            f"{name} does nothing: with these elements, its dependence on the states and controls "
            "is identically zero. That happens to second derivatives on P1, and to the jump of a "
            "continuous field. Use a higher degree, or jump(grad(u)) on dS."
        )
    _warn_of_unlinked_controls(system)


def _warn_of_unlinked_controls(system: System) -> None:
    linked = _linked_to_states(system)
    states = {equation.y for equation in system.equations}
    if not any(var.source in states for term in system.terms for var in term.variables):
        return
    for index, control in enumerate(system.controls.values()):
        if control not in linked:
            warn(
                f"No state depends on controls[{index}], the {label(control.holder)}, so that the "
                "data on the states cannot inform it. A Function that was interpolated from it is "
                "plain data, and a condition has no derivative: write the expression itself into F."
            )


def _linked_to_states(system: System) -> set[Variable]:
    """The states, what enters them, and what shares a term with any of those."""
    linked = {var for equation in system.equations for var in (equation.y, *equation.sources)}
    linked |= set(system.starts.values())
    groups = [{variable.source for variable in term.variables} for term in system.terms]
    while more := {var for group in groups if group & linked for var in group} - linked:
        linked |= more
    return linked
