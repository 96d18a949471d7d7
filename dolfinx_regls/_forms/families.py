"""Differentiates and compiles one form for all the forms that differ only in their data.

Many experiments have the same equation with other sources or electrodes. The first form of such a
family is the template. Each other form is the template with a `Binding` of its own coefficients.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import _compat
from .._errors import InputError
from .._mpi.collective import Indices, Mask, total
from .._variables.coefficients import FunctionOrConstant
from .._variables.index import VariableIndex
from .._variables.variable import Variable
from . import symbolic
from .compiler import Compiler
from .dependence import Dependence, dependence
from .entity_maps import EntityMaps
from .measures import entities_of, is_listable, with_fixed_rules
from .patterns import FormPattern, Pattern

VariableOf = Callable[[FunctionOrConstant], Variable | None]


class Binding:
    """Replaces some Functions and Constants of a template by those of one experiment."""

    def __init__(self, pairs: Iterable[tuple[FunctionOrConstant, FunctionOrConstant]] = ()) -> None:
        self._pairs = {id(old): (old, new) for old, new in pairs if old is not new}

    def __bool__(self) -> bool:
        """Whether any coefficient is replaced."""
        return bool(self._pairs)

    def one(self, coefficient: FunctionOrConstant) -> FunctionOrConstant:
        pair = self._pairs.get(id(coefficient))
        return coefficient if pair is None else pair[1]

    def each(self, coefficients: Sequence[FunctionOrConstant]) -> list[FunctionOrConstant]:
        return [self.one(coefficient) for coefficient in coefficients]

    def applied(self, subject: symbolic.Symbolic, entities: Indices | None = None) -> Any:
        """An `expanded` subject with the new coefficients, and with `entities` for the tag 0."""
        subject = ufl.replace(subject, dict(self._pairs.values())) if self else subject
        if entities is None:
            return subject
        listed = [(0, entities)]
        return ufl.Form([part.reconstruct(subdomain_data=listed) for part in subject.integrals()])


UNBOUND = Binding()


class Template:
    """One of `Compiler.parts`, which is analysed and compiled once."""

    def __init__(self, compiler: Compiler, form: ufl.Form) -> None:
        self._compiler, self.form, self.inputs = compiler, form, symbolic.inputs(form)
        self._compiled: fem.Form | None = None

    @cached_property
    def identity(self) -> Hashable:
        return symbolic.identity(self.form)

    @cached_property
    def sparsity(self) -> Hashable:
        return symbolic.sparsity(self.form)

    @cached_property
    def _binder(self) -> _compat.FormBinder | None:
        """What gives the compiled kernels other coefficients, or None for a form on several meshes.

        The compiler alters such a form, so that it is compiled anew for each binding.
        """
        return _compat.FormBinder(self.form) if symbolic.is_on_one_mesh(self.form) else None

    def expect(self) -> None:
        """Note that the form will probably be needed, so that it can be compiled with others."""
        if self._compiled is None:
            self._compiler.expected[self] = self.form

    def compiled(self, what: str, binding: Binding, entities: Indices | None = None) -> fem.Form:
        """The compiled form with other coefficients, and `entities` for its tag 0. Collective."""
        altered = binding or entities is not None
        if altered and self._binder is None:
            return self._compiler.compiled(binding.applied(self.form, entities), what)
        if self._compiled is None:
            self._compiler.expected.pop(self, None)
            self._compiled = self._compiler.compiled(self.form, what)
        if altered and self._binder is not None:
            return self._binder(self._compiled, binding.each, entities)
        return self._compiled


class BoundForm:
    """A template with the Functions, the Constants and perhaps the subdomain of one experiment.

    Attributes:
        inputs: The experiment's coefficients, in the order of the template's `identity`.
    """

    def __init__(
        self, template: Template, binding: Binding, entities: Indices | None = None
    ) -> None:
        self.template, self._binding, self.entities = template, binding, entities
        self.inputs = binding.each(template.inputs)

    @cached_property
    def symbolic(self) -> ufl.Form:
        return self._binding.applied(self.template.form, self.entities)

    def compiled(self, what: str) -> fem.Form:
        return self.template.compiled(what, self._binding, self.entities)


Scaled = tuple[float, Template]


class Family:
    """Forms that differ only in coefficients, numbers or tags, held as the first of them.

    Attributes:
        coefficients: Those of its pattern, then a Constant for each number that members differ in,
            and then any coordinates that a variable moves.
        inputs: The Functions and Constants that the form holds.
        tested: Those of them that its conditions test.
        parts: The templates that add up to the form.
    """

    def __init__(
        self, compiler: Compiler, form: ufl.Form, coefficients: Sequence[FunctionOrConstant]
    ) -> None:
        self._compiler, self.form, self.coefficients = compiler, form, coefficients
        self.inputs, self.tested = symbolic.inputs(form), symbolic.tested(form)
        self.parts = [Template(compiler, part) for part in compiler.parts(form)]
        self._slopes: dict[Hashable, list[Scaled]] = {}
        self._dependences: dict[Hashable, Dependence] = {}

    def dependence(self, coefficients: Sequence[FunctionOrConstant]) -> Dependence:
        """How the form depends on some of its coefficients."""
        key = tuple(map(id, coefficients))
        if key not in self._dependences:
            self._dependences[key] = dependence(self.form, coefficients)
        return self._dependences[key]

    def slopes(self, variable: Variable, number: int, *, split: bool) -> list[Scaled]:
        """The parts of the form's derivative. With `split`, their leading numbers are taken out."""
        key = (variable, number, split)
        if key not in self._slopes:
            slope = symbolic.derivative(self.form, variable, number)
            parts = [] if slope is None else self._compiler.parts(slope)
            pairs = [symbolic.split_number(part) if split else (1.0, part) for part in parts]
            self._slopes[key] = [(f, Template(self._compiler, part)) for f, part in pairs]
        return self._slopes[key]


