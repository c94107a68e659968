"""The library's one error type, and checks that raise it."""

from collections.abc import Collection
from math import isfinite
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input: a file, array or setting. The message names the cause and the remedy."""


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or raise an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: object, above: float | None = None) -> float:
    """Return `value` as a float, or raise an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if above is not None and float(value) <= above:
        raise InputError(f"{name} must be above {above:g}, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an error that lists the choices, unless `value` is among them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def seed_number(seed: object) -> int:
    if (number := whole_number("seed", seed, least=0)) >= 2**32:
        raise InputError(f"seed must be below 2**32, not {seed}.")
    return number
