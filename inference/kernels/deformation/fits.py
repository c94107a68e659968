"""The method "bp" of `Deformation`: the layers in turn, then the choice between matching and tracking."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ....models import Deformation
from ....models.deformation import FORMANT_SD, FORMANTS, Picture
from ....models.distributions.field import VARIANCE_RANGE, Field
from ...core.hooks import ascend
from ...core.program import Program, Values
from ...core.result import Options, Result
from . import belief_propagation, updates
from .belief_propagation import Messages
from .updates import Layer

_TEMPLATE_ROUNDS = 8
_SINGLE_FROM = 2000  # bins; beyond a toy grid, single precision is twice as fast and the maps are the same


@ascend.register
def _(
    model: Deformation, program: Program, method: str, init: Values, key: Array, options: Options
) -> Result:
    picture, sweeps = model.picture(*program.arguments), options.steps or updates.SWEEPS
    kind = np.float32 if picture.level.size > _SINGLE_FROM else np.float64
    observed, values = picture.observed, {}
    layers: dict[str, Layer] = {}

    def propagate(name: str, level: Any, sweeps: int) -> None:
        field, held = FORMANTS if name == "formant" else model.field, init.get(f"{name}_variance")
        layers[name] = updates.propagate(
            field, np.asarray(level, kind), observed, sweeps, held, layers.get(name)
        )

    harmonics = picture.level
    if picture.envelope is not None:
        propagate("formant", picture.envelope, updates.LEARNING_SWEEPS)
        propagate("harmonic", picture.level - picture.envelope, updates.LEARNING_SWEEPS)
        single = Picture(picture.level.astype(kind), observed, picture.envelope.astype(kind))
        offsets = _offsets(
            model.field, single, *(Layer(*layers[name][:3]) for name in ("harmonic", "formant"))
        )
        values["formant_offsets"] = np.asarray(offsets, float)
        formants = picture.envelope + picture.cosines @ values["formant_offsets"]
        propagate("formant", formants, sweeps)
        harmonics = picture.level - formants
    propagate("harmonic", harmonics, sweeps)

    marginals = {f"{name}_kernel": np.asarray(layer.beliefs) for name, layer in layers.items()}
    values |= {f"{name}_variance": np.asarray(layer.variance, float) for name, layer in layers.items()}
    if model.initial_states:
        found = _match(model, harmonics.astype(kind), observed, Layer(*layers["harmonic"][:3]))
        marginals["state"], values["templates"], values["template_variance"] = (
            np.asarray(one, float) for one in found
        )
    values |= {name: beliefs.argmax(axis=-1) for name, beliefs in marginals.items()}
    change = max(layer.changes[-1] for layer in layers.values())
    stats = {"sweeps": max(len(layer.changes) for layer in layers.values()), "change": change}
    unsettled = f"Beliefs were still moving by {change:.1%} a sweep after {sweeps} sweeps. Raise steps."
    return Result(
        "point",
        {name: value[None, None] for name, value in values.items()},
        {name: np.full((1, 1), value) for name, value in stats.items()},
        np.array(layers["harmonic"].changes),
        (unsettled,) if change > 4 * updates.TOLERANCE else (),
        marginals=marginals,
    )


@partial(jax.jit, static_argnums=0)
def _offsets(
    field: Field, picture: Picture, harmonic: Layer, formant: Layer
) -> Float[Array, "cosines frames"]:
    """The formants' mode given each bin's mean kernel, by conjugate gradients (the fixed point of eq. 10)."""
    cosines = picture.cosines.astype(picture.level.dtype)

    def misfit(field: Field, layer: Layer, level: Array) -> Array:
        kernels, taps = layer.beliefs @ field.kernels.astype(level.dtype), field.taps(level)
        residual = level[:, 1:] - sum(kernels[..., at] * tap for at, tap in enumerate(taps))
        return field.weight * jnp.sum(field.patch_errors(residual) / layer.variance[:, None])

    def energy(offsets: Array) -> Array:
        formants = picture.envelope + cosines @ offsets
        prior = jnp.sum(offsets**2) / FORMANT_SD**2
        return prior + misfit(FORMANTS, formant, formants) + misfit(field, harmonic, picture.level - formants)

    slope, curvature = jax.linearize(
        jax.grad(energy), jnp.zeros((cosines.shape[1], picture.level.shape[1]), cosines.dtype)
    )
    return jax.scipy.sparse.linalg.cg(curvature, -slope, tol=1e-2, maxiter=25)[0]


@partial(jax.jit, static_argnums=0)
def _match(model: Deformation, level: Array, observed: Array, layer: Layer) -> tuple[Array, Array, Array]:
    """Each step's state, the templates and their variances, by EM with the deformations held."""
    field, usable = model.field, model.field.usable(observed)
    # A frame's kernels are summed out, or their freedom would let tracking explain even noise.
    logs = usable[..., None] * field.log_likelihood(field.errors(level), layer.variance[:, None, None])
    along = field.potentials[1].astype(level.dtype)
    tracking = belief_propagation.log_total(logs, along) - belief_propagation.log_total(
        0 * logs[:, :1], along
    )
    potentials = jnp.asarray(np.stack([model.transitions] * 2), level.dtype)

    def improve(shares: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        weights = usable[..., None] * (shares[:, 1:] + 1e-3)
        # One imaginary flat frame keeps a template from copying a single real one.
        count = weights.sum(axis=1) + 1
        templates = (jnp.sum(weights * level[:, 1:, None], axis=1) + level.mean()) / count
        errors = field.patch_errors(level[:, 1:, None] - templates[:, None])
        variance = (jnp.sum(weights * errors, axis=1) / field.freedom + 2 * layer.variance[:, None]) / count
        variance = jnp.clip(variance, *VARIANCE_RANGE)
        logs = jnp.column_stack([tracking, model.matching(level, usable, templates, variance)])
        evidence = jax.nn.softmax(logs, axis=1)[None]
        messages = belief_propagation.sweep(evidence, potentials, Messages.flat(evidence))
        return belief_propagation.beliefs(evidence, messages)[0], (templates, variance)

    # Templates begin as the frames that track worst, sorted by how marked their peaks are.
    poor = tracking <= jnp.quantile(tracking, 0.6)
    roughness = jnp.where(poor, jnp.std(level[: len(level) // 4, 1:], axis=0), jnp.inf)
    group = jnp.argsort(jnp.argsort(roughness)) * model.initial_states // poor.sum()
    first = jax.nn.one_hot(jnp.where(poor, group + 1, 0), model.initial_states + 1, dtype=level.dtype)
    shares, (templates, variance) = jax.lax.scan(improve, first, length=_TEMPLATE_ROUNDS)
    return shares, templates[-1], variance[-1]