@dataclass(frozen=True, eq=False)
class Member:
    """One experiment's form: the form of its family, with this experiment's coefficients.

    Attributes:
        coefficients: The experiment's coefficient in place of each of the family's.
        variables: For each variable of the experiment, the one that the family has in its place.
        entities: The experiment's subdomain, if that takes the place of the family's.
    """

    family: Family
    coefficients: list[FunctionOrConstant]
    variables: dict[Variable, Variable]
    binding: Binding
    entities: Indices | None

    def symbolic(self) -> ufl.Form:
        return self.binding.applied(self.family.form, self.entities)

    def inputs_left(self, zeros: Sequence[FunctionOrConstant]) -> list[FunctionOrConstant] | None:
        """What the form still depends on where the `zeros` are zero; None if it then vanishes."""
        gone = set(map(id, zeros))
        pairs = zip(self.family.coefficients, self.coefficients, strict=True)
        found = self.family.dependence([model for model, own in pairs if id(own) in gone])
        return None if found.vanishes else self.binding.each(found.inputs_left)

    def parts(self) -> list[BoundForm]:
        return [BoundForm(part, self.binding, self.entities) for part in self.family.parts]

    def slopes(self, by: Variable, number: int, *, split: bool) -> list[tuple[float, BoundForm]]:
        found = self.family.slopes(self.variables[by], number, split=split)
        return [(factor, BoundForm(part, self.binding, self.entities)) for factor, part in found]


