"""`fit`: one way in for every model and method."""

import time
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from numpyro.infer.mcmc import MCMCKernel

from ..audio import Clip, InputError
from ..audio.errors import seed_number, whole_number
from ..models.parts.base import Model
from .core import arguments, hooks, masks
from .core.averaging import in_double_precision
from .core.compiling import once
from .core.program import Program, Values, Witness
from .core.reading import Reading
from .core.result import Options, Result
from .core.target import Target
from .methods import ensemble, gibbs, langevin, mcmc, optimise, svi
from .methods.choice import Plan, choose, confirm
from .results import convergence, labels, signal
from .results.posterior import Posterior
from .results.record import CLOSED_FORM

_RUNNERS = {
    "nuts": mcmc.nuts,
    "svi": svi.svi,
    "map": optimise.point_estimate,
    "kalman": optimise.point_estimate,
    "langevin": langevin.run,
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
        data: A `Clip`, or whatever your own function takes. The posterior keeps a copy.
        method: "nuts" samples the posterior. "svi" fits a Gaussian to it. "map" finds its mode.
            "kalman" finds the mode under the exact Kalman likelihood. "langevin" draws quickly, with a
            small bias, and is marked as approximate. Some models have their own "gibbs", "vb", "em",
            "mu", "bp" or "exact". Each of those follows an edited program, or is refused with the site
            at fault and the methods that will work. Or pass an `MCMCKernel` of your own.
            The default is the first of `model.methods` that can fit the program.
        seed: The same seed gives the same result.
        chains: The number of Markov chains. They run on all cores.
        draws: Draws kept from each chain (500), or from the variational posterior (1000). With
            more than 400 parameters, 100; but "gibbs" then takes about 1000 on a second of audio, and
            fewer on more.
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
        thorough=True,
    )
    copies = {name: arguments.owned(value) for name, value in inputs.items()}
    program, notes = arguments.checked(Program.of(model, arguments.owned(data), copies))
    plan = (
        Plan(method, Reading(program))
        if isinstance(method, MCMCKernel)
        else planned(program, method, held=init or ())
    )
    posterior = carry_out(plan, seed, options, init, program.label, notes)
    return replace(posterior, seconds=time.perf_counter() - began)


def planned(
    program: Program, method: str | None, preferred: Sequence[str] = (), held: Collection[str] = ()
) -> Plan:
    """`choose`, in the precision that `carry_out` works in."""
    with jax.enable_x64(True):
        return choose(program, method, preferred, held)


def carry_out(
    plan: Plan,
    seed: int,
    options: Options,
    init: Values | None = None,
    label: str | None = None,
    notes: tuple[str, ...] = (),
) -> Posterior:
    """`fit` once its method is chosen. A task may carry out one plan with several seeds."""
    began, label = time.perf_counter(), label or plan.program.label
    name = plan.method if isinstance(plan.method, str) else type(plan.method).__name__
    with jax.enable_x64(True):
        result = _run(plan, _checked_init(plan.program, init or {}), jax.random.key(seed), options)
        confirm(plan, result.basis or result.values)
        posterior = _posterior(
            plan.program, replace(result, warnings=notes + result.warnings), label, name, seed
        )
    for text in posterior.warnings:
        warnings.warn(f"{label} by {name}: {text}", stacklevel=3)
    return replace(posterior, seconds=time.perf_counter() - began)


def _run(plan: Plan, init: Values, key: jax.Array, options: Options) -> Result:
    (method, reading), program = plan, plan.program
    if method == "gibbs":
        return gibbs.run(program, init or None, key, options)
    if isinstance(method, MCMCKernel):
        if init:
            raise InputError("A kernel of your own chooses its own start. Leave out init.")
        if getattr(method, "is_ensemble_kernel", False):
            return ensemble.run(method, program, key, options)
        return mcmc.custom(method, program, None, key, options)
    if method not in _RUNNERS:
        return _with_deterministic(program, hooks.ascend(program.model, reading, method, init, key, options))
    start_key, run_key = jax.random.split(key)
    target = Target.at(program, hooks.start(program.model, reading, init), init, start_key)
    return _RUNNERS[method](target, run_key, options)


def _with_deterministic(program: Program, result: Result) -> Result:
    """A family's kernel knows only the latent sites."""
    missing, latent = set(program.names("deterministic")) - set(result.values), program.names("latent")
    if not missing or program.data is None or not set(latent) <= set(result.values):
        return result
    draws = {name: result.values[name] for name in latent}
    found = once(partial(lax.map, partial(lax.map, program.with_deterministic)), draws)
    return replace(result, values={**result.values, **{name: found[name] for name in missing}})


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
    notes, checked, chained = result.warnings, None, result.kind in ("mcmc", "unadjusted")
    latent = [name for name in program.names("latent") if name in values] + list(subsets)
    values = values | subsets
    if not all(np.isfinite(values[name]).all() for name in latent):
        raise InputError(
            f"{label} by {method} gave values that are not finite. Check the data and the priors."
        )
    if isinstance(program.model, Model):
        for plate, order_by in program.model.exchangeable().items():
            values = dict(labels.relabel_if_exchangeable(program, values, plate, order_by, align=chained))
        if isinstance(program.data, Clip):
            notes += program.model.cautions(_medians(values), *program.arguments)
    if chained:
        checked = convergence.check({name: values[name] for name in latent}, result.stats)
        notes += () if method == CLOSED_FORM else checked.warnings(result.identified)
        notes += convergence.unmoved_warnings(result.unmoved, held=method in _RUNNERS)
    basis = result.basis or values
    first = {name: in_double_precision(basis[name][0, 0]) for name in program.names("latent")}
    program = program.watched(_witness(program, first, chained))
    notes += masks.warnings(program, first)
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
        observed=program.observed(first),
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
        identified=result.identified,
        _witness=program.witness,
    )


def _witness(program: Program, values: Values, chained: bool) -> Witness | None:
    """A model of the zoo cannot change, and needs none."""
    if program.from_the_zoo:
        return None
    densities = program.site_densities(values)
    if chained and (impossible := [name for name, one in densities.items() if not np.isfinite(one)]):
        raise InputError(
            f"The log density of {impossible[0]!r} is {densities[impossible[0]]} where the chains are, so they mean "
            "nothing. Look for a NaN in what the program reads, or for data outside the distribution's support."
        )
    return Witness(values, densities)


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
        coords |= program.model.coordinates(_medians(values), *program.arguments)
    return {dim: coord for dim, coord in coords.items() if dim in sizes}
