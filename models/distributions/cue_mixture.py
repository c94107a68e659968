"""Interaural cues in each bin, with the source that the bin belongs to summed out."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import i0e
from jaxtyping import Bool, Complex, Float
from numpyro.distributions import constraints

from ..features.cues import wrap
from ..features.frames import synthesise
from ..features.multichannel import Layout
from .separable import Separable, Split

SHARPNESS, SHARES = np.array([1.0, 1 / 12]), np.array([0.5, 0.5])
"""A source's cues are tight where it is alone and loose where others leak in: precision factors, and how often."""
OUTLIER_SD_DB = 12.0
_CONTEXT = 0.5  # the power to which a mask heeds the bins around it


class Talkers(NamedTuple):
    """`weight` has a last column for outliers, except in the paper's form."""

    weight: Float[Array, "frequency parts"]
    level: Float[Array, "sources frequency"]
    phase: Float[Array, "sources frequency"]
    level_variance: Float[Array, "sources frequency"]
    phase_precision: Float[Array, "sources frequency"]

    @property
    def robust(self) -> bool:
        return self.weight.shape[1] > len(self.level)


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
    pytree_data_fields = ("talkers", "significant")
    pytree_aux_fields = ("layout",)

    def __init__(
        self, talkers: Talkers, significant: Bool[Array, "frequency frames"], layout: Layout
    ) -> None:
        self.talkers, self.significant, self.layout = talkers, significant, layout
        super().__init__(event_shape=(2, *significant.shape), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, ""]:
        return jnp.sum(self.significant * assign(self.talkers, value)[1])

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

    def masks(self, value: Any) -> Float[Array, "sources frequency frames"]:
        """The chance that each bin of the whole STFT is each source's.

        An outlier goes by what the bins around it say, and the band above the map by the octave below it.
        """
        shares = assign(self.talkers, value)[0].sum(axis=1)
        power = jnp.sum(
            abs(self.layout.transform.values[:, : shares.shape[1]] / self.layout.level) ** 2, axis=0
        )
        nearby = _blur(shares * power**0.25) + 1e-12
        nearby /= nearby.sum(axis=0)
        if self.talkers.robust:
            shares = (shares + (1 - shares.sum(axis=0)) * nearby) * nearby**_CONTEXT
            shares /= shares.sum(axis=0)
        above = self.layout.transform.values.shape[1] - shares.shape[1]
        top = shares[:, shares.shape[1] // 2 :].mean(axis=1, keepdims=True)
        return jnp.concatenate([shares, jnp.repeat(top, above, axis=1)], axis=1)

    def split(self, value: Any) -> Split:
        masks, mixture = self.masks(value), self._mixture
        moments = [
            (masks * one, masks * (1 - masks) * abs(one) ** 2) for one in (mixture.mean(axis=0), *mixture)
        ]
        return Split(*moments[0], *(jnp.stack(moment, axis=1) for moment in zip(*moments[1:], strict=True)))

    def draw_sources(self, value: Any, key: Array) -> tuple[Array, Array]:
        masks = self.masks(value)
        chosen = jax.nn.one_hot(jax.random.categorical(key, jnp.log(masks), axis=0), len(masks), axis=0)
        return chosen * self._mixture.mean(axis=0), chosen[:, None] * self._mixture

    @property
    def _mixture(self) -> Complex[Array, "2 frequency frames"]:
        return jnp.asarray(self.layout.transform.values / self.layout.level)


def _blur(values: Float[Array, "sources frequency frames"]) -> Float[Array, "sources frequency frames"]:
    for axis, size in ((1, 5), (2, 7)):
        padded = jnp.pad(values, [(size // 2, size // 2) if at == axis else (0, 0) for at in range(3)])
        tent, length = np.bartlett(size + 2)[1:-1], values.shape[axis]
        values = sum(
            w * jax.lax.slice_in_dim(padded, at, at + length, axis=axis) for at, w in enumerate(tent)
        )  # type: ignore[assignment]
    return values
