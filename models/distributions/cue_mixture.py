"""Interaural cues in each bin, with the source that the bin belongs to summed out."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import i0e
from jaxtyping import ArrayLike, Bool, Complex, Float, Int
from numpyro.distributions import constraints

from ..features.cues import wrap
from ..features.frames import synthesise
from ..features.multichannel import Layout
from .separable import Separable, Split

SHARPNESS, SHARES = np.array([1.0, 1 / 12]), np.array([0.5, 0.5])
"""A source's cues are tight where it is alone and loose where others leak in: precision factors, and how often."""
OUTLIER_SD_DB = 12.0


class Talkers(NamedTuple):
    """`weight` has a last column for outliers, except in the paper's form."""

    weight: Float[Array, "frequency parts"]
    level: Float[Array, "sources frequency"]
    phase: Float[Array, "sources frequency"]
    level_variance: Float[Array, "sources frequency"]
    phase_precision: Float[Array, "sources frequency"]

    @property
    def robust(self) -> bool:
        return self.weight.shape[1] > len(self.level_variance)

    def at(self, position: Int[ArrayLike, "sources"]) -> "Talkers":
        """From talkers whose `level` and `phase` are a whole map's, those at these positions."""
        return self._replace(level=jnp.asarray(self.level)[position], phase=jnp.asarray(self.phase)[position])


def log_terms(
    talkers: Talkers, cues: Float[Array, "2 frequency frames"]
) -> tuple[Float[Array, "sources kinds frequency frames"], Float[Array, "frequency frames"]]:
    """The log joint density of each bin with each source, tight or loose (eqs. 4 and 5); and with an outlier."""
    sharpness, shares = (SHARPNESS, SHARES) if talkers.robust else (np.ones(1), np.ones(1))
    level, phase = (mean[:, None, :, None] for mean in (talkers.level, talkers.phase))
    tight, concentration = (
        precision[:, None, :, None] * sharpness[:, None, None]
        for precision in (1 / talkers.level_variance, talkers.phase_precision)
    )
    log_weight = jnp.log(talkers.weight.T[:, :, None])
    constant = log_weight[: len(level), None] + jnp.log(
        shares[:, None, None] * jnp.sqrt(tight) / (2 * np.pi) ** 1.5
    )
    terms = constant - tight * (cues[0] - level) ** 2 / 2
    if not talkers.robust:
        terms += (jnp.log(2 * np.pi * concentration) - concentration * wrap(cues[1] - phase) ** 2) / 2
        return terms, jnp.full(cues.shape[1:], -jnp.inf)
    agreement = jnp.cos(cues[1]) * jnp.cos(phase) + jnp.sin(cues[1]) * jnp.sin(phase)
    outlier = log_weight[-1] - (cues[0] / OUTLIER_SD_DB) ** 2 / 2 - np.log(OUTLIER_SD_DB * (2 * np.pi) ** 1.5)
    return terms + concentration * (agreement - 1) - jnp.log(i0e(concentration)), outlier


def assign(
    talkers: Talkers, cues: Float[Array, "2 frequency frames"]
) -> tuple[Float[Array, "sources kinds frequency frames"], Float[Array, "frequency frames"]]:
    """The responsibilities (eq. 8), of which outliers take the rest; and each bin's log density."""
    terms, outlier = log_terms(talkers, cues)
    each = [one for source in terms for one in source]
    top = jax.lax.stop_gradient(reduce(jnp.maximum, each, outlier))
    scaled = jnp.exp(terms - top)
    total = sum(one for source in scaled for one in source) + jnp.exp(outlier - top)
    return scaled / total, top + jnp.log(total)