class Families:
    """Sorts the forms of one setup into families. Every method is collective.

    The members hold their families, so that this is dropped once all forms have been entered.
    """

    def __init__(self, compiler: Compiler, maps: EntityMaps, index: VariableIndex) -> None:
        self._compiler, self._maps = compiler, maps
        self._variable_of, self._coordinates = index.variable_of, index.coordinates
        self._firsts: dict[Hashable, FormPattern] = {}
        self._varying: dict[Hashable, Mask] = {}
        self._unlike: dict[Hashable, tuple[Pattern, list[Mask]]] = {}
        self._counts: Counter[Hashable] = Counter()
        self._families: dict[Hashable, Family] = {}
        self._entities: dict[Hashable, tuple[Indices, object]] = {}

    def roles(self, pattern: Pattern) -> Hashable:
        """Which coefficients of a pattern have an argument, are other variables, or are data."""
        return tuple(v and v.has_argument for v in map(self._variable_of, pattern.coefficients))

    def _key(self, pattern: FormPattern, relisted: bool) -> Hashable:
        return pattern.key, self.roles(pattern), None if relisted else pattern.subdomains

    def expect(self, patterns: Sequence[FormPattern], *, any_tag: bool = False) -> None:
        """Note which numbers differ within each family, before `member` is asked for these."""
        touched: dict[Hashable, Mask] = {}
        for pattern in patterns:
            key = self._key(pattern, any_tag and _has_one_tag(pattern))
            first = self._firsts.setdefault(key, pattern)
            self._counts[key] += 1
            varying = self._varying.setdefault(key, np.zeros(len(pattern.numbers), dtype=bool))
            if pattern is not first and pattern.numbers:
                varying |= np.not_equal(pattern.numbers, first.numbers)
                touched[key] = varying
        if touched:  # ranks may have rounded a number differently, but must compile alike
            comm = self._maps.mesh_of(patterns[0].forms[0][0].ufl_domain()).comm
            agreed = total(comm, np.concatenate(list(touched.values()))) > 0
            for mask in touched.values():
                mask[:], agreed = agreed[: len(mask)], agreed[len(mask) :]

    def with_constants(self, expr: ufl.core.expr.Expr, domain: ufl.Mesh) -> ufl.core.expr.Expr:
        """Return `expr`, with Constants for the numbers in which similar expressions differ.

        That begins with the second expression that differs from the first of its pattern. All
        later ones can then share one compiled form.
        """
        pattern = Pattern([expr])
        if not pattern.numbers:
            return expr
        first, varying = self._unlike.setdefault(pattern.key, (pattern, []))
        comm = self._maps.mesh_of(domain).comm
        differing = total(comm, np.not_equal(pattern.numbers, first.numbers)) > 0
        if differing.any():
            varying.append(differing)
        if len(varying) < 2:  # two priors, say, which are cheaper with plain numbers
            return expr
        varying[:] = [np.any(varying, axis=0)] * 2
        places = np.flatnonzero(varying[0]).tolist()
        return pattern.rebuilt({n: fem.Constant(domain, pattern.numbers[n]) for n in places})[0]

    def size(self, pattern: FormPattern) -> int:
        """How many forms of the pattern's family are expected."""
        return self._counts[self._key(pattern, False)]

    def member(self, pattern: FormPattern, name: str, *, any_tag: bool = False) -> Member:
        """Enter a form into its family. With `any_tag`, forms on one tag each may differ in it."""
        relisted = any_tag and _has_one_tag(pattern)
        key = self._key(pattern, relisted)
        varying = np.flatnonzero(self._varying[key]).tolist()
        integral = pattern.forms[0][0]
        constants = {n: fem.Constant(integral.ufl_domain(), pattern.numbers[n]) for n in varying}
        coefficients = [*pattern.coefficients, *constants.values(), *self._coordinates]
        entities = self._listed(integral, name) if relisted else None
        if (key, *varying) not in self._families:
            form = self._prepared(pattern, constants, entities, name)
            self._families[key, *varying] = Family(self._compiler, form, coefficients)
        family = self._families[key, *varying]
        binding, variables = bind(family.coefficients, coefficients, self._variable_of)
        return Member(family, coefficients, variables, binding, entities)

    def _listed(self, integral: ufl.Integral, name: str) -> Indices:
        domain, tags = integral.ufl_domain(), integral.subdomain_data()
        key = (domain, integral.integral_type(), integral.subdomain_id(), id(tags))
        if key not in self._entities:
            rows = entities_of(self._maps.mesh_of(domain), integral, name)
            self._entities[key] = rows.ravel().astype(np.int32), tags  # no others get their id
        return self._entities[key][0]

    def _prepared(
        self,
        pattern: FormPattern,
        constants: dict[int, fem.Constant],
        entities: Indices | None,
        name: str,
    ) -> ufl.Form:
        integrands = iter(pattern.rebuilt(constants))
        place = {} if entities is None else {"subdomain_id": 0, "subdomain_data": [(0, entities)]}
        forms = [
            ufl.Form([part.reconstruct(integrand=next(integrands), **place) for part in form])
            for form in pattern.forms
        ]
        try:
            fixed = [part for form in forms for part in with_fixed_rules(form).integrals()]
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
        return self._compiler.checked(ufl.Form(fixed), name)


def bind(
    models: Sequence[FunctionOrConstant],
    coefficients: Sequence[FunctionOrConstant],
    variable_of: VariableOf,
) -> tuple[Binding, dict[Variable, Variable]]:
    """Bind `coefficients` in place of a template's `models`.

    Returns:
        The binding, and for each variable among the coefficients the template's variable.
    """
    pairs, variables = list(zip(models, coefficients, strict=True)), {}
    for theirs, ours in pairs.copy():
        own, model = variable_of(ours), variable_of(theirs)
        if own is not None and model is not None:
            variables[own] = model
            if not own.has_argument:
                pairs += [(model.direction(n), own.direction(n)) for n in (0, 1)]
    return Binding(pairs), variables


def _has_one_tag(pattern: FormPattern) -> bool:
    integrals = [integral for form in pattern.forms for integral in form]
    kinds = {integral.integral_type() for integral in integrals}
    alone = len(pattern.domains) == len(kinds) == len(set(pattern.subdomains)) == 1
    return alone and is_listable(integrals[0])
