"""NumPyro's stochastic variational inference, with a Gaussian guide on the whitened posterior."""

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
from numpyro.infer import SVI, Trace_ELBO

from ..core.compiling import compiled, once
from ..core.program import Values
from ..core.progress import bar
from ..core.result import Options, Result
from ..core.target import Target
from .optimise import centred

FULL_RANK_LIMIT = 200  # beyond this many parameters the guide is diagonal
_CHUNK = 20


def svi(target: Target, key: Array, options: Options) -> Result:
    target = centred(target, options.progress)
    steps = _CHUNK * -(-(options.steps or (400 if target.whitened else 4000)) // _CHUNK)
    standard = dist.Normal().expand([target.size]).to_event(1)

    def model() -> None:
        position = numpyro.sample("position", standard.mask(False))
        with handlers.block():
            energy = target.energy(position)
        numpyro.factor("density", target.log_volume - energy)

    def guide() -> None:
        family = _family(target)
        position = family.sample(numpyro.prng_key())
        # With the density's own parameters held fixed, the gradient's noise vanishes at a perfect fit.
        log_density = lax.stop_gradient(family).log_prob(position)
        numpyro.sample("position", dist.Delta(position, log_density, event_dim=1))

    rate = optax.cosine_decay_schedule(
        0.02 if target.whitened and not target.large else 0.1, steps, alpha=0.01
    )
    engine = SVI(model, guide, optax.chain(optax.clip(10.0), optax.adam(rate, b2=0.95)), Trace_ELBO())
    fit_key, draw_key = jax.random.split(key)
    state = once(engine.init, fit_key)
    chunk = compiled(lambda at: lax.scan(lambda now, _: engine.stable_update(now), at, length=_CHUNK), state)

    def drawn(state: Any, key: Array) -> tuple[Values, Array]:
        family = handlers.substitute(_family, data=engine.get_params(state))(target)
        positions = family.sample(key, (options.draws or (100 if target.large else 1000),))
        log_guide = family.log_prob(positions) - jax.vmap(target.log_jacobian)(positions)
        return jax.vmap(target.sites)(positions), log_guide

    draw, losses = compiled(drawn, state, draw_key, calls=1), []
    with bar("variational steps", steps, options.progress) as advance:
        for _ in range(steps // _CHUNK):
            state, loss = chunk(state)
            losses.append(np.asarray(loss))
            advance(_CHUNK)
    draws, log_guide = jax.device_get(draw(state, draw_key))
    bound = -np.concatenate(losses)
    values = {name: value[None] for name, value in draws.items()}
    return Result(
        "variational",
        values,
        {"log_guide": log_guide[None]},
        objective=bound,
        warnings=_warnings(bound, target.size),
    )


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
        return ("The variational bound was still rising at the end. Raise steps.",)
    return ()
