"""The method "bp" of `Deformation`: the layers in turn, then the choice between matching and tracking."""

from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from ....models import Deformation
from ....models.deformation import FORMANTS, Picture
from ....models.distributions.field import Field
from ....models.parts import templates as matching
from ...core.hooks import ascend
from ...core.program import Values
from ...core.reading import Build, Reading, read
from ...core.result import Options, Result, point
from . import belief_propagation, updates
from .belief_propagation import Messages
from .updates import Layer, Priors

_TEMPLATE_ROUNDS = 8
_SINGLE_FROM = 2000  # bins; beyond a toy grid, single precision is twice as fast and the maps are the same


class FieldPriors(NamedTuple):
    """Each layer's field and priors by its name, and the mean and sd of the normal sites."""

    picture: Picture
    fields: dict[str, Field]
    priors: dict[str, Priors]
    normals: dict[str, list[Any]]


@read.register
def _(model: Deformation, reading: Reading) -> FieldPriors:
    picture, count = model.analyse(*reading.program.arguments), model.initial_states
    (bins, frames), priors, normals = picture.level.shape, {}, {}
    # A plain Field, since the messages would not follow a subclass that changed its likelihood
    field = Field(*(getattr(model.field, one.name) for one in fields(Field)))
    layers = ({"formant": FORMANTS} if model.layers == 2 else {}) | {"harmonic": field}
    usable = field.usable(picture.observed)

    def formants(values: Values) -> Any:
        return picture.envelope + picture.cosines @ values["formant_offsets"] if model.layers == 2 else 0.0

    def variances(name: str, *shape: int) -> list[Any]:
        return reading.prior(name, dist.Uniform, shape, low=1.0, high=400.0)

    def layer(name: str, field: Field, level: Build, usable: Build) -> None:
        kernel, variance = f"{name}_kernel", f"{name}_variance"
        chances = reading.parameter(kernel, "probs", None)
        chances = chances if np.shape(chances)[-1:] == field.shifts.shape else None
        reading.latent(
            kernel, field.any_kernel if chances is None else dist.Categorical(chances), (bins, frames - 1)
        )
        priors[name] = Priors(*variances(variance, bins), chances)  # type: ignore[call-arg]
        reading.factor(f"{name}_smoothness", lambda at: field.smoothness(at[kernel]))
        reading.factor(
            f"{name}_evidence", lambda at: field.evidence(level(at), at[kernel], at[variance], usable(at))
        )

    def matched(at: Values) -> Array:
        scores = field.matching(
            picture.level - formants(at), usable, at["templates"], at["template_variance"]
        )
        return matching.matched(scores, at["state"])

    if model.layers == 2:
        normals["formant_offsets"] = reading.prior(
            "formant_offsets", dist.Normal, (len(picture.cosines.T), frames), loc=0.0, scale=1.5
        )
        layer("formant", FORMANTS, formants, lambda _: FORMANTS.usable(picture.observed))
    if count:
        normals["templates"] = reading.prior("templates", dist.Normal, (bins, count), loc=0.0, scale=100.0)
        priors["template"] = Priors(*variances("template_variance", bins, count))
        reading.latent("state", matching.any_state(count), (frames - 1,))
        reading.factor("transitions", lambda at: matching.persistence(at["state"], count))
        reading.factor("matching", matched)
    layer(
        "harmonic",
        field,
        lambda at: picture.level - formants(at),
        lambda at: usable & (at["state"] == 0) if count else usable,
    )
    return FieldPriors(picture, layers, priors, normals)


@ascend.register
def _(
    model: Deformation, reading: Reading, method: str, init: Values, key: Array, options: Options
) -> Result:
    (picture, fields, priors, normals), sweeps = reading.problem, options.steps or updates.SWEEPS
    kind = np.float32 if picture.level.size > _SINGLE_FROM else np.float64
    observed, values = picture.observed, {}
    layers: dict[str, Layer] = {}

    def propagate(name: str, level: Any, sweeps: int) -> None:
        held, level = init.get(f"{name}_variance"), np.asarray(level, kind)
        layers[name] = updates.propagate(
            fields[name], priors[name], level, observed, sweeps, held, layers.get(name)
        )

    def rounded(prior: Any) -> Any:
        return jax.tree.map(lambda one: np.asarray(one, kind), prior)

    harmonics = picture.level
    if picture.envelope is not None:
        propagate("formant", picture.envelope, updates.LEARNING_SWEEPS)
        propagate("harmonic", picture.level - picture.envelope, updates.LEARNING_SWEEPS)
        single = Picture(picture.level.astype(kind), observed, picture.envelope.astype(kind))
        offsets = _offsets(
            fields["harmonic"],
            single,
            rounded(normals["formant_offsets"]),
            *(Layer(*layers[name][:3]) for name in ("harmonic", "formant")),
        )
        values["formant_offsets"] = np.asarray(offsets, float)
        formants = picture.envelope + picture.cosines @ values["formant_offsets"]
        propagate("formant", formants, sweeps)
        harmonics = picture.level - formants
    propagate("harmonic", harmonics, sweeps)

    marginals = {f"{name}_kernel": np.asarray(layer.beliefs) for name, layer in layers.items()}
    values |= {f"{name}_variance": np.asarray(layer.variance, float) for name, layer in layers.items()}
    if model.initial_states:
        found = _match(
            fields["harmonic"],
            model.initial_states,
            harmonics.astype(kind),
            observed,
            layers["harmonic"].variance,
            *rounded((priors, normals["templates"])),
        )
        marginals["state"], values["templates"], values["template_variance"] = (
            np.asarray(one, float) for one in found
        )
    values |= {name: beliefs.argmax(axis=-1) for name, beliefs in marginals.items()}
    change = max(layer.changes[-1] for layer in layers.values())
    stats = {"sweeps": max(len(layer.changes) for layer in layers.values()), "change": change}
    unsettled = f"Beliefs were still moving by {change:.1%} a sweep after {sweeps} sweeps. Raise steps."
    return Result(
        "point",
        point(values),
        {name: np.full((1, 1), value) for name, value in stats.items()},
        np.array(layers["harmonic"].changes),
        (unsettled,) if change > 4 * updates.TOLERANCE else (),
        marginals=marginals,
    )


