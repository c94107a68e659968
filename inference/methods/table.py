"""Every method of `fit`: what it gives, what it needs of a program, and how it runs."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from ..core import hooks, retention
from ..core.compiling import once
from ..core.reading import Reading
from ..core.result import Job, Options, Result, Run
from ..core.target import Target
from . import chees, langevin, nuts, optimise, sampling, svi
from .own_kernel import OwnKernel
from .sweeps import GibbsSampler

Obstacles = Callable[[Reading, str, Collection[str]], dict[str, str]]
"""From a program, a method's name and the sites that the user holds, to each site that is in the way and why."""


class Method(NamedTuple):
    """
    Attributes:
        kind: Of its result.
        runner: A sampler, or a function that makes one run.
        keywords: What `options` may hold.
        general: Whether it works from the program's own density, and not through a kernel of the model's family.
        searches: Whether its result depends on a start, so that it can have several runs.
    """

    kind: str
    obstacles: Obstacles
    runner: type[sampling.Sampler] | Callable[[Any, Run, Options], Result]
    keywords: tuple[str, ...] = ()
    general: bool = False
    searches: bool = True

    @property
    def sampler(self) -> type[sampling.Sampler] | None:
        return self.runner if isinstance(self.runner, type) else None

    @property
    def closed_form(self) -> bool:
        """Whether its draws are exact and independent, and only laid out as chains."""
        return self.kind == "mcmc" and self.sampler is None

    def results(self, job: Job) -> Iterator[Result]:
        """One result. A sampler can follow it with others, each from longer chains."""
        if isinstance(self.runner, type):
            yield from sampling.sample(self.runner, job)
            return
        found = [self.runner(job.method, run, job.options) for run in job.runs()]
        if len(found) > 1:  # a variational bound is noisy, so its last few values are averaged
            found.sort(key=lambda one: -np.mean(one.objective[-1 - len(one.objective) // 20 :]))
        if len(found) == 1 or found[0].kind == "point":
            yield found[0]
        else:
            yield replace(retention.joined(found, axis=0), objective=found[0].objective, runs=len(found))


def _discrete(reading: Reading, method: str, held: Collection[str]) -> dict[str, str]:
    program = reading.program
    placed = {*held, *getattr(program.model, "held", ())}
    discrete = [name for name, site in program.sites.items() if site.discrete and name not in placed]
    return dict.fromkeys(
        discrete, "is discrete, so gradients cannot move it (sum it out, or hold it with init)"
    )


def _not_smoothed(reading: Reading, method: str, held: Collection[str]) -> dict[str, str]:
    if hooks.smoothed_exactly(reading.program):
        return _discrete(reading, method, held)
    observed = reading.program.names("observed") or ["y"]
    return dict.fromkeys(observed, "must be the only one observed, and a SubbandSum")


def _strays(reading: Reading, method: str, held: Collection[str]) -> dict[str, str]:
    return reading.strays(method)


def _strays_beyond_nuts(reading: Reading, method: str, held: Collection[str]) -> dict[str, str]:
    strays = reading.strays(method)
    return {} if strays and reading.partly_exact else strays


def _by_family(method: str, run: Run, options: Options) -> Result:
    """A family's kernel knows only the latent sites, so the deterministic ones are added."""
    program = run.reading.program
    result = hooks.ascend(program.model, run.reading, method, run.init, run.key, options)
    missing, latent = set(program.names("deterministic")) - set(result.values), program.names("latent")
    if not missing or program.data is None or not set(latent) <= set(result.values):
        return result
    draws = {name: result.values[name] for name in latent}
    found = once(partial(lax.map, partial(lax.map, program.with_deterministic)), draws)
    return replace(result, values={**result.values, **{name: found[name] for name in missing}})


def _mode(method: str, run: Run, options: Options) -> Result:
    program = run.reading.program
    start = hooks.start(program.model, run.reading, run.init)
    return optimise.point_estimate(Target(program).at(start, run.init, jax.random.split(run.key)[0]), options)


_CHAINS = ("chain_method",)
METHODS = {
    "exact": Method("mcmc", _strays, _by_family, searches=False),
    "gibbs": Method("mcmc", _strays_beyond_nuts, GibbsSampler, _CHAINS + nuts.KEYWORDS),
    "nuts": Method("mcmc", _discrete, nuts.Nuts, _CHAINS + nuts.KEYWORDS, general=True),
    "chees": Method("mcmc", _discrete, chees.Chees, _CHAINS + chees.KEYWORDS, general=True),
    "langevin": Method("unadjusted", _discrete, langevin.Langevin, _CHAINS + langevin.KEYWORDS, general=True),
    "svi": Method("variational", _discrete, svi.approximate, svi.KEYWORDS, general=True),
    "vb": Method("variational", _strays, _by_family),
    "map": Method("point", _discrete, _mode, general=True),
    "kalman": Method("point", _not_smoothed, _mode, general=True),
    "em": Method("point", _strays, _by_family),
    "mu": Method("point", _strays, _by_family),
    "bp": Method("point", _strays, _by_family, searches=False),
}
_OWN_KERNEL = Method("mcmc", lambda *_: {}, OwnKernel, _CHAINS, general=True)


def described(method: Any) -> Method:
    """Of a name or of a user's kernel. A name that is not in the table is left to the model's hook `ascend`."""
    return METHODS.get(method, METHODS["em"]) if isinstance(method, str) else _OWN_KERNEL
