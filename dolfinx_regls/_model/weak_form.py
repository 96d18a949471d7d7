"""Takes F and P in the ways that DOLFINx users write them, and sorts them by unknown."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from .. import _compat
from .._errors import InputError
from .._forms import symbolic
from .._forms.patterns import Recent, pattern_of
from .._switches import fast_paths
from .validation import check_form

FormBlock: TypeAlias = tuple[int, ufl.Form]
"""The index of an unknown, and a bilinear form with that unknown's trial function."""
_LISTS = (list, tuple)
_ROLES = ("test", "trial")
_plain = Recent[bool]()


def rows_of(F: Any, unknowns: Sequence[fem.Function], *, listed: bool) -> list[list[ufl.Form]]:
    """Return for each unknown the forms in its plain test function whose sum must vanish.

    The forms are kept apart where DOLFINx would compile them apart, with a quadrature rule each.
    """
    if F is False:
        raise InputError("== between lists makes no equation: pass the pair (a, L) as F.")
    if isinstance(F, ufl.equation.Equation) and isinstance(F.lhs, _LISTS):
        F = (F.lhs, F.rhs)
    single = isinstance(F, ufl.Form) and len(unknowns) == 1
    if fast_paths.form_families and single and _is_plain(F, unknowns[0]):
        return [[F]]
    if not isinstance(F, _LISTS):
        parts = [_by_test(form, unknowns) for form in _residuals(F, unknowns, "F")]
        rows = [[part[i] for part in parts if i in part] for i in range(len(unknowns))]
    elif not listed:
        raise InputError(
            "F is a list, so that y must be a list of Functions, one for each form. For one "
            "unknown, write a == L."
        )
    elif _is_pair(F):
        rows = _rows_of_blocks(F[0], F[1], unknowns)
    else:
        check_length("F", F, len(unknowns))
        rows = [
            [
                _tested(form, unknowns, i, f"F[{i}]")
                for form in _residuals(F[i], unknowns, f"F[{i}]")
            ]
            for i in range(len(unknowns))
        ]
    for index, row in enumerate(rows):
        if not row:
            name = f"y[{index}]" if listed else "y"
            raise InputError(f"F has no test function for {name}, and so no equation.")
    return rows


def _is_plain(F: ufl.Form, y: fem.Function) -> bool:
    """Whether F is a valid residual as it stands.

    The answer is kept for the family of forms, so that only one of many experiments is checked.
    """
    pattern = pattern_of([F])
    if len(pattern.arguments) != 1:
        return False
    (test,) = pattern.arguments
    plain = (test.number(), test.part()) == (0, None)
    if not (plain and _compat.is_one_space(test.ufl_function_space(), y.function_space)):
        return False

    def is_valid() -> bool:
        form = symbolic.expanded(F)
        _by_test(form, [y])
        complete = len(symbolic.inputs(form)) == len(pattern.coefficients)
        return complete and len(form.integrals()) == len(F.integrals())

    return _plain.get(pattern.shape, is_valid)


def _is_pair(F: Sequence[Any]) -> bool:
    return len(F) == 2 and isinstance(F[0], _LISTS) and all(isinstance(r, _LISTS) for r in F[0])


def read_beside_trial(F: Any, unknowns: Sequence[fem.Function]) -> list[int]:
    """Return the unknowns that an equation holds both as themselves and as a trial function."""

    def forms_in(item: Any) -> list[ufl.Form]:
        parts = (item.lhs, item.rhs) if isinstance(item, ufl.equation.Equation) else item
        if isinstance(parts, _LISTS):
            return [form for part in parts for form in forms_in(part)]
        return [item] if isinstance(item, ufl.Form) else []

    by_rows, found = isinstance(F, _LISTS) and not _is_pair(F), []
    for index, y in enumerate(unknowns):
        forms = forms_in(F[index] if by_rows else F)
        spaces = [trial.ufl_function_space() for form in forms for trial in _arguments(form, 1)]
        has_trial = any(_compat.is_one_space(space, y.function_space) for space in spaces)
        if has_trial and any(y in extract_type(form, ufl.Coefficient) for form in forms):
            found.append(index)
    return found


def check_length(name: str, items: Any, count: int) -> None:
    if not isinstance(items, _LISTS):
        raise InputError(f"y is a list of {count}, so that {name} must be a list too.")
    if len(items) != count:
        raise InputError(f"{name} is a list of {len(items)}, but y is one of {count}.")