class CueMixture(Separable):
    """Level is normal and phase is von Mises about each source's means. Only significant bins count."""

    support = constraints.independent(constraints.real, 3)
    dims = ("cue", "frequency", "frame")
    pytree_data_fields = ("talkers", "significant")
    pytree_aux_fields = ("layout",)

    def __init__(
        self, talkers: Talkers, significant: Bool[np.ndarray, "frequency frames"], layout: Layout
    ) -> None:
        self.talkers, self.significant, self.layout = talkers, significant, layout
        super().__init__(event_shape=(2, *significant.shape), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, ""]:
        return jnp.sum(self.significant * assign(self.talkers, value)[1])

    def frame_log_density(
        self, value: Any, cues: Float[Any, "2 frequency more"], significant: Bool[Any, "frequency more"]
    ) -> Float[Array, "more"]:
        """Of other frames' cues, given that `value` was observed."""
        return jnp.sum(significant * assign(self.talkers, cues)[1], axis=0)

    def sample(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*batch 2 frequency frames"]:
        keys, talkers, shape = jax.random.split(key, 4), self.talkers, sample_shape + self.event_shape[1:]  # type: ignore[arg-type]
        part = jax.random.categorical(keys[0], jnp.log(talkers.weight)[:, None], shape=shape)
        sharpness = jax.random.choice(keys[1], SHARPNESS, shape, p=SHARES) if talkers.robust else 1.0
        outlier, bins = part == len(talkers.level), np.arange(shape[-2])[:, None]
        level, phase, variance, precision = (
            jnp.asarray(one).at[part, bins].get(mode="clip") for one in talkers[1:]
        )
        sd = jnp.where(outlier, OUTLIER_SD_DB, jnp.sqrt(variance / sharpness))
        level = jnp.where(outlier, 0, level) + sd * jax.random.normal(keys[2], shape)
        phase = dist.VonMises(phase, jnp.where(outlier, 1e-6, precision * sharpness)).sample(keys[3])
        return jnp.stack([level, phase], axis=-3)

    def sound(self, key: Array) -> Float[Array, "2 time"]:
        """The recording's left ear, and a right ear that differs from it by drawn cues in the significant bins."""
        (level, phase), (left, right), bins = self.sample(key), self._mixture, len(self.significant)
        drawn = jnp.where(
            self.significant, left[:bins] * 10 ** (level / 20) * jnp.exp(1j * phase), right[:bins]
        )
        transform = self.layout.transform
        overlap = len(transform.window) / transform.hop  # these frames agree with each other, and so add up
        return (
            self.layout.level
            * synthesise(jnp.stack([left, right.at[:bins].set(drawn)]), transform)
            / overlap**0.5
        )

    def shares(self, value: Any) -> Float[Array, "sources frequency frames"]:
        """The chance that each bin is each source's. The rest is the chance that it is an outlier."""
        return assign(self.talkers, value)[0].sum(axis=1)

    def masks(
        self, value: Any, refine: Callable[..., Array] | None = None
    ) -> Float[Array, "sources frequency frames"]:
        """The chance that each bin of the whole STFT is each source's, given that it is some source's.

        The band above the map goes by the octave below it. `refine(shares, power)` may first change the shares.
        """
        shares = self.shares(value)
        if refine is not None:
            shares = refine(shares, jnp.sum(abs(self._mixture[:, : shares.shape[1]]) ** 2, axis=0))
        shares = (shares + 1e-30) / jnp.sum(shares + 1e-30, axis=0)
        above = self.layout.transform.values.shape[1] - shares.shape[1]
        top = shares[:, shares.shape[1] // 2 :].mean(axis=1, keepdims=True)
        return jnp.concatenate([shares, jnp.repeat(top, above, axis=1)], axis=1)

    def split(self, value: Any, **options: Any) -> Split:
        masks, mixture = self.masks(value, **options), self._mixture
        moments = [
            (masks * one, masks * (1 - masks) * abs(one) ** 2) for one in (mixture.mean(axis=0), *mixture)
        ]
        return Split(*moments[0], *(jnp.stack(moment, axis=1) for moment in zip(*moments[1:], strict=True)))

    def draw_sources(self, value: Any, key: Array, **options: Any) -> tuple[Array, Array]:
        masks = self.masks(value, **options)
        chosen = jax.nn.one_hot(jax.random.categorical(key, jnp.log(masks), axis=0), len(masks), axis=0)
        return chosen * self._mixture.mean(axis=0), chosen[:, None] * self._mixture

    @property
    def _mixture(self) -> Complex[Array, "2 frequency frames"]:
        return jnp.asarray(self.layout.transform.values / self.layout.level)


class SummedCueMixture(CueMixture):
    """`CueMixture` with the positions summed out too. The talkers' `level` and `phase` are a whole map's."""

    pytree_data_fields = ("position_prior",)  # type: ignore[assignment]

    def __init__(
        self, talkers: Talkers, position_prior: Float[ArrayLike, "sources positions"], *rest: Any
    ) -> None:
        self.position_prior = jnp.asarray(position_prior)
        super().__init__(talkers, *rest)

    @property
    def _combinations(self) -> Int[np.ndarray, "combinations sources"]:
        sources, positions = self.position_prior.shape
        return np.indices((positions,) * sources).reshape(sources, -1).T

    def _at(self, position: Int[Array, "sources"]) -> CueMixture:
        return CueMixture(self.talkers.at(position), self.significant, self.layout)

    def _log_joint(self, value: Any) -> Float[Array, "combinations"]:
        """One combination at a time, and again for the gradient, so that memory does not grow with their number."""
        likelihood = lax.map(
            jax.checkpoint(lambda position: self._at(position).log_prob(value)), self._combinations
        )
        return likelihood + jnp.log(
            jnp.take_along_axis(self.position_prior.T, self._combinations, axis=0)
        ).sum(axis=1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, ""]:
        return jax.nn.logsumexp(self._log_joint(value))

    def frame_log_density(self, value: Any, cues: Any, significant: Any) -> Float[Array, "more"]:
        each = lax.map(
            lambda at: self._at(at).frame_log_density(value, cues, significant), self._combinations
        )
        return jax.nn.logsumexp(each + jax.nn.log_softmax(self._log_joint(value))[:, None], axis=0)

    def probabilities(self, value: Any) -> Float[Array, "sources positions"]:
        """Of each source's position, given the cues."""
        chosen = jax.nn.one_hot(self._combinations, self.position_prior.shape[1])
        return jnp.einsum("c,cjp->jp", jax.nn.softmax(self._log_joint(value)), chosen)

    def shares(self, value: Any) -> Float[Array, "sources frequency frames"]:
        def add(total: Array, item: Any) -> tuple[Array, None]:
            return total + item[0] * self._at(item[1]).shares(value), None

        none = jnp.zeros((len(self.position_prior), *self.significant.shape))
        return lax.scan(add, none, (jax.nn.softmax(self._log_joint(value)), self._combinations))[0]

    def sample(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*batch 2 frequency frames"]:
        def draw(key: Array) -> Array:
            position_key, cue_key = jax.random.split(key)
            return self._at(jax.random.categorical(position_key, jnp.log(self.position_prior))).sample(
                cue_key
            )

        keys = jax.random.split(key, int(np.prod(sample_shape)))  # type: ignore[arg-type]
        return lax.map(draw, keys).reshape(sample_shape + self.event_shape)
