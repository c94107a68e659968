"""Where a model registers its own fast kernels. Each is an accelerator for the model's program."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

from jax import Array

from ..audio import InputError
from .program import Program, Values
from .result import Options, Result


class Sweeper(NamedTuple):
    """A Gibbs kernel as pure functions of the program's sites.

    Attributes:
        start: From a key to values of the latent sites.
        sweep: From latent values, observed values and a key to new latent values.
        observed: The data's own observed values.
    """

    start: Callable[[Array], Values]
    sweep: Callable[[Values, Values, Array], Values]
    observed: Values


@singledispatch
def sweeper(model: Any, *arguments: Any, **inputs: Any) -> Sweeper:
    """The Gibbs kernel for `model(*arguments, **inputs)`."""
    raise InputError(f"{model!r} has no Gibbs kernel.")


@singledispatch
def ascend(model: Any, program: Program, method: str, init: Values, key: Array, options: Options) -> Result:
    """Run the model's "mu", "em", "vb" or "bp"."""
    raise InputError(f"{model!r} has no {method!r} kernel.")