def _rows_of_blocks(a: Any, L: Any, unknowns: Sequence[fem.Function]) -> list[list[ufl.Form]]:
    """Return the rows of the nested lists that `LinearProblem` takes."""
    for name, items in (("a", a), ("L", L), *((f"a[{i}]", row) for i, row in enumerate(a))):
        check_length(name, items, len(unknowns))
    rows = []
    for i, (blocks, load) in enumerate(zip(a, L, strict=True)):
        named = [(f"a[{i}][{j}]", block, j) for j, block in enumerate(blocks) if _present(block)]
        forms = [(name, _with_unknowns(_form(f, name), unknowns, j)) for name, f, j in named]
        forms += [(f"L[{i}]", -_form(load, f"L[{i}]"))] if _present(load) else []
        rows.append([_tested(form, unknowns, i, name) for name, form in forms])
    return rows


def blocks_of(P: Any, unknowns: Sequence[fem.Function], *, listed: bool) -> list[list[FormBlock]]:
    """Return the blocks of the bilinear form P in the rows of each unknown."""
    rows: list[list[FormBlock]] = [[] for _ in unknowns]
    for name, given, row, column in _pieces(P, len(unknowns), listed):
        given = given.lhs if isinstance(given, ufl.equation.Equation) else given
        if not _present(given):
            continue
        form = _form(given, name)
        if not form.empty():
            for index, block in _split_bilinear(form, unknowns, row, column, name):
                rows[index].append(block)
    for index in range(len(unknowns)):
        in_column = any(column == index for blocks in rows for column, _ in blocks)
        if not (rows[index] and in_column):
            role = "trial" if rows[index] else "test"
            raise InputError(
                f"P has no {role} function for {f'y[{index}]' if listed else 'y'}, and so is "
                "singular. Each unknown needs a diagonal block in P. For a pressure, take its mass "
                "matrix over the viscosity."
            )
    return rows


def _pieces(P: Any, count: int, listed: bool) -> Iterator[tuple[str, Any, int | None, int | None]]:
    """Yield each item of P with its name, and with the row and column that its place implies."""
    if P is False:
        raise InputError("== between lists makes no equation: pass the nested list a as P.")
    if isinstance(P, ufl.equation.Equation):
        P = P.lhs
    if not isinstance(P, _LISTS):
        yield "P", P, None, None
        return
    if not listed:
        raise InputError("P is a list, but y is one Function. Pass one bilinear form as P.")
    rows = P[0] if _is_pair(P) else P
    check_length("P", rows, count)
    for i, row in enumerate(rows):
        if isinstance(row, _LISTS):
            check_length(f"P[{i}]", row, count)
            yield from ((f"P[{i}][{j}]", block, i, j) for j, block in enumerate(row))
        else:
            yield f"P[{i}]", row, i, None


def _split_bilinear(
    form: ufl.Form, unknowns: Sequence[fem.Function], row: int | None, column: int | None, name: str
) -> Iterator[tuple[int, FormBlock]]:
    """Yield each block of a form, in plain test and trial functions, after its row."""
    trials = {trial: _owner(trial, unknowns, column, name) for trial in _arguments(form, 1)}
    if not trials:
        raise InputError(
            f"{name} has no trial function, but must be a bilinear form. For a form G that is "
            "written in y, pass ufl.derivative(G, y)."
        )
    # The unknowns themselves cannot stand in for the trial functions, since P may hold them too.
    stand_ins = {j: ufl.Coefficient(unknowns[j].function_space) for j in sorted(trials.values())}
    linear = ufl.replace(form, {trial: stand_ins[j] for trial, j in trials.items()})
    by_row = _by_test(linear, unknowns, row, name, owner=name)
    untested = {test: ufl.Coefficient(test.ufl_function_space()) for test in _arguments(form, 0)}
    for integral in form.integrals():
        check_linear(ufl.replace(integral.integrand(), untested), name, number=1)
    for i, part in by_row.items():
        for j, stand_in in stand_ins.items():
            trial = ufl.TrialFunction(unknowns[j].function_space)
            block = symbolic.expanded(ufl.derivative(part, stand_in, trial))
            if not block.empty():
                yield i, (j, block)


def _present(side: Any) -> bool:
    if isinstance(side, ufl.Form):
        return not side.empty()
    zero = isinstance(side, int | float) and side == 0
    return not (zero or side is None or isinstance(side, ufl.ZeroBaseForm))


def _form(given: Any, name: str) -> ufl.Form:
    check_form(name, given)
    return symbolic.expanded(given)


def _residuals(F: Any, unknowns: Sequence[fem.Function], name: str) -> list[ufl.Form]:
    """Return a form, or the two sides of an equation, with the unknowns for its trial functions."""
    if not isinstance(F, ufl.equation.Equation):
        return [_with_unknowns(_form(F, name), unknowns)]
    sides = [_form(F.lhs, f"The left side of {name}")]
    sides += [-_form(F.rhs, f"The right side of {name}")] if _present(F.rhs) else []
    return [_with_unknowns(side, unknowns) for side in sides if not side.empty()]


