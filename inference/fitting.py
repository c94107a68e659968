"""`fit`: one way in for every model and method. A task takes its two halves apart, to fit one plan several times."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from threadpoolctl import threadpool_limits

from ..audio import InputError, limits
from ..audio.errors import seed_number, whole_number
from ..models.parts.base import Model
from .core import arguments, averaging
from .core.program import Program, Values
from .core.reading import Reading
from .core.result import Job, Options
from .methods.choice import Plan, choose, confirm
from .methods.table import described
from .progress import working
from .results import assembly
from .results.posterior import Posterior

_CHAINS = 4


def fit(
    model: Callable[..., Any],
    data: Any = None,
    method: str | MCMCKernel | None = None,
    *,
    seed: int = 0,
    chains: int | None = None,
    runs: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    steps: int | None = None,
    init: Values | Posterior | None = None,
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    keep_draws: bool = False,
    **inputs: Any,
) -> Posterior:
    """Fit a model to data, in double precision. No global setting of JAX is changed.

    By default a chain takes 300 steps of warm-up and 500 draws, or 150 and 100 with over 400 parameters. If the
    checks fail, each further round takes as many draws again, twice as far apart, and replaces the last. Chains
    stop early if more steps could not help. Work is counted in steps, and never in seconds.

    Your own function may get a list or a table, which is passed as it is, or as NumPy arrays if the function fails
    on it. A site with an `obs_mask` is imputed, and a plate's `subsample_size` is ignored, so that the density is
    exact.

    Args:
        model: A model of the zoo, or any NumPyro function. It is called as `model(data, **inputs)`.
        data: A `Clip`, or whatever your own function takes. The posterior keeps a copy.
        method: "nuts" samples the posterior. "svi" fits a Gaussian to it. "map" finds its mode.
            "kalman" finds the mode under the exact Kalman likelihood. "langevin" draws quickly, with a
            small bias, and is marked as approximate. "chees" is an exact sampler for many chains at once. Some
            models have their own "gibbs", "vb", "em", "mu", "bp" or "exact". Each of those follows an edited
            program, or is refused with the site at fault and the methods that will work. Or pass an
            `MCMCKernel` of your own. The default is the first of `model.methods` that can fit the program.
        seed: The same seed gives the same result, on any number of cores.
        chains: The number of Markov chains in each run (4, or 16 for "chees"). They run on all cores.
        runs: Independent searches, each with its own chains, which are then pooled. Of point estimates the
            best is kept. By default there is one. But for a model with `many_modes`, each chain is a run of its own.
        draws: Draws kept from each chain, or from each run's variational posterior. If it is not given, a sampler
            goes on until its checks pass or its `steps` are spent.
        warmup: Steps of each chain that are discarded at first.
        steps: The most steps of each chain if `draws` is not given, or of a method that is no sampler.
        init: Values of some sites to start from, or a posterior. Each chain then starts where one of its
            chains ended, in the sites that the two programs share.
        options: The method's own settings. "nuts" takes NumPyro's, such as `target_accept_prob` and
            `max_tree_depth`. "svi" takes `guide`, `optim` and `loss`, and "langevin" takes `step_size`.
            "chees" takes `target_accept_prob`, `step_size` and `max_leapfrog_steps`. "gibbs" takes those of "nuts",
            for sites that an edit has left to it. Every sampler takes
            `{"chain_method": "vectorized"}`, which runs all chains in one call, as on a GPU.
        progress: Show progress bars. By default they show in a terminal or a notebook, and a log gets a few lines.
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
    chains = None if chains is None else whole_number("chains", chains)
    runs = None if runs is None else whole_number("runs", runs)
    lengths = Options(
        draws=None if draws is None else whole_number("draws", draws, least=8),
        warmup=None if warmup is None else whole_number("warmup", warmup, least=0),
        steps=None if steps is None else whole_number("steps", steps),
        progress=progress,
        keep_draws=keep_draws,
        until_checked=True,
    )
    limits.at_most("draws", draws or 0, limits.DRAWS)
    limits.at_most("steps", max(warmup or 0, steps or 0), limits.STEPS)
    limits.at_most("chains", (chains or 1) * (runs or 1), limits.CHAINS)
    with working("fitting", progress):
        copies = {name: arguments.copied(value) for name, value in inputs.items()}
        program, notes = arguments.validate_arguments(Program.of(model, arguments.copied(data), copies))
        if not isinstance(init, Mapping | Posterior | None):
            raise InputError(f"init must be values by name, or a posterior, not a {type(init).__name__}.")
        held = init.basis if isinstance(init, Posterior) else init or ()
        with jax.enable_x64(True):
            own = isinstance(method, MCMCKernel)
            plan = Plan(method, Reading(program)) if own else choose(program, method, held=held)
        runs, chains = _runs_and_chains(plan, runs, chains, named=method is not None)
        settings = replace(lengths, runs=runs, chains=chains, keywords=_keywords(plan, options))
        posterior = _run(plan, seed, settings, init, program.label, notes)
    return replace(posterior, seconds=time.perf_counter() - began)


