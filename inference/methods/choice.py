"""Which methods can fit a program as it stands, and the refusal that says so."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...audio import InputError
from ...models.parts.base import Model
from ..core import hooks
from ..core.averaging import in_double_precision
from ..core.program import Program, Values
from ..core.reading import Reading, causes
from .table import described


class Plan(NamedTuple):
    """A method that can fit the program of this reading."""

    method: Any
    reading: Reading

    @property
    def program(self) -> Program:
        return self.reading.program

    @property
    def name(self) -> str:
        return self.method if isinstance(self.method, str) else type(self.method).__name__


def offered(program: Program) -> tuple[str, ...]:
    if isinstance(program.model, Model):
        return program.model.methods
    return Model.methods + ("kalman",) * hooks.smoothed_exactly(program)


def choose(
    program: Program, method: str | None, preferred: Sequence[str] = (), held: Collection[str] = ()
) -> Plan:
    """The method that was asked for, or else the first that works, trying `preferred` ones before the model's.

    Args:
        held: Sites that the user gives values for.
    """
    methods, reading = offered(program), Reading(program)
    if method is not None and method not in methods:
        raise InputError(
            f"{program.label} cannot be fitted by {method!r}. Its methods are {', '.join(methods)}."
        )
    first, *others = dict.fromkeys(
        [method] if method else [*(one for one in preferred if one in methods), *methods]
    )
    plan = _plan(reading, first)
    if not (strays := _obstacles(plan, held)):
        return plan
    working = filter(None, (_working(reading, one, held) for one in (methods if method else others)))
    if not method and (found := next(working, None)):
        return found
    raise InputError(
        refusal(f"{program.label} cannot be fitted by {first!r}", strays, [one.method for one in working])
    )


def confirm(plan: Plan, values: Values) -> None:
    """Read a subclass's program again where its kernel ended. Random values can miss an edit such as a floor."""
    program, method = plan.program, plan.method
    if described(method).general or program.from_the_zoo:
        return
    at = {name: in_double_precision(values[name][0, 0]) for name in program.names("latent")}
    known = plan.reading.strays(method)
    if strays := {
        name: why for name, why in Reading(program, at).strays(method).items() if name not in known
    }:
        working = [
            one for one in offered(program) if described(one).general and _working(plan.reading, one, ())
        ]
        raise InputError(refusal(f"{program.label} cannot be fitted by {method!r}", strays, working))


def refusal(what: str, strays: Mapping[str, str], working: Sequence[str]) -> str:
    remedy = (
        f"These methods will work: {', '.join(working)}."
        if working
        else "None of its methods will work. Undo that, or pass a kernel of your own."
    )
    return f"{what}: {causes(strays)}. {remedy}"


def _plan(reading: Reading, method: str) -> Plan:
    form = hooks.variant(reading.program.model, method)
    return Plan(
        method, reading if form is reading.program.model else Reading(replace(reading.program, model=form))
    )


def _working(reading: Reading, method: str, held: Collection[str]) -> Plan | None:
    try:
        return None if _obstacles(plan := _plan(reading, method), held) else plan
    except InputError:  # the form of the model that the method needs cannot take these data
        return None


def _obstacles(plan: Plan, held: Collection[str]) -> dict[str, str]:
    return described(plan.method).obstacles(plan.reading, plan.method, held)
