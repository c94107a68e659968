"""Classifying notes of which some bands are obscured (Giannoulis, Klapuri and Plumbley, sections 2.2 and 3)."""

from functools import partial
from itertools import permutations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import expit, logsumexp, softmax

from ....audio import InputError
from ....models import Instruments
from ....models.features.harmonic_bands import Notes

DYNAMIC_WEIGHT = 1.4
"""The power of the dynamics' likelihood. At one, probabilities across collections were too timid."""
_FREEDOM = 4.0
_THRESHOLDS = np.array([0.2, 0.4, 0.6, 0.8])
_OBSCURED = -2.5  # the log density of an obscured band's level, on the scale of `log_likelihood`
_BATCH = 4


def log_likelihood(
    mean: Float[Array, "classes bands"],
    covariance: Float[Array, "classes bands bands"],
    levels: Float[Array, "bands"],
    present: Bool[Array, "bands"],
    clean: Bool[Array, "bands"],
    bounded: bool = True,
    heavy: bool = False,
) -> Float[Array, "classes"]:
    """The logarithm of eq. 17, but for the prior and for terms that all classes share.

    A clean band is predicted from the two clean ones below it (eq. 12). An obscured one is known only
    to lie below its level, and is predicted from the two nearest clean ones (eq. 16). With one such band
    the difference is not conditioned on anything, and with none the band says nothing.
    `heavy` gives the errors Student's tails in place of the Gaussian's.
    """
    bands, clean = np.arange(len(levels)), clean & present
    distance = np.abs(bands[:, None] - bands) + 0.1 * (bands > bands[:, None])
    cost = jnp.where(clean & jnp.where(clean[:, None], bands < bands[:, None], True), distance, jnp.inf)
    near = cost.argmin(axis=1)
    rest = jnp.where(bands == near[:, None], jnp.inf, cost)
    far, has_near, has_far = rest.argmin(axis=1), cost.min(axis=1) < jnp.inf, rest.min(axis=1) < jnp.inf

    def between(a: Any, b: Any, c: Any, d: Any) -> Array:
        """The covariance of level a − level b with level c − level d."""
        return covariance[:, a, c] - covariance[:, a, d] - covariance[:, b, c] + covariance[:, b, d]

    error, shared = levels - mean, has_far * between(bands, near, near, far)
    gain = shared / jnp.where(has_far, between(near, far, near, far), 1)  # eqs. 19 and 20
    variance = jnp.where(has_near, between(bands, near, bands, near) - gain * shared, 1)
    z = (error - error[:, near] - gain * (error[:, near] - error[:, far])) / jnp.sqrt(variance)
    if heavy:
        density, below = -(_FREEDOM + 1) / 2 * jnp.log1p(z**2 / _FREEDOM), jax.nn.log_sigmoid(1.7 * z)
    else:
        density, below = -(z**2) / 2, jax.scipy.special.log_ndtr(z)
    terms = jnp.where(clean, density - jnp.log(variance) / 2, below if bounded else 0)
    return jnp.sum(jnp.where(present & has_near, terms, 0), axis=1)


@partial(jax.jit, static_argnums=(5, 6))
def _many(
    mean: Array, covariance: Array, levels: Array, present: Array, masks: Array, bounded: bool, heavy: bool
) -> Array:
    over_masks = jax.vmap(partial(log_likelihood, bounded=bounded, heavy=heavy), (None, None, None, None, 0))
    return jax.vmap(jax.vmap(over_masks, (None, None, 0, 0, 0)))(mean, covariance, levels, present, masks)


def clean_chance(instruments: Instruments, notes: Notes) -> Float[np.ndarray, "notes frames bands"]:
    return expit(notes.cues @ instruments.mask_weights[:-1] + instruments.mask_weights[-1])


def spectral_evidence(
    instruments: Instruments,
    notes: Notes,
    mask: Bool[np.ndarray, "notes frames bands"] | None = None,
    bounded: bool = True,
    heavy: bool = True,
    corrections: bool = True,
) -> Float[np.ndarray, "notes instruments"]:
    """The mean log-likelihood of the frames: they show one note, so they are far from independent.

    With no `mask`, each frame is averaged over a few, from trusting most bands to trusting few.
    The masks' posterior weights come from how well each explains the levels.
    """
    masks = (
        clean_chance(instruments, notes)[:, :, None] > _THRESHOLDS[:, None]
        if mask is None
        else mask[:, :, None]
    )
    levels, parts = notes.levels - notes.levels.max(axis=2, keepdims=True), []
    tables = instruments.moments if corrections else instruments.learned_moments
    for first in range(0, len(levels), _BATCH):
        batch = np.minimum(np.arange(first, first + _BATCH), len(levels) - 1)
        moments = (table[notes.pitch[batch].round().astype(int)] for table in tables)
        single = (part.astype(np.float32) for part in (*moments, levels[batch]))
        parts.append(_many(*single, notes.present[batch], masks[batch], bounded, heavy))
    logs = np.concatenate(parts)[: len(levels)] + corrections * _OBSCURED * np.sum(
        notes.present[:, :, None] & ~masks, axis=3, keepdims=True
    )
    heard = notes.present.any(axis=2, keepdims=True)
    return np.sum(heard * logsumexp(logs, axis=2), axis=1) / np.maximum(heard.sum(axis=1), 1)


def dynamic_evidence(
    instruments: Instruments, notes: Notes, corrections: bool = True
) -> Float[np.ndarray, "notes instruments"]:
    z = (notes.dynamics[:, None] - instruments.dynamics) / instruments.dynamics_sd
    return (
        -(DYNAMIC_WEIGHT if corrections else 1)
        * (_FREEDOM + 1)
        / 2
        * np.nansum(np.log1p(z**2 / _FREEDOM), axis=2)
    )


def range_evidence(instruments: Instruments, notes: Notes) -> Float[np.ndarray, "notes instruments"]:
    return instruments.log_range[:, notes.pitch.round().astype(int)].T


def presence(
    probabilities: Float[np.ndarray, "*lead notes instruments"],
) -> Float[np.ndarray, "*lead instruments"]:
    """The chance that at least one note is each instrument's (eq. 2)."""
    return 1 - np.prod(1 - probabilities, axis=-2)


def one_each(logs: Float[np.ndarray, "notes instruments"]) -> Float[np.ndarray, "notes instruments"]:
    """Each note's probabilities, given that no instrument plays two."""
    notes, count = logs.shape
    if notes > count or count**notes > 5_000_000:
        raise InputError(f"{notes} notes cannot each be given another of {count} instruments. Allow repeats.")
    choices = np.array(list(permutations(range(count), notes)))
    weights = softmax(logs[np.arange(notes), choices].sum(axis=1))
    return np.array([np.bincount(column, weights, count) for column in choices.T])