def plan_fit(
    model: Callable[..., Any],
    data: Any,
    method: str | None,
    preferred: Sequence[str] = (),
    observes: tuple[type, ...] = (object,),
    **inputs: Any,
) -> Plan:
    """The method that will fit a task's program: the one that is named, or the first that works.

    Args:
        preferred: Methods to try before the model's own.
        observes: The task reads its result from one observed distribution, which must be of these classes.
    """
    with jax.enable_x64(True):
        plan = choose(Program(model, data, inputs), method, preferred)
    program = plan.program
    if not issubclass(program.family, observes):
        seen = [f"{name!r} as {program.sites[name].family.__name__}" for name in program.names("observed")]
        raise InputError(
            f"{program.label} observes {' and '.join(seen) or 'nothing'}, and this task needs one site, as "
            f"{' or '.join(one.__name__ for one in observes)}. Use fit instead."
        )
    return plan


def fit_plan(plan: Plan, seed: int, init: Values | None = None, **settings: Any) -> Posterior:
    """`fit`, with its `settings` of length and progress. Chains stop after their first draws."""
    return _run(plan, seed, Options(**settings), init)


def point_methods(model: Model) -> tuple[str, ...]:
    return tuple(name for name in model.methods if described(name).kind == "point")


def _run(
    plan: Plan,
    seed: int,
    options: Options,
    init: Values | Posterior | None = None,
    label: str | None = None,
    notes: tuple[str, ...] = (),
) -> Posterior:
    began, program, label = time.perf_counter(), plan.program, label or plan.program.label
    # With one thread, NumPy's rounding does not depend on the cores.
    with jax.enable_x64(True), threadpool_limits(1), working(f"fitting {label}", options.progress):
        job = Job(plan.method, plan.reading, jax.random.key(seed), options, {})
        if isinstance(init, Posterior):
            job = job._replace(draws=_last_draws(program, init, options.runs * options.chains))
        else:
            job = job._replace(init=_validate_init(program, init or {}))
        for result in described(plan.method).results(job):
            checked = assembly.check(program, result, f"{label} by {plan.name}")
            if checked.final:
                break
        confirm(plan, result.basis or result.values)
        posterior = assembly.assemble(Posterior, program, checked, label, plan.method, seed, notes)
    for text in posterior.warnings:
        warnings.warn(f"{label} by {plan.name}: {text}", stacklevel=3)
    return replace(posterior, seconds=time.perf_counter() - began)


def _runs_and_chains(plan: Plan, runs: int | None, chains: int | None, named: bool) -> tuple[int, int]:
    """A variational method that is asked for by name makes one run, unless it is told otherwise."""
    method = described(plan.method)
    if (runs or 1) > 1 and not method.searches:
        raise InputError(f'"{plan.name}" has no search that could end elsewhere. Leave out runs.')
    usual = method.sampler.chains if method.sampler else _CHAINS
    pools = isinstance(plan.method, str) and (method.sampler or (method.kind == "variational" and not named))
    if pools and getattr(plan.program.model, "many_modes", False):
        together = usual // _CHAINS  # chains that must share a start
        if runs:
            return runs, chains or together
        return (chains or _CHAINS, 1) if together == 1 else (_CHAINS, -(-(chains or usual) // _CHAINS))
    return runs or 1, (chains or usual) if method.kind in ("mcmc", "unadjusted") else 1


def _keywords(plan: Plan, options: Mapping[str, Any] | None) -> Values:
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be settings by name, not a {type(options).__name__}.")
    taken = described(plan.method).keywords
    for name in (name for name in options or {} if name not in taken):
        raise InputError(f'"{plan.name}" has no option {name!r}. It takes {", ".join(taken) or "none"}.')
    return dict(options or {})


def _last_draws(program: Program, posterior: Posterior, count: int) -> list[Values]:
    """The last draw of each of its chains, or if they are too few, so many of its draws."""
    shared = {
        name: posterior.basis[name]
        for name in program.names("latent")
        if name in posterior.basis and posterior.basis[name].shape[2:] == program.sites[name].shape
    }
    if not shared:
        raise InputError(
            f"init is a fit of {posterior.label}, which shares no latent site with {program.label}."
        )
    if posterior.size[0] >= count:
        shared, count = {name: value[:, -1:] for name, value in shared.items()}, posterior.size[0]
    return [_validate_init(program, draw) for draw in averaging.spread(shared, count)]


def _validate_init(program: Program, init: Values) -> Values:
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
