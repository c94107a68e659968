"""The kinds of value that a model's settings take. A field that is annotated with one, or a `Literal`, is validated."""

import inspect
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

import jax
from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError

from ...audio import InputError, limits


def _rising(pair: tuple[float, ...]) -> tuple[float, ...]:
    if pair[0] >= pair[1]:
        raise ValueError("a range must have low < high")
    return pair


def _within(limit: int) -> AfterValidator:
    def check(count: int) -> int:
        limits.at_most("of them", count, limit)
        return count

    return AfterValidator(check)


Flag = Annotated[bool, Field()]
Whole = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1), _within(limits.COMPONENTS)]
Bands = Annotated[int, Field(strict=True, ge=1), _within(limits.BANDS)]
Sources = Annotated[int, Field(strict=True, ge=1), _within(limits.SOURCES)]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
PAIR = Field(min_length=2, max_length=2)
Range = Annotated[tuple[Finite, ...], PAIR, AfterValidator(_rising)]
"""The central 95% of a prior."""
PositiveRange = Annotated[tuple[Positive, ...], PAIR, AfterValidator(_rising)]


def validated(model: Any) -> dict[str, Any]:
    """Those of its settings that have such a kind, as plain Python values."""
    found = {}
    for name, validator in _validators(type(model)).items():  # type: ignore[arg-type]
        value = jax.tree.map(
            lambda one: one.tolist() if hasattr(one, "tolist") else one, getattr(model, name)
        )
        try:
            found[name] = validator.validate_python(value)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ").removesuffix(".")
            raise InputError(f"{name} cannot be {value!r}. {cause[0].upper()}{cause[1:]}.") from None
    return found


@cache
def _validators(kind: type) -> dict[str, TypeAdapter]:
    return {
        name: TypeAdapter(annotation, config=ConfigDict(arbitrary_types_allowed=True))
        for base in reversed(kind.__mro__)
        for name, annotation in inspect.get_annotations(base).items()
        if _is_constrained(annotation)
    }


def _is_constrained(annotation: Any) -> bool:
    return any(get_origin(one) in (Annotated, Literal) for one in (annotation, *get_args(annotation)))
