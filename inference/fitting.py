"""`fit`: one way in for every model and method."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from ..audio import Clip, InputError
from ..audio.errors import seed_number, whole_number
from ..models import Model
from .core import hooks
from .core.program import Program, Values
from .core.result import Options, Result
from .core.target import Target
from .methods import mcmc, optimise, svi
from .methods.gibbs import Gibbs
from .results import convergence, labels, signal
from .results.posterior import Posterior

_RUNNERS = {
    "nuts": mcmc.nuts,
    "svi": svi.svi,
    "map": optimise.point_estimate,
    "kalman": optimise.point_estimate,
}


def fit(
    model: Callable[..., Any],
    data: Any = None,
    method: str | MCMCKernel | None = None,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    steps: int | None = None,
    init: Values | None = None,
    progress: bool | None = None,
    keep_draws: bool = False,
    **inputs: Any,
) -> Posterior:
    """Fit a model to data, in double precision. No global setting of JAX is changed.

    Args:
        model: A model of the zoo, or any NumPyro function. It is called as `model(data, **inputs)`.
        data: A `Clip`, or whatever your own function takes.
        method: "nuts" samples the posterior. "svi" fits a Gaussian to it. "map" finds its mode.
            "kalman" finds the mode under the exact Kalman likelihood. Some models have their own
            "gibbs", "vb", "em", "mu" or "bp". Or pass an `MCMCKernel` of your own.
            The default is the first of `model.methods`.
        seed: The same seed gives the same result.
        chains: The number of Markov chains. They run on all cores.
        draws: Draws kept from each chain (500), or from the variational posterior (1000). With
            more than 400 parameters, 100.
        warmup: Steps of each chain that are discarded (300, or with more than 400 parameters, 150).
        steps: The most steps or rounds of a method that is no sampler.
        init: Values of some sites to start from, such as another fit's `estimate`.
        progress: Show progress bars. By default they show in a terminal or a notebook.
        keep_draws: Keep every draw of sites that grow with the recording. By default, beyond 64 MB
            they keep their `moments` instead.
        inputs: Passed on to the program, such as `noise_sd`.

    >>> from audiobayes.audio import example
    >>> from audiobayes.models import GTF
    >>> posterior = fit(GTF(bands=4), example("speech").cut(0.5, 0.7), "map")
    >>> posterior.estimate["frequency_hz"].shape
    (4,)
    """
    began = time.perf_counter()
    seed = seed_number(seed)
    options = Options(
        chains=whole_number("chains", chains),
        draws=None if draws is None else whole_number("draws", draws, least=8),
        warmup=None if warmup is None else whole_number("warmup", warmup, least=0),
        steps=None if steps is None else whole_number("steps", steps),
        progress=progress,
        keep_draws=keep_draws,
    )
    if isinstance(model, Model):
        data, inputs = model.prepared(data, inputs)
    label = repr(model) if isinstance(model, Model) else getattr(model, "__name__", type(model).__name__)
    with jax.enable_x64(True):
        program = Program(model, data, inputs)
        name = (
            type(method).__name__ if isinstance(method, MCMCKernel) else choose_method(program, method, label)
        )
        if (form := hooks.variant(model, name)) is not model:
            program = replace(program, model=form)
        chosen = method if isinstance(method, MCMCKernel) else name
        result = _run(program, chosen, _checked_init(program, init or {}), jax.random.key(seed), options)
        posterior = _posterior(program, result, label, name, seed)
    for text in posterior.warnings:
        warnings.warn(f"{label} by {name}: {text}", stacklevel=2)
    return replace(posterior, seconds=time.perf_counter() - began)


def _run(program: Program, method: Any, init: Values, key: jax.Array, options: Options) -> Result:
    if method == "gibbs":
        return mcmc.custom(Gibbs(program.model), program, init or None, key, options)
    if isinstance(method, MCMCKernel):
        if init:
            raise InputError("A kernel of your own chooses its own start. Leave out init.")
        return mcmc.custom(method, program, None, key, options)
    if method not in _RUNNERS:
        return hooks.ascend(program.model, program, method, init, key, options)
    start_key, run_key = jax.random.split(key)
    start = hooks.start(
        program.model, program.arguments[0] if program.arguments else None, program.inputs, init
    )
    return _RUNNERS[method](Target.at(program, start, start_key), run_key, options)


def choose_method(program: Program, method: Any, label: str) -> str:
    """The default method, or the given one if it applies."""
    if isinstance(program.model, Model):
        methods = program.model.methods
    else:
        methods = Model.methods + ("kalman",) * hooks.smoothed_exactly(program)
    if method is not None and method not in methods:
        raise InputError(f"{label} cannot be fitted by {method!r}. Its methods are {', '.join(methods)}.")
    return method or methods[0]


def _checked_init(program: Program, init: Values) -> Values:
    latent = program.names("latent")
    for name, value in init.items():
        if name not in program.sites:
            raise InputError(f"init names {name!r}, but the latent sites are {', '.join(latent)}.")
        if np.shape(value) != program.sites[name].shape:
            raise InputError(
                f"init[{name!r}] must be shaped {program.sites[name].shape}, not {np.shape(value)}."
            )
    return {
        name: np.asarray(value, int if program.sites[name].discrete else float)
        for name, value in init.items()
        if name in latent
    }


def _posterior(program: Program, result: Result, label: str, method: str, seed: int) -> Posterior:
    values = {name: result.values[name] for name in program.sites if name in result.values}
    subsets = {name: value for name, value in result.values.items() if name not in values}
    notes, checked = result.warnings, None
    latent, values = (
        [name for name in program.names("latent") if name in values] + list(subsets),
        values | subsets,
    )
    if not all(np.isfinite(values[name]).all() for name in latent):
        raise InputError(
            f"{label} by {method} gave values that are not finite. Check the data and the priors."
        )
    if isinstance(program.model, Model):
        for plate, order_by in program.model.exchangeable().items():
            values = dict(labels.relabel(values, program.sites, plate, order_by, align=result.kind == "mcmc"))
        if isinstance(program.data, Clip):
            notes += program.model.cautions(_medians(values), program.data)
    if result.kind == "mcmc":
        checked = convergence.check({name: values[name] for name in latent}, result.stats)
        notes += checked.warnings()
    basis = result.basis or values
    clean = signal.infer(program, basis)
    if clean is not None and not (np.isfinite(clean.mean).all() and np.isfinite(clean.sd).all()):
        notes += ("The smoother lost precision, and the signal is not finite. Allow the model more noise.",)
    return Posterior(
        model=program.model,
        data=program.data,
        inputs=program.inputs,
        label=label,
        method=method,
        seed=seed,
        kind=result.kind,
        observed=program.observed({name: basis[name][0, 0] for name in program.names("latent")}),
        signal=clean,
        seconds=0.0,
        objective=result.objective,
        stats=result.stats,
        warnings=notes,
        _values=values,
        _dims={name: site.dims for name, site in program.sites.items() if site.kind != "factor"}
        | {name: (f"{name}_element",) for name in subsets},
        _coords=_coordinates(program, values),
        _convergence=checked,
        moments=result.moments,
        marginals=result.marginals,
        _whole=result.basis,
    )


def _medians(values: Values) -> dict[str, np.ndarray]:
    return {name: np.median(value, axis=(0, 1)) for name, value in values.items()}


def _coordinates(program: Program, values: Values) -> Values:
    """Seconds for time, and whatever the model says of its own dimensions."""
    sizes = {
        dim: size for site in program.sites.values() for dim, size in zip(site.dims, site.shape, strict=True)
    }
    coords = {"time": np.arange(sizes["time"]) / program.rate} if "time" in sizes else {}
    for site in program.sites.values():
        if site.layout is not None:
            coords |= {"frequency": site.layout.transform.frequencies, "frame": site.layout.transform.times}
    if isinstance(program.model, Model) and isinstance(program.data, Clip):
        coords |= program.model.coordinates(_medians(values), program.data)
    return {dim: coord for dim, coord in coords.items() if dim in sizes}
