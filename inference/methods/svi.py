"""NumPyro's stochastic variational inference. By default the guide is a Gaussian on the whitened posterior."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.util import log_density

from ...audio import InputError
from ..core import hooks
from ..core.compiling import compiled
from ..core.program import Values
from ..core.result import Options, Result, Run
from ..core.target import Target
from ..progress import bar
from . import engine
from .engine import Engine, Kernel, Schedule
from .optimise import centred

KEYWORDS = ("guide", "optim", "loss")
FULL_RANK_LIMIT = 200  # beyond this many parameters the guide is diagonal
_FEWEST_STEPS = 20


def approximate(method: str, run: Run, options: Options) -> Result:
    program, (search_key, fit_key) = run.reading.program, jax.random.split(run.key)
    start = hooks.start(program.model, run.reading, run.init)
    target = centred(Target(program).at(start, run.init, search_key), options.progress)
    (result,) = fitted(target, [target.arrays], engine.keys(fit_key, 1), options)
    if all(np.all(result.values[name] == result.values[name][0, 0]) for name in target.shapes):
        raise InputError('This guide is a single point, so it has no draws. For a point estimate, use "map".')
    return result


def fitted(
    like: Target, targets: Sequence[Values], keys: Sequence[np.ndarray], options: Options
) -> Iterator[Result]:
    """A guide for each target, which is given as the `arrays` of one `like` it."""
    problem = _Problem(like, options)
    driver, schedule = Engine(problem.kernel), Schedule(0, problem.steps)
    chains = [driver.begin(target, (), key, schedule) for target, key in zip(targets, keys, strict=True)]
    count = options.draws or (100 if like.large else 1000)
    draw = compiled(partial(problem.draws, count), chains[0].context, chains[0].state)
    with bar("variational steps", problem.steps * len(chains), options.progress) as advance:
        found = list(driver.run(chains, advance))
    for one in found:
        values, log_guide = jax.tree.map(
            lambda leaf: np.asarray(leaf)[None], draw(one.chain.context, one.chain.state)
        )
        bound = -one.info["loss"]
        notes = _warnings(bound, like.size)
        yield Result("variational", values, {"log_guide": log_guide}, objective=bound, warnings=notes)


class _Problem:
    """A class of guides is built on the whitened position. A guide that is built already draws the program's sites."""

    def __init__(self, like: Target, options: Options) -> None:
        self._like, self._keywords = like, options.keywords
        self._guide: Any = options.keywords.get("guide")
        if self._guide is not None and not callable(self._guide):
            raise InputError(
                f"The guide must be a function or a class such as AutoNormal, not {self._guide!r}."
            )
        self._built = self._guide is not None and not inspect.isclass(
            getattr(self._guide, "func", self._guide)
        )
        if self._built:
            self._guide = replace(like.program, model=options.keywords["guide"])
            drawn = handlers.trace(
                handlers.seed(self._guide, 0)
            ).get_trace()  # which sets an automatic guide up
            for name in (name for name in like.shapes if name not in drawn):
                raise InputError(
                    f"The guide must sample every continuous latent site, and it lacks {name!r}."
                )
        self._near = like.whitened and not self._built
        self.steps = max(_FEWEST_STEPS, options.steps or (400 if self._near else 4000))

    def _svi(self, target: Target) -> SVI:
        rate = optax.cosine_decay_schedule(
            0.02 if self._near and not target.large else 0.1, self.steps, alpha=0.01
        )
        optimiser = self._keywords.get("optim") or optax.chain(optax.clip(10.0), optax.adam(rate, b2=0.95))
        loss = self._keywords.get("loss") or Trace_ELBO()
        if self._built:
            return SVI(handlers.condition(target.program, dict(target.held)), self._guide, optimiser, loss)
        model = partial(_whitened, target)
        guide = partial(_gaussian, target) if self._guide is None else _automatic(self._guide, model, target)
        return SVI(model, guide, optimiser, loss)

    def kernel(self, context: Values) -> Kernel:
        svi = self._svi(replace(self._like, **context))

        def step(key: Array, state: Any) -> tuple[Any, Values]:
            svi.init(key)  # finds the parameters' constraints. Its result is never computed.
            state, loss = svi.stable_update(state)
            return state, {"loss": loss}

        return Kernel(lambda key, _: svi.init(key), step, lambda _: ())

    def draws(self, count: int, context: Values, state: Any) -> tuple[Values, Float[Array, "count"]]:
        """The sites' values, and the guide's log density of them."""
        svi = self._svi(target := replace(self._like, **context))
        svi.init(state.rng_key)
        parameters = svi.get_params(state)

        def one(key: Array) -> tuple[Values, Array]:
            log_guide, trace = log_density(handlers.seed(svi.guide, key), (), {}, parameters)
            if self._built:
                values = {name: trace[name]["value"] for name in target.shapes}
                return target.program.with_deterministic(values | dict(target.held)), log_guide
            position = trace["position"]["value"]
            return target.sites(position), log_guide - target.log_jacobian(position)

        return jax.vmap(one)(jax.random.split(state.rng_key, count))


def _whitened(target: Target) -> None:
    position = numpyro.sample("position", dist.Normal().expand([target.size]).to_event(1).mask(False))
    with handlers.block():
        energy = target.energy(position)
    numpyro.factor("density", target.log_volume - energy)


def _gaussian(target: Target) -> None:
    family = _family(target)
    position = family.sample(numpyro.prng_key())
    # With the density's own parameters held fixed, the gradient's noise vanishes at a perfect fit.
    density = lax.stop_gradient(family).log_prob(position)
    numpyro.sample("position", dist.Delta(position, density, event_dim=1))


def _automatic(kind: Callable[..., Any], model: Callable[[], None], target: Target) -> Any:
    """It starts where the default guide does, as far as it has the settings and the user has left them open."""
    start = {
        "init_loc_fn": init_to_value(values={"position": jnp.zeros(target.size)}),
        "init_scale": 1.0 if target.whitened else 0.1,
    }
    left = inspect.signature(kind).parameters.keys() - getattr(kind, "keywords", {}).keys()
    return kind(model, **{name: value for name, value in start.items() if name in left})


def _family(target: Target) -> Any:
    size = target.size
    location = numpyro.param("location", np.zeros(size))
    scale = jnp.exp(numpyro.param("log_scale", np.full(size, 0.0 if target.whitened else np.log(0.1))))
    if size > FULL_RANK_LIMIT:
        return dist.Normal(location, scale, validate_args=False).to_event(1)
    # Dividing by √size keeps the noise of so many entries from inflating every variance.
    shear = jnp.tril(numpyro.param("shear", np.zeros((size, size))), -1) / np.sqrt(size)
    return dist.MultivariateNormal(
        location, scale_tril=scale[:, None] * (jnp.eye(size) + shear), validate_args=False
    )


def _warnings(bound: Float[np.ndarray, "steps"], size: int) -> tuple[str, ...]:
    *_, earlier, last = np.array_split(bound, 4)
    if not np.isfinite(last).all():
        return ("The variational bound was not finite near the end, so the fit cannot be trusted.",)
    error = np.sqrt(np.nanvar(earlier) / len(earlier) + last.var() / len(last))
    if last.mean() - np.nanmean(earlier) > max(2.0, 0.02 * size, 4 * error):
        return (f"The variational bound was still rising at the end. Call fit(..., steps={4 * len(bound)}).",)
    return ()