@partial(jax.jit, static_argnums=0)
def _offsets(
    field: Field, picture: Picture, prior: list[Array], harmonic: Layer, formant: Layer
) -> Float[Array, "cosines frames"]:
    """The formants' mode given each bin's mean kernel, by conjugate gradients (the fixed point of eq. 10)."""
    cosines = picture.cosines.astype(picture.level.dtype)

    def misfit(field: Field, layer: Layer, level: Array) -> Array:
        kernels, taps = layer.beliefs @ field.kernels.astype(level.dtype), field.taps(level)
        residual = level[:, 1:] - sum(kernels[..., at] * tap for at, tap in enumerate(taps))
        return field.weight * jnp.sum(
            field.usable(picture.observed) * field.patch_errors(residual) / layer.variance[:, None]
        )

    def energy(offsets: Array) -> Array:
        formants = picture.envelope + cosines @ offsets
        own = jnp.sum(((offsets - prior[0]) / prior[1]) ** 2)
        return own + misfit(FORMANTS, formant, formants) + misfit(field, harmonic, picture.level - formants)

    slope, curvature = jax.linearize(
        jax.grad(energy), jnp.zeros((cosines.shape[1], picture.level.shape[1]), cosines.dtype)
    )
    return jax.scipy.sparse.linalg.cg(curvature, -slope, tol=1e-2, maxiter=25)[0]


@partial(jax.jit, static_argnums=(0, 1))
def _match(
    field: Field,
    count: int,
    level: Array,
    observed: Array,
    variance: Array,
    priors: dict[str, Priors],
    normal: list[Array],
) -> tuple[Array, Array, Array]:
    """Each step's state, the templates and their variances, by EM with the deformations held."""
    usable, chances, (low, high, _) = field.usable(observed), priors["harmonic"].kernel, priors["template"]
    # A frame's kernels are summed out, or their freedom would let tracking explain even noise.
    logs = usable[..., None] * field.log_likelihood(field.errors(level), variance[:, None, None])
    prior = 0 * logs[:, :1] + (0 if chances is None else jnp.log(chances + 1e-30))
    along = field.potentials[1].astype(level.dtype)
    tracking = belief_propagation.log_total(logs + prior, along) - belief_propagation.log_total(prior, along)
    potentials = jnp.asarray(np.stack([matching.transitions(count)] * 2), level.dtype)

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        shares, variance = state
        weights = usable[..., None] * (shares[:, 1:] + 1e-3)  # so that a template in disuse stays defined
        frames, precision = weights.sum(axis=1), field.weight * field.freedom / variance
        total = precision * jnp.sum(weights * level[:, 1:, None], axis=1) + normal[0] / normal[1] ** 2
        templates = total / (precision * frames + 1 / normal[1] ** 2)
        errors = field.patch_errors(level[:, 1:, None] - templates[:, None])
        variance = jnp.clip(jnp.sum(weights * errors, axis=1) / (field.freedom * frames + 1e-9), low, high)
        logs = jnp.column_stack([tracking, field.matching(level, usable, templates, variance)])
        evidence = jax.nn.softmax(logs, axis=1)[None]
        messages = belief_propagation.sweep(evidence, potentials, Messages.flat(evidence))
        return (belief_propagation.beliefs(evidence, messages)[0], variance), templates

    # Templates begin as the frames that track worst, sorted by how marked their peaks are.
    poor = tracking <= jnp.quantile(tracking, 0.6)
    roughness = jnp.where(poor, jnp.std(level[: len(level) // 4, 1:], axis=0), jnp.inf)
    group = jnp.argsort(jnp.argsort(roughness)) * count // poor.sum()
    first = jax.nn.one_hot(jnp.where(poor, group + 1, 0), count + 1, dtype=level.dtype)
    (shares, variance), templates = jax.lax.scan(
        improve, (first, jnp.tile(variance[:, None], count)), length=_TEMPLATE_ROUNDS
    )
    return shares, templates[-1], variance
