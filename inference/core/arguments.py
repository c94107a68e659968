"""The arguments of a user's own function: copied, put in a form that JAX takes, and checked for silent faults."""

import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ...audio import Clip, InputError
from ...models.parts.base import Model
from .compiling import once
from .program import Program, Values

_SEQUENCES = list | tuple | range | pd.Series | pd.Index | xr.DataArray


def copied(value: Any) -> Any:
    """A copy that later edits cannot reach. What cannot be copied is kept, and `Program.verified` watches it."""
    try:
        return value if isinstance(value, Clip | Array) else deepcopy(value)
    except Exception:  # an open file, a lock or a module: each refuses in its own way
        return value


def validate_arguments(program: Program) -> tuple[Program, tuple[str, ...]]:
    """The program, and warnings. Lists and labelled arrays become arrays, if the function fails on them."""
    if isinstance(program.model, Model):
        return program, ()
    try:
        notes = _shape_warnings(program)
    except (TypeError, ValueError, AttributeError, IndexError, KeyError) as error:
        try:
            program = Program(program.model, _as_arrays(program.data), _as_arrays(program.inputs))
            notes = _shape_warnings(program)
        except InputError:
            raise
        except Exception:
            _name_nan(program, error)
            raise error from None
    _check_finite(program)
    return program, notes


def _as_arrays(value: Any) -> Any:
    if isinstance(value, Mapping | pd.DataFrame | xr.Dataset):
        return {name: _as_arrays(value[name]) for name in value}
    return np.asarray(value) if isinstance(value, _SEQUENCES) else value


def _sample_sites(program: Program) -> dict[str, Any]:
    return {name: site for name, site in program.first_trace().items() if site["type"] == "sample"}


def _shape_warnings(program: Program) -> tuple[str, ...]:
    """Broadcasting can pair every observation with every other's distribution, which counts each many times."""
    notes = []

    def run() -> None:
        for name, site in _sample_sites(program).items():
            if not site["is_observed"] or site["infer"].get("is_auxiliary"):
                continue
            if isinstance(value := site["value"], _SEQUENCES):
                raise InputError(f"The site {name!r} observes a {type(value).__name__}. Give it an array.")
            given, terms = np.shape(value), np.shape(site["fn"].log_prob(value))
            count = int(np.prod(given[: len(given) - site["fn"].event_dim]))
            if not 1 < count < np.prod(terms):
                continue
            text = (
                f"The site {name!r} observes values shaped {given} under a distribution shaped "
                f"{site['fn'].shape()}, so each is counted {np.prod(terms) // count} times."
            )
            if np.prod(terms) == count * np.prod(site["fn"].batch_shape) == count**2:
                raise InputError(f"{text} Give both one shape, with numpy.ravel for a column.")
            notes.append(f"{text} If that is not meant, give both one shape.")

    with jax.enable_x64(True), warnings.catch_warnings():
        # The fit itself will say so, unless it is refused.
        warnings.filterwarnings("ignore", "Out-of-support")
        jax.eval_shape(run)
    return tuple(notes)


def _check_finite(program: Program) -> None:
    """A NaN is a fault only if it reaches the density, since a program may mask it or impute it."""

    def run() -> tuple[Values, Array]:
        sites = _sample_sites(program)
        latent = {name: site["value"] for name, site in sites.items() if not site["is_observed"]}
        free = {name: one for name, one in latent.items() if jnp.issubdtype(jnp.result_type(one), float)}
        density, slope = jax.value_and_grad(lambda at: 1.0 * program.log_density(latent | at))(free)
        fine = jnp.array([jnp.isfinite(density), *(~jnp.isnan(one).any() for one in slope.values())])
        return {
            f"The site {name!r}": site["value"] for name, site in sites.items() if site["is_observed"]
        }, fine.all()

    with jax.enable_x64(True):
        observed, fine = once(run)
    if not fine:
        _name_nan(program, None, observed)


def _name_nan(program: Program, cause: Exception | None, observed: Values | None = None) -> None:
    named = {"The data": program.data} | {f"The argument {name}": one for name, one in program.inputs.items()}
    for name, array in _arrays(named | dict(observed or {})):
        faulty = ~np.isfinite(array) if name.startswith("The site") else pd.isna(array)
        if len(places := np.argwhere(faulty)):
            first = tuple(places[0].tolist())
            raise InputError(
                f"{name} holds {'NaN' if pd.isna(array[first]) else 'an infinity'} at index {list(first)}, and "
                f"{len(places)} such value(s) in all. Drop them, or mask them with numpyro.handlers.mask."
            ) from cause


def _arrays(named: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in named.items():
        if isinstance(value, Mapping | pd.DataFrame | xr.Dataset):
            yield from _arrays({f"{name}[{key!r}]": one for key, one in _as_arrays(value).items()})
        elif isinstance(value, np.ndarray | Array | float):
            yield name, np.atleast_1d(value)