def _arguments(subject: symbolic.Symbolic, number: int) -> list[ufl.Argument]:
    """Return the test (0) or trial (1) functions. UFL refuses to list those of several spaces."""
    return [found for found in extract_type(subject, ufl.Argument) if found.number() == number]


def _owner(
    argument: ufl.Argument, unknowns: Sequence[fem.Function], index: int | None, form: str = "F"
) -> int:
    """Return the unknown that a test or trial function goes with. It must be `index`, if given."""
    role, several = _ROLES[argument.number()], len(unknowns) > 1
    index = argument.part() if index is None else index
    if index is not None and index >= len(unknowns):
        raise InputError(
            f"{form} is on a MixedFunctionSpace of {index + 1} or more spaces, so that y must be a "
            f"list with a Function for each, not {len(unknowns)}."
        )
    space = argument.ufl_function_space()
    fitting = [
        place
        for place, y in enumerate(unknowns)
        if _compat.is_one_space(space, y.function_space) and index in (None, place)
    ]
    if not fitting:
        name = f"y[{index}]" if several and index is not None else "y"
        raise InputError(
            f"The {role} function of {form} must come from the function space object of {name}."
            + " For several spaces, y is a list in their order." * (several or index is not None)
        )
    if len(fitting) > 1:
        raise InputError(
            f"y[{fitting[0]}] and y[{fitting[1]}] share a space, so that a {role} function of "
            f"{form} could stand for either. Use a ufl.MixedFunctionSpace, or V.clone() for one of "
            "them, or make each a State of its own."
        )
    return fitting[0]


def _with_unknowns(
    form: ufl.Form, unknowns: Sequence[fem.Function], column: int | None = None
) -> ufl.Form:
    trials = {trial: unknowns[_owner(trial, unknowns, column)] for trial in _arguments(form, 1)}
    return ufl.replace(form, trials) if trials else form


def _tested(form: ufl.Form, unknowns: Sequence[fem.Function], row: int, name: str) -> ufl.Form:
    return _by_test(form, unknowns, row, name)[row]


def _by_test(
    form: ufl.Form,
    unknowns: Sequence[fem.Function],
    row: int | None = None,
    name: str = "F",
    owner: str = "F",
) -> dict[int, ufl.Form]:
    if not _arguments(form, 0):
        raise InputError(f"{name} has no test function; it must be linear in one.")
    for integral in form.integrals():
        check_linear(integral.integrand(), name)
    return split_by_test(form, unknowns, row, owner)


def check_linear(expr: ufl.core.expr.Expr, name: str, number: int = 0) -> None:
    """Raise InputError unless `expr` is linear in all its test (0) or trial (1) functions."""
    tests, complaint = _arguments(expr, number), f"is not linear in the {_ROLES[number]} function"
    if not tests:
        raise InputError(f"{name} {complaint}: a term has none.")
    first = min(tests, key=repr)
    common = first[(0,) * len(first.ufl_shape)] if first.ufl_shape else first
    if len(tests) > 1:
        scaled = {test: common * ufl.Coefficient(test.ufl_function_space()) for test in tests}
        expr = ufl.replace(expr, scaled)
    try:
        check_integrand_arity(expr, [first])
    except (ArityMismatch, ValueError) as error:  # older UFL fails in wording the mismatch
        raise InputError(f"{name} {complaint}: {error}") from error


def split_by_test(
    subject: symbolic.Symbolic,
    unknowns: Sequence[fem.Function],
    row: int | None = None,
    name: str = "F",
) -> dict[int, Any]:
    """Split a linear `subject` by unknown, and give each part a plain test function."""
    owners = {test: _owner(test, unknowns, row, name) for test in _arguments(subject, 0)}
    plain = {index: ufl.TestFunction(unknowns[index].function_space) for index in owners.values()}
    if len(plain) == 1:
        ((index, test),) = plain.items()
        other = any(given.part() is not None for given in owners)
        return {index: ufl.replace(subject, dict.fromkeys(owners, test)) if other else subject}
    # Differentiating drops the other rows' terms more surely than setting them to zero does.
    stand_ins = {index: ufl.Coefficient(unknowns[index].function_space) for index in sorted(plain)}
    subject = ufl.replace(subject, {test: stand_ins[index] for test, index in owners.items()})
    return {
        index: symbolic.expanded(ufl.derivative(subject, stand_in, plain[index]))
        for index, stand_in in stand_ins.items()
    }
